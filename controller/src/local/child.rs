//! A process that cannot outlive ours.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{ChildStdin, Command};

/// Tells a child to end when its standard input does, which happens even if we are killed.
pub const LIFELINE_FLAG: &str = "until-stdin-closes";
/// An agent prints this, then its address.
pub const LISTENING_PREFIX: &str = "listening on ";

const STARTUP: Duration = Duration::from_secs(15);

pub(super) struct Child {
    process: tokio::process::Child,
    /// Held apart, because waiting for a process closes the input that it still holds.
    _lifeline: Option<ChildStdin>,
}

impl Child {
    pub fn spawn(
        program: &Path,
        arguments: &[String],
        environment: &[(&str, &str)],
    ) -> Result<Self, String> {
        let mut command = Command::new(program);
        command.args(arguments).arg(format!("--{LIFELINE_FLAG}")).envs(environment.iter().copied());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
        // Out of Ctrl-C's reach: agents and brokers are needed until the result is in.
        #[cfg(unix)]
        command.process_group(0);
        let mut process = command
            .spawn()
            .map_err(|error| format!("cannot run {}: {error}", program.display()))?;
        Ok(Self { _lifeline: process.stdin.take(), process })
    }

    /// The address that the child says it listens on.
    pub async fn address(&mut self) -> Result<String, String> {
        let output = self.process.stdout.as_mut().ok_or("a child has no output")?;
        let mut line = String::new();
        let _ = tokio::time::timeout(STARTUP, BufReader::new(output).read_line(&mut line)).await;
        let address = line.trim().strip_prefix(LISTENING_PREFIX);
        address.map(String::from).ok_or_else(|| "a local agent did not start".into())
    }

    /// Waits for the child to end by itself, and says how it did.
    pub async fn ended(&mut self) -> String {
        match self.process.wait().await {
            Ok(status) => format!("ended ({status})"),
            Err(error) => format!("cannot be watched: {error}"),
        }
    }

    pub async fn end(&mut self) {
        let _already_gone = self.process.kill().await;
    }
}
