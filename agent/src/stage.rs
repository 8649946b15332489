//! What the devices of a run share, and how they are told to start and stop.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ebbtide_connector::{Fault, FaultKind};
use ebbtide_proto::Listener;
use ebbtide_spec::DeviceId;
use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::time::{Instant, sleep_until};

use crate::clock::Clock;
use crate::device::Script;

/// Unplanned connects under way at once, which stays below brokers' listen backlogs.
pub(crate) const HANDSHAKES: usize = 32;

/// Where each device of the run that listens does so.
pub(crate) type Directory = Arc<HashMap<DeviceId, SocketAddr>>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Cue {
    pub directory: Option<Directory>,
    pub clock: Option<Clock>,
    /// Set when the run is to stop: the time by which sessions should be removed.
    pub leave_by: Option<Instant>,
    /// Why the agent stopped by itself.
    pub failure: Option<String>,
}

pub(crate) struct Stage {
    pub script: Script,
    pub cue: watch::Sender<Cue>,
    /// Those on this agent.
    pub listeners: Mutex<Vec<Listener>>,
    handshakes: Semaphore,
    connect_gap: Option<Duration>,
    next_connect: Mutex<Instant>,
    devices: usize,
}

impl Stage {
    pub fn new(script: Script, devices: usize, connect_rate: Option<f64>) -> Self {
        let gap = |rate: f64| Duration::try_from_secs_f64(rate.recip().min(3600.0)).ok();
        Self {
            script,
            cue: watch::Sender::default(),
            listeners: Mutex::default(),
            handshakes: Semaphore::new(HANDSHAKES),
            connect_gap: connect_rate.and_then(gap),
            next_connect: Mutex::new(Instant::now()),
            devices,
        }
    }

    /// Only the first call counts.
    pub fn stop(&self, failure: Option<String>) {
        let patience = Duration::from_millis(5000 + 2 * self.devices as u64);
        self.cue.send_if_modified(|cue| {
            let first = cue.leave_by.is_none();
            if first {
                (cue.leave_by, cue.failure) = (Some(Instant::now() + patience), failure);
            }
            first
        });
    }

    /// Stops, and keeps the reason even if the run was already stopping.
    pub fn fail(&self, failure: String) {
        self.stop(None);
        self.cue.send_modify(|cue| cue.failure = cue.failure.take().or(Some(failure)));
    }

    pub async fn stopped(&self) {
        let _ = self.cue.subscribe().wait_for(|cue| cue.leave_by.is_some()).await;
    }

    /// Waits until one more device may connect or leave outside the plan.
    pub async fn turn(&self) -> Option<SemaphorePermit<'_>> {
        let permit = self.handshakes.acquire().await.ok();
        if let Some(gap) = self.connect_gap.filter(|_| self.cue.borrow().leave_by.is_none()) {
            let slot = {
                let mut next = lock(&self.next_connect);
                *next = Instant::now().max(*next + gap);
                *next
            };
            sleep_until(slot).await;
        }
        permit
    }

    /// Says why a group could not connect, and what to do about it.
    pub fn describe(&self, group: usize, url: &url::Url, fault: &Fault) -> String {
        let group = &self.script.scenario.groups[group];
        let broker = match group.protocol.has_broker() {
            true => format!("broker {} at {url}", self.script.scenario.brokers[group.broker].name),
            false => format!("the server at {url}"),
        };
        match fault.kind {
            FaultKind::Unreachable => {
                format!("cannot reach {broker}: {fault}; check the url, and that it is running")
            }
            FaultKind::Unauthorized => format!("{broker} refused the credentials: {fault}"),
            FaultKind::Misconfigured => format!("{}: {fault}", group.name),
            FaultKind::Exhausted => {
                format!("cannot connect all of {} to {broker}: this host is {fault}", group.name)
            }
            _ => format!(
                "{broker} did not accept a device of {}: {fault}; check its protocol version, \
                 access rules and connection limit",
                group.name
            ),
        }
    }
}

/// A panic elsewhere leaves counts that are still worth reading.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
