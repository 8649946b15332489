//! What the devices of a run share, and how they are told to start and stop.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ebbtide_connector::{Endpoint, Fault, FaultKind, Identity};
use ebbtide_proto::PrepareRequest;
use ebbtide_spec::{DeviceId, Login, Role};
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use crate::clock::Clock;
use crate::device::Script;

/// Unplanned connects under way at once, which stays below brokers' listen backlogs.
const HANDSHAKES: usize = 32;

#[derive(Clone, Debug, Default)]
pub(crate) struct Cue {
    pub clock: Option<Clock>,
    /// Set when the run is to stop: the time by which sessions should be removed.
    pub leave_by: Option<Instant>,
    /// Why the agent stopped by itself.
    pub failure: Option<String>,
}

pub(crate) struct Stage {
    pub script: Script,
    pub cue: watch::Sender<Cue>,
    pub handshakes: Semaphore,
    pub devices: usize,
}

impl Stage {
    pub fn new(script: Script, devices: usize) -> Self {
        let (cue, handshakes) = (watch::Sender::default(), Semaphore::new(HANDSHAKES));
        Self { script, cue, handshakes, devices }
    }

    /// Only the first call counts.
    pub fn stop(&self, failure: Option<String>) {
        let patience = std::time::Duration::from_millis(5000 + 2 * self.devices as u64);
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

    pub async fn endpoint(
        &self,
        group: usize,
        request: &PrepareRequest,
    ) -> Result<Arc<Endpoint>, String> {
        let scenario = &self.script.scenario;
        let settings = &scenario.groups[group];
        let url = request.urls.get(group).and_then(|url| url.parse::<url::Url>().ok());
        let url = url.ok_or_else(|| format!("the controller gave no url for {}", settings.name))?;
        let resolved = Endpoint::resolve(settings.protocol, url.clone(), settings.qos).await;
        let mut endpoint = resolved.map_err(|fault| self.describe(group, &url, &fault))?;
        let secret = |part| {
            let key = format!("{}/{part}", scenario.brokers[settings.broker].name);
            request.secrets.get(&key).map(|value| String::from_utf8_lossy(value).into_owned())
        };
        let password = secret("password").unwrap_or_default();
        endpoint.login = secret("username").map(|username| Login { username, password });
        // Long enough for the run, and short enough that a killed agent's sessions go by themselves.
        endpoint.session_lifetime += scenario.time_scale.to_wall(self.script.horizon);
        Ok(Arc::new(endpoint))
    }

    /// The run's id in each client id keeps runs out of each other's sessions. The ids fit the 23
    /// letters and digits that every MQTT broker must accept.
    pub fn identity(&self, device: DeviceId) -> Identity {
        let identity =
            Identity::new(format!("eb{:08x}g{}d{}", self.script.run, device.group, device.index));
        let group = &self.script.scenario.groups[device.group];
        match group.role {
            Role::Subscriber => identity.subscribed_to(group.topic.for_device(device.index)),
            _ => identity,
        }
    }

    /// Says why a group could not connect, and what to do about it.
    pub fn describe(&self, group: usize, url: &url::Url, fault: &Fault) -> String {
        let group = &self.script.scenario.groups[group];
        let broker = format!("broker {} at {url}", self.script.scenario.brokers[group.broker].name);
        match fault.kind {
            FaultKind::Unreachable => {
                format!("cannot reach {broker}: {fault}; check the url, and that it is running")
            }
            FaultKind::Unauthorized => format!("{broker} refused the credentials: {fault}"),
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
