//! Runs the operator's commands that switch a node on and off.

use std::process::Stdio;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::process::Command;

use crate::control::{Hook, Switch};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_MESSAGE_BYTES: u64 = 1024;
/// A process that the hook leaves running may hold its stderr open for ever.
const MESSAGE_WAIT: Duration = Duration::from_millis(100);

/// Each is a program and its arguments, run without a shell, in which `{name}` stands for the
/// node's name. Without hooks a sleeping node keeps running, idle.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PowerHooks {
    pub on: Vec<String>,
    pub off: Vec<String>,
}

impl PowerHooks {
    pub(super) async fn run(&self, hook: &Hook) -> Result<(), String> {
        let words = if hook.switch == Switch::On { &self.on } else { &self.off };
        let Some((program, arguments)) = words.split_first() else { return Ok(()) };
        let mut child = Command::new(program)
            .args(arguments.iter().map(|argument| argument.replace("{name}", &hook.node.name)))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .map_err(|error| format!("cannot run {program}: {error}"))?;

        let stderr = child.stderr.take();
        let mut message = tokio::task::JoinSet::new();
        message.spawn(async move {
            let (mut stderr, mut start) = (stderr?, Vec::new());
            (&mut stderr).take(MAX_MESSAGE_BYTES).read_to_end(&mut start).await.ok()?;
            tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await.ok()?;
            Some(String::from_utf8_lossy(&start).split_whitespace().collect::<Vec<_>>().join(" "))
        });
        let status = tokio::time::timeout(TIMEOUT, child.wait()).await;
        let status =
            status.map_err(|_| format!("{program} ran for over a minute"))?.map_err(|error| error.to_string())?;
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

    use super::*;

    async fn run_off(words: &[&str]) -> Result<(), String> {
        let hooks = PowerHooks { on: Vec::new(), off: words.iter().map(|&word| word.to_owned()).collect() };
        hooks.run(&Hook { node: Node { name: "node-7".to_owned(), ..Node::default() }, switch: Switch::Off }).await
    }

    #[tokio::test]
    async fn a_hook_gets_the_name_and_its_failure_is_quoted() {
        assert_eq!(run_off(&["test", "{name}", "=", "node-7"]).await, Ok(()));
        let failed = run_off(&["sh", "-c", "echo no power for $0 >&2; exit 3", "{name}"]).await;
        assert_eq!(failed.unwrap_err(), "exit status: 3: no power for node-7");
        assert!(run_off(&["/no/such/program"]).await.unwrap_err().starts_with("cannot run /no/such/program"));
    }
}
