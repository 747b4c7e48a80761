//! Runs the operator's commands that switch a node on and off.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::Duration;

use ebb_common::settings::parse_duration;
use rustix::process::{Pid, Signal, kill_process_group};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::process::Command;

use ebb_control::{Hook, Switch};

const TIMEOUT: Duration = Duration::from_secs(60);
const RETRIES: u32 = 2;
const MAX_MESSAGE_BYTES: u64 = 1024;
/// A process that the hook leaves running may hold its stderr open for ever.
const MESSAGE_WAIT: Duration = Duration::from_millis(100);

/// Each hook is a program and its arguments, run without a shell. Without hooks a sleeping node keeps
/// running, idle.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PowerHooks {
    pub on: Vec<String>,
    pub off: Vec<String>,
    pub timeout: Option<Timeout>,
    pub retries: Option<u32>,
    /// By a node's name, what each `{word}` in the arguments stands for. `{name}` is that name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub nodes: BTreeMap<String, BTreeMap<String, String>>,
}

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

/// Ends a hook with all that it has started, unless it is disarmed because the hook has ended.
struct Leash(Option<Pid>);

impl Drop for Leash {
    fn drop(&mut self) {
        self.0.into_iter().for_each(|group| _ = kill_process_group(group, Signal::KILL));
    }
}

impl PowerHooks {
    pub(crate) fn retries(&self) -> u32 {
        self.retries.unwrap_or(RETRIES)
    }

    /// Braces around anything but `name`, or a word that some node has a value for, stay as they are.
    fn fill_in(&self, argument: &str, node: &str) -> Result<String, String> {
        let is_known = |word: &str| word == "name" || self.nodes.values().any(|values| values.contains_key(word));
        let mut parts = argument.split('{');
        let mut filled = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            let Some((word, rest)) = part.split_once('}').filter(|(word, _)| is_known(word)) else {
                filled.extend(["{", part]);
                continue;
            };
            let value = if word == "name" {
                Some(node)
            } else {
                self.nodes.get(node).and_then(|it| Some(it.get(word)?.as_str()))
            };
            filled.extend([value.ok_or_else(|| format!("[power.nodes.{node}] has no value for {{{word}}}"))?, rest]);
        }
        Ok(filled)
    }

    /// Fails if a hook could not be run for the node, for lack of a value.
    pub fn check_for(&self, node: &str) -> Result<(), String> {
        self.on.iter().chain(&self.off).try_for_each(|argument| self.fill_in(argument, node).map(drop))
    }

    pub(crate) async fn run(&self, hook: &Hook) -> Result<(), String> {
        let words = if hook.switch == Switch::On { &self.on } else { &self.off };
        let Some((program, arguments)) = words.split_first() else { return Ok(()) };
        let arguments: Vec<_> =
            arguments.iter().map(|it| self.fill_in(it, &hook.node.name)).collect::<Result<_, _>>()?;
        let mut child = Command::new(program)
            .args(arguments)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .process_group(0)
            .spawn()
            .map_err(|error| format!("cannot run {program}: {error}"))?;
        let mut leash = Leash(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));

        let stderr = child.stderr.take();
        let mut message = tokio::task::JoinSet::new();
        message.spawn(async move {
            let (mut stderr, mut start) = (stderr?, Vec::new());
            (&mut stderr).take(MAX_MESSAGE_BYTES).read_to_end(&mut start).await.ok()?;
            tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await.ok()?;
            Some(String::from_utf8_lossy(&start).split_whitespace().collect::<Vec<_>>().join(" "))
        });
        let limit = self.timeout.clone().unwrap_or(Timeout(TIMEOUT));
        let status = tokio::time::timeout(limit.0, child.wait()).await;
        let status = status.map_err(|_| format!("{program} ran for over {}", String::from(limit)))?;
        leash.0 = None;
        let status = status.map_err(|error| error.to_string())?;
        if status.success() {
            return Ok(());
        }
        let message =
            tokio::time::timeout(MESSAGE_WAIT, message.join_next()).await.ok().flatten().and_then(Result::ok).flatten();
        Err(format!("{status}: {}", message.unwrap_or_default()).trim_end_matches([':', ' ']).to_owned())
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
        hooks.run(&Hook { node: Node { name: "node-7".to_owned(), ..Node::default() }, switch: Switch::Off }).await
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
        assert!(
            std::process::Command::new("flock").args(["-w", "60"]).arg(lock).arg("true").status().unwrap().success()
        );
    }

    fn with_mac(mac: &str) -> PowerHooks {
        PowerHooks { nodes: [("a".into(), [("mac".into(), mac.into())].into())].into(), ..PowerHooks::default() }
    }

    #[test]
    fn only_known_words_are_filled_in() {
        assert_eq!(with_mac("0:1").fill_in("{name}={mac} ${HOME} {", "a").unwrap(), "a=0:1 ${HOME} {");
        assert_eq!(with_mac("0:1").fill_in("{mac}", "b").unwrap_err(), "[power.nodes.b] has no value for {mac}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_a_value_is_filled_in_as_it_is(around in "[{}xé ]{0,6}", value in "([{}]|name|mac|.){0,6}") {
            let filled = with_mac(&value).fill_in(&format!("{around}{{mac}}{around}"), "a");
            prop_assert_eq!(filled, Ok(format!("{around}{value}{around}")));
        }
    }
}
