//! A child process with its output in a file.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

/// Only there to turn a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(180);

pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || log.as_file().try_clone().unwrap();
        let child = command.stdin(Stdio::piped()).stdout(output()).stderr(output()).spawn();
        let child = child.unwrap_or_else(|error| panic!("{command:?}: {error}; see scripts/test"));
        Self { child, log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into_owned()
    }

    pub fn wait_for(&self, text: &str) {
        let seen = wait_until(|| self.output().contains(text) || self.output().contains("error:"));
        assert!(seen && self.output().contains(text), "no `{text}` in:\n{}", self.output());
    }

    /// The exit code, or -1 after a signal.
    pub fn wait(&mut self) -> i32 {
        assert!(
            wait_until(|| self.child.try_wait().unwrap().is_some()),
            "hung:\n{}",
            self.output()
        );
        self.child.wait().unwrap().code().unwrap_or(-1)
    }

    pub fn signal(&self, name: &str) {
        Self::signal_to(self.id(), name);
    }

    pub fn signal_to(id: u32, name: &str) {
        let sent = Command::new("sh").args(["-c", &format!("kill -{name} {id}")]).status();
        assert!(sent.unwrap().success());
    }

    pub fn children(&self) -> Vec<u32> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten();
        let lists: String = threads
            .flat_map(|thread| std::fs::read_to_string(thread.path().join("children")))
            .collect();
        lists.split_whitespace().map(|id| id.parse().unwrap()).collect()
    }

    pub fn is_running(id: u32) -> bool {
        std::fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _already_gone = self.child.kill().and_then(|()| self.child.wait());
    }
}

pub fn wait_until(mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        if condition() {
            return true;
        }
        std::thread::sleep(Duration::from_millis(25));
    }
    false
}
