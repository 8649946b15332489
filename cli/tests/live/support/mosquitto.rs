//! Mosquitto, and its own subscriber as an outside witness.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::process::Command;

use tempfile::NamedTempFile;

use super::Process;

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

type Wrapper = Box<dyn Fn(&str) -> Command>;

pub struct Mosquitto {
    pub process: Process,
    host: &'static str,
    port: u16,
    command: Wrapper,
    _configuration: NamedTempFile,
}

impl Mosquitto {
    /// `settings` override those of a well-configured broker.
    pub fn start(settings: &str) -> Self {
        Self::start_at("127.0.0.1", Box::new(|program| Command::new(program)), settings)
    }

    pub fn start_at(host: &'static str, command: Wrapper, settings: &str) -> Self {
        let (port, configuration) = (free_port(), NamedTempFile::new().unwrap());
        let text = format!(
            "listener {port} {host}\nallow_anonymous true\nset_tcp_nodelay true\nsys_interval 1\n\
             max_queued_messages 0\nuser root\n{settings}\n"
        );
        std::fs::write(&configuration, text).unwrap();
        let process =
            Process::spawn(command("/usr/sbin/mosquitto").arg("-c").arg(configuration.path()));
        process.wait_for(" running");
        Self { process, host, port, command, _configuration: configuration }
    }

    pub fn url(&self) -> String {
        format!("mqtt://{}:{}", self.host, self.port)
    }

    /// The `brokers` line of a scenario.
    pub fn brokers(&self) -> String {
        format!("brokers: [{{name: edge, url: '{}'}}]", self.url())
    }

    pub fn client(&self, program: &str) -> Command {
        let mut command = (self.command)(program);
        command.args(["-h", self.host, "-p", &self.port.to_string()]);
        command
    }

    /// Sessions of clients that are away.
    pub fn stored_sessions(&self) -> usize {
        // The figure is republished once a second, and only when it changes.
        std::thread::sleep(std::time::Duration::from_millis(2500));
        let topic = ["-t", "$SYS/broker/clients/disconnected", "-C", "1", "-W", "10"];
        let output = self.client("mosquitto_sub").args(topic).output().unwrap();
        String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
    }

    pub fn witness(&self, filter: &str) -> Witness<'_> {
        let mut subscriber = self.client("mosquitto_sub");
        subscriber.args(["-t", filter, "-t", "witness", "-q", "1", "-F", "%t %x"]);
        let witness = Witness { process: Process::spawn(&mut subscriber), broker: self };
        witness.catch_up("00");
        witness
    }
}

pub struct Witness<'a> {
    process: Process,
    broker: &'a Mosquitto,
}

impl Witness<'_> {
    /// Returns once the witness has seen a marker published now.
    fn catch_up(&self, marker: &str) {
        let hex: String = marker.bytes().map(|byte| format!("{byte:02x}")).collect();
        assert!(super::wait_until(|| {
            let mut publisher = self.broker.client("mosquitto_pub");
            publisher.args(["-t", "witness", "-m", marker]).status().unwrap();
            self.process.output().contains(&format!("witness {hex}\n"))
        }));
    }

    /// The distinct messages born in the window, read by the documented layout of the header: each
    /// one's topic, its size, and the bytes for its group, device, sequence number and birth.
    pub fn counted(self) -> BTreeSet<(String, usize, String)> {
        self.catch_up("11");
        let output = self.process.output();
        let messages = output.lines().filter_map(|line| line.split_once(' '));
        messages
            .filter(|(_, hex)| hex.starts_with("456231") && &hex[24..25] >= "8")
            .map(|(topic, hex)| (topic.into(), hex.len() / 2, hex[14..48].into()))
            .collect()
    }
}
