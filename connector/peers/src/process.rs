//! A peer's process.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{env, thread};

use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(120);
/// Runs in a process group of its own, and ends that group when the peer ends or the test's pipe
/// closes. So not even a test that is killed leaves a peer behind.
const WATCHDOG: &str = r#"("$@"; kill -s KILL 0) </dev/null & read -r _; kill -s KILL 0"#;

/// A loopback port that is free for TCP and UDP, from below the range of outgoing connections.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let is_free = |port: &u16| {
        let address = (Ipv4Addr::LOCALHOST, *port);
        TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok()
    };
    let mut ports = (0..10_000).map(|_| fastrand::u16(12_000..30_000)).filter(is_free);
    ports.find(|&port| GIVEN.lock().unwrap().insert(port)).expect("no free port")
}

/// Debian's Python, with the packages that `scripts/install-peers` adds.
pub fn python() -> Command {
    let home = || Path::new(&env::var_os("HOME").unwrap_or_default()).join(".cache");
    let cache = env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from);
    let mut python = Command::new("/usr/bin/python3");
    python.env("PYTHONPATH", cache.join("ebbtide/python")).args(["-B", "-u"]);
    python
}

/// Runs a client to its successful end, and returns what it printed.
pub fn output(command: &mut Command) -> String {
    let ran = command.stdin(Stdio::null()).output();
    let ran = ran.unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/install-peers"));
    let printed = String::from_utf8_lossy(&ran.stdout).into_owned();
    assert!(ran.status.success(), "{command:?}: {printed}{}", String::from_utf8_lossy(&ran.stderr));
    printed
}

/// A running peer.
pub struct Peer {
    port: u16,
    directory: TempDir,
    watchdog: Command,
    child: Option<Child>,
    /// Dropped after the peer itself.
    pub(crate) helper: Option<Box<Peer>>,
}

impl Peer {
    /// Starts the command that `prepare` makes of a scratch directory, and waits for TCP `port`.
    pub fn start(port: u16, prepare: impl FnOnce(&Path) -> Command) -> Self {
        let mut peer = Self::spawn(port, prepare);
        peer.wait_for_port();
        peer
    }

    /// Like [`Peer::start`], but does not wait.
    pub fn spawn(port: u16, prepare: impl FnOnce(&Path) -> Command) -> Self {
        let directory = TempDir::new().unwrap();
        let command = prepare(directory.path());
        let log = File::create(directory.path().join("peer.log")).unwrap();
        let mut watchdog = Command::new("/bin/sh");
        watchdog
            .args(["-c", WATCHDOG, "peer"])
            .arg(command.get_program())
            .args(command.get_args())
            .env("PATH", format!("{}:/usr/sbin", env::var("PATH").unwrap_or_default()))
            .envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))))
            .current_dir(directory.path())
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let child = Some(watchdog.spawn().unwrap());
        Self { port, directory, watchdog, child, helper: None }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://{}", self.address())
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// What it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.directory().join("peer.log")).unwrap()).into()
    }

    /// Waits for as long as the peer runs.
    pub fn wait_until(&mut self, ready: impl Fn(&Self) -> bool) {
        let start = Instant::now();
        loop {
            let runs = self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none());
            if ready(self) {
                return;
            }
            let hint = "is it installed? Run scripts/install-peers";
            assert!(
                runs && start.elapsed() < PATIENCE,
                "{:?}; {hint}\n{}",
                self.watchdog,
                self.log()
            );
            thread::sleep(Duration::from_millis(10));
        }
    }

    fn wait_for_port(&mut self) {
        self.wait_until(|peer| TcpStream::connect(peer.address()).is_ok());
    }

    /// Sends a signal such as `STOP` or `CONT` to the peer and its children.
    pub fn signal(&mut self, name: &str) {
        // Once the child is reaped, its id may be somebody else's.
        if let Some(child) = &mut self.child
            && let Ok(None) = child.try_wait()
        {
            let kill = format!("kill -s {name} -- -{}", child.id());
            let _ = Command::new("/bin/sh").args(["-c", &kill]).status();
        }
    }

    pub fn kill(&mut self) {
        self.signal("KILL");
        if let Some(mut child) = self.child.take() {
            let _ = child.wait();
        }
    }

    /// Kills a TCP server if it runs, and starts it again on the same port.
    pub fn restart(&mut self) {
        self.kill();
        let start = Instant::now();
        while TcpStream::connect(self.address()).is_ok() && start.elapsed() < PATIENCE {
            thread::sleep(Duration::from_millis(10));
        }
        self.child = Some(self.watchdog.spawn().unwrap());
        self.wait_for_port();
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.kill();
    }
}
