//! Runs the operator's commands that switch a machine or a disk on and off. See `docs/power-hooks.md`.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::Duration;

use ebb_common::settings::parse_duration;
use ebb_control::{Hook, Scope, Switch};
use futures::future::join_all;
use rustix::process::{Pid, Signal, kill_process_group};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::process::{Child, ChildStderr, Command};
use tokio::task::JoinSet;
use tokio::time::timeout;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
const DEFAULT_RETRIES: u32 = 2;
/// How much of a failed hook's stderr is quoted.
const MAX_MESSAGE_BYTES: u64 = 1024;
/// How long to wait for the end of a failed hook's stderr. A process that the hook leaves running may hold it open for
/// ever.
const MESSAGE_WAIT: Duration = Duration::from_millis(100);

/// The `[power]` section of a coordinator's configuration. Each hook is a program and its arguments, run without a
/// shell. Without hooks a sleeping node keeps running, idle.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PowerHooks {
    /// The hook that switches a machine on.
    pub on: Vec<String>,
    /// The hook that switches a machine off.
    pub off: Vec<String>,
    /// The hook that spins one disk up, where power goes by disk.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub disk_on: Vec<String>,
    /// The hook that spins one disk down, where power goes by disk.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub disk_off: Vec<String>,
    /// How long one run of a hook may take before it is killed and counts as failed.
    pub timeout: Option<Timeout>,
    /// How many more times a hook is run after it fails.
    pub retries: Option<u32>,
    /// For each machine or node, by name, the value of each `{word}` in the arguments.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub nodes: BTreeMap<String, BTreeMap<String, String>>,
}

/// A duration that the configuration has as text, such as `90s`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Timeout(Duration);

impl TryFrom<String> for Timeout {
    type Error = String;

    fn try_from(text: String) -> Result<Timeout, String> {
        parse_duration(&text).map(Timeout).map_err(|_| format!("{text:?} is not a duration such as 90s"))
    }
}

impl From<Timeout> for String {
    fn from(timeout: Timeout) -> String {
        humantime::format_duration(timeout.0).to_string()
    }
}

/// What one run of a hook is about, which decides the values of the placeholders.
#[derive(Clone, Copy)]
struct Target<'a> {
    /// The value of `{name}`: the machine's name for a machine's hook, and the node's for a disk's.
    name: &'a str,
    /// For a disk, the value of `{machine}`. It has that machine's value for any word that it has none of its own for.
    machine: Option<&'a str>,
}

impl<'a> Target<'a> {
    fn machine(name: &'a str) -> Target<'a> {
        Target { name, machine: None }
    }

    fn disk(name: &'a str, machine: &'a str) -> Target<'a> {
        Target { name, machine: Some(machine) }
    }
}

impl PowerHooks {
    pub(crate) fn retries(&self) -> u32 {
        self.retries.unwrap_or(DEFAULT_RETRIES)
    }

    /// Fails if a hook could not be run for the node or its machine, for lack of a value.
    pub fn check_for(&self, node: &str, machine: &str) -> Result<(), String> {
        for argument in self.on.iter().chain(&self.off) {
            self.fill_in(argument, Target::machine(machine))?;
        }
        for argument in self.disk_on.iter().chain(&self.disk_off) {
            self.fill_in(argument, Target::disk(node, machine))?;
        }
        Ok(())
    }

    /// Runs a hook once, and succeeds at once if none is configured. An error is a message for the operator.
    /// Dropping the future kills the hook.
    pub(crate) async fn run(&self, hook: &Hook) -> Result<(), String> {
        let (for_machine, for_disk) = match hook.switch {
            Switch::On => (&self.on, &self.disk_on),
            Switch::Off => (&self.off, &self.disk_off),
        };
        let machine = &hook.machine;
        match hook.scope {
            Scope::Nothing => Ok(()),
            Scope::Machine => self.run_command(for_machine, Target::machine(machine)).await,
            Scope::MachineOrDisks if !for_machine.is_empty() => {
                self.run_command(for_machine, Target::machine(machine)).await
            }
            Scope::Disks | Scope::MachineOrDisks => {
                let runs = hook.nodes.iter().map(|node| self.run_command(for_disk, Target::disk(&node.name, machine)));
                join_all(runs).await.into_iter().collect()
            }
        }
    }

    async fn run_command(&self, command: &[String], target: Target<'_>) -> Result<(), String> {
        let Some((program, templates)) = command.split_first() else { return Ok(()) };

        let mut arguments = Vec::new();
        for template in templates {
            arguments.push(self.fill_in(template, target)?);
        }
        let limit = self.timeout.clone().unwrap_or(Timeout(DEFAULT_TIMEOUT));
        run_program(program, arguments, limit).await
    }

    /// Replaces each placeholder in an argument by its value for the target. Other braces stay as they are.
    fn fill_in(&self, argument: &str, target: Target) -> Result<String, String> {
        let mut pieces = argument.split('{');
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        for after_brace in pieces {
            match after_brace.split_once('}') {
                Some((word, rest)) if self.is_placeholder(word, target) => {
                    filled.push_str(self.value_of(word, target)?);
                    filled.push_str(rest);
                }
                _ => {
                    filled.push('{');
                    filled.push_str(after_brace);
                }
            }
        }
        Ok(filled)
    }

    /// The placeholders are `name`, for a disk `machine` too, and every word that some node has a value for.
    fn is_placeholder(&self, word: &str, target: Target) -> bool {
        let is_built_in = word == "name" || (word == "machine" && target.machine.is_some());
        is_built_in || self.nodes.values().any(|values| values.contains_key(word))
    }

    fn value_of<'a>(&'a self, word: &str, target: Target<'a>) -> Result<&'a str, String> {
        if word == "name" {
            return Ok(target.name);
        }
        let value_for = |owner: &str| self.nodes.get(owner)?.get(word).map(String::as_str);
        let configured = value_for(target.name).or_else(|| value_for(target.machine?));
        let built_in = target.machine.filter(|_| word == "machine");
        configured.or(built_in).ok_or_else(|| format!("[power.nodes.{}] has no value for {{{word}}}", target.name))
    }
}

/// Runs a program in a process group of its own. If it fails, the error quotes the start of its stderr.
async fn run_program(program: &str, arguments: Vec<String>, limit: Timeout) -> Result<(), String> {
    let mut child = Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .process_group(0)
        .spawn()
        .map_err(|error| format!("cannot run {program}: {error}"))?;
    let mut kill_on_drop = KillGroupOnDrop::of(&child);

    // A set of one task is used because dropping it ends the task.
    let mut stderr_reader = JoinSet::new();
    stderr_reader.spawn(read_message(child.stderr.take()));

    let Ok(status) = timeout(limit.0, child.wait()).await else {
        return Err(format!("{program} ran for over {}", String::from(limit)));
    };
    kill_on_drop.disarm();
    let status = status.map_err(|error| error.to_string())?;
    if status.success() {
        return Ok(());
    }

    let message = match timeout(MESSAGE_WAIT, stderr_reader.join_next()).await {
        Ok(Some(Ok(Some(message)))) => message,
        _ => String::new(),
    };
    Err(format!("{status}: {message}").trim_end_matches([':', ' ']).to_owned())
}

/// Returns the start of a hook's stderr as one line. The rest is read and dropped, so that the hook never blocks on it.
async fn read_message(stderr: Option<ChildStderr>) -> Option<String> {
    let mut stderr = stderr?;
    let mut start = Vec::new();
    (&mut stderr).take(MAX_MESSAGE_BYTES).read_to_end(&mut start).await.ok()?;
    tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await.ok()?;
    Some(String::from_utf8_lossy(&start).split_whitespace().collect::<Vec<_>>().join(" "))
}

/// A guard that kills a hook and every process that the hook has started.
struct KillGroupOnDrop {
    /// The hook's process group, until the guard is disarmed.
    group: Option<Pid>,
}

impl KillGroupOnDrop {
    fn of(child: &Child) -> KillGroupOnDrop {
        let id = child.id().and_then(|id| i32::try_from(id).ok());
        KillGroupOnDrop { group: id.and_then(Pid::from_raw) }
    }

    /// Called once the hook has ended by itself, after which whatever it has started may go on running.
    fn disarm(&mut self) {
        self.group = None;
    }
}

impl Drop for KillGroupOnDrop {
    fn drop(&mut self) {
        if let Some(group) = self.group {
            kill_process_group(group, Signal::KILL).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::Node;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    async fn run_off(words: &[&str]) -> Result<(), String> {
        let off = words.iter().map(|&word| word.to_owned()).collect();
        let hooks = PowerHooks { off, timeout: Some(Timeout(Duration::from_secs(2))), ..PowerHooks::default() };
        let nodes = vec![Node::default()];
        hooks.run(&Hook { machine: "node-7".to_owned(), nodes, switch: Switch::Off, scope: Scope::Machine }).await
    }

    #[tokio::test]
    async fn a_hook_gets_the_name_and_its_failure_is_quoted() {
        assert_eq!(run_off(&["test", "{name}", "=", "node-7"]).await, Ok(()));
        let failed = run_off(&["sh", "-c", "echo no power for $0 >&2; exit 3", "{name}"]).await;
        assert_eq!(failed.unwrap_err(), "exit status: 3: no power for node-7");
        assert!(run_off(&["/no/such/program"]).await.unwrap_err().starts_with("cannot run /no/such/program"));
    }

    #[tokio::test]
    async fn a_hook_that_hangs_is_ended_with_its_children() {
        let dir = tempfile::TempDir::new().unwrap();
        let lock = dir.path().join("lock");
        let failed = run_off(&["sh", "-c", "flock \"$0\" sleep 1000 & wait", lock.to_str().unwrap()]).await;
        assert_eq!(failed.unwrap_err(), "sh ran for over 2s");

        // The lock is free again only once the hook's child has ended.
        let locked = std::process::Command::new("flock").args(["-w", "60"]).arg(lock).arg("true").status().unwrap();
        assert!(locked.success());
    }

    #[test]
    fn a_disk_has_the_values_of_its_machine() {
        let disk = Target::disk("a-1", "a");
        assert_eq!(with_mac("0:1").fill_in("{name} {machine} {mac}", disk).unwrap(), "a-1 a 0:1");
        assert_eq!(with_mac("0:1").fill_in("${machine}", Target::machine("a")).unwrap(), "${machine}");
    }

    fn with_mac(mac: &str) -> PowerHooks {
        let values = BTreeMap::from([("mac".to_owned(), mac.to_owned())]);
        PowerHooks { nodes: BTreeMap::from([("a".to_owned(), values)]), ..PowerHooks::default() }
    }

    #[test]
    fn only_known_words_are_filled_in() {
        assert_eq!(with_mac("0:1").fill_in("{name}={mac} ${HOME} {", Target::machine("a")).unwrap(), "a=0:1 ${HOME} {");
        assert_eq!(
            with_mac("0:1").fill_in("{mac}", Target::machine("b")).unwrap_err(),
            "[power.nodes.b] has no value for {mac}"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_a_value_is_filled_in_as_it_is(around in "[{}xé ]{0,6}", value in "([{}]|name|mac|.){0,6}") {
            let filled = with_mac(&value).fill_in(&format!("{around}{{mac}}{around}"), Target::machine("a"));
            prop_assert_eq!(filled, Ok(format!("{around}{value}{around}")));
        }
    }
}
