//! A child process, and what it uses.

use std::ffi::OsStr;
use std::fs;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::NamedTempFile;

const TICKS_PER_SECOND: f64 = 100.0;
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub enum Core {
    Generator,
    Broker,
    Any,
}

impl Core {
    pub fn command(self, program: impl AsRef<OsStr>) -> Command {
        let core = match self {
            Self::Generator => "0",
            Self::Broker => "1",
            Self::Any => return Command::new(program),
        };
        let mut command = Command::new("taskset");
        command.args(["-c", core]).arg(program);
        command
    }
}

/// Of a process and its children.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub cpu_seconds: f64,
    /// The part of them in the kernel, which is sampled and so rougher.
    pub kernel_seconds: f64,
    pub resident_bytes: f64,
}

pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let log = NamedTempFile::new()?;
        command
            .stdin(Stdio::piped())
            .stdout(log.as_file().try_clone()?)
            .stderr(log.as_file().try_clone()?);
        Ok(Self { child: command.spawn().with_context(|| format!("{command:?}"))?, log })
    }

    pub fn output(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap_or_default()
    }

    /// Waits for `probe` to find something in the output.
    pub fn watch<T>(&mut self, probe: impl Fn(&str) -> Option<T>) -> Result<T> {
        let start = Instant::now();
        loop {
            let over = start.elapsed() > PATIENCE || self.child.try_wait()?.is_some();
            match probe(&self.output()) {
                Some(found) => return Ok(found),
                None if over => {
                    bail!("a process did not get as far as expected:\n{}", self.output())
                }
                None => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    pub fn wait_for(&mut self, text: &str) -> Result<()> {
        self.watch(|output| output.contains(text).then_some(()))
    }

    pub fn wait(&mut self) -> Result<()> {
        Ok(self.child.wait().map(drop)?)
    }

    pub fn usage(&self) -> Usage {
        usage(self.child.id()).unwrap_or_default()
    }
}

fn usage(id: u32) -> Option<Usage> {
    let stat = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let times = stat.rsplit_once(") ")?.1.split(' ').skip(11);
    let mut seconds = times.map(|ticks| Some(ticks.parse::<f64>().ok()? / TICKS_PER_SECOND));
    let (user_seconds, kernel_seconds) = (seconds.next()??, seconds.next()??);
    let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
    let kibibytes = status.split_once("VmRSS:")?.1.split_whitespace().next()?;
    let mut total = Usage {
        cpu_seconds: user_seconds + kernel_seconds,
        kernel_seconds,
        resident_bytes: kibibytes.parse::<f64>().ok()? * 1024.0,
    };
    for thread in fs::read_dir(format!("/proc/{id}/task")).ok()?.flatten() {
        let children = fs::read_to_string(thread.path().join("children")).unwrap_or_default();
        for child in children.split_whitespace().flat_map(str::parse).filter_map(usage) {
            total.cpu_seconds += child.cpu_seconds;
            total.kernel_seconds += child.kernel_seconds;
            total.resident_bytes += child.resident_bytes;
        }
    }
    Some(total)
}

impl Drop for Process {
    fn drop(&mut self) {
        let _already_gone = self.child.kill().and_then(|()| self.child.wait());
    }
}
