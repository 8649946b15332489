//! Mosquitto, which also does the counting.

use std::net::TcpListener;

use anyhow::Result;
use tempfile::NamedTempFile;

use crate::process::{Core, Process};

pub struct Broker {
    pub port: u16,
    _process: Process,
    _configuration: NamedTempFile,
}

impl Broker {
    pub fn start(core: Core) -> Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let configuration = NamedTempFile::new()?;
        let settings = "allow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 0\n\
                        sys_interval 1\nconnection_messages false";
        std::fs::write(&configuration, format!("listener {port} 127.0.0.1\n{settings}\n"))?;
        let mut command = core.command("/usr/sbin/mosquitto");
        let mut process = Process::spawn(command.arg("-c").arg(configuration.path()))?;
        process.wait_for(" running")?;
        Ok(Self { port, _process: process, _configuration: configuration })
    }

    pub fn url(&self) -> String {
        format!("mqtt://127.0.0.1:{}", self.port)
    }

    pub fn counter(&self) -> Result<Counter> {
        let mut command = Core::Broker.command("mosquitto_sub");
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string()]);
        Ok(Counter(Process::spawn(command.args(["-t", "$SYS/broker/publish/messages/received"]))?))
    }
}

/// The broker's own count of publishes, which it gives once a second.
pub struct Counter(Process);

impl Counter {
    /// Returns the moment a count of at least `least` comes.
    pub fn reaches(&mut self, least: f64) -> Result<f64> {
        self.0.watch(|output| output.lines().last()?.parse().ok().filter(|&count| count >= least))
    }
}
