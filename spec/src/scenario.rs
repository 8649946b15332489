//! A scenario that passed validation, with every default filled in.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

pub use crate::file::{Arrivals, DeviceService, Expiry, Metric, Protocol, Role, Tolerance};
use crate::file::{CredentialsFile, ScenarioFile};
use crate::periods::OnOff;
use crate::topic::Topic;
use crate::wire::Wire;

/// The bytes of a payload that identify its message.
pub const HEADER_BYTES: usize = 32;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scenario {
    pub name: String,
    pub warmup: f64,
    pub duration: f64,
    pub drain: f64,
    pub time_scale: TimeScale,
    pub seed: u64,
    pub expiry: Expiry,
    pub margin: Duration,
    pub brokers: Vec<Broker>,
    pub groups: Vec<Group>,
    pub flows: Vec<Flow>,
    pub checks: Vec<Check>,
    pub tolerance: Tolerance,
    /// What was written, with the derived times added. It resolves to this same scenario.
    pub file: ScenarioFile,
}

impl Scenario {
    /// The births that are counted.
    pub fn window(&self) -> Range<f64> {
        self.warmup..self.warmup + self.duration
    }

    /// When the run ends at the latest.
    pub fn horizon(&self) -> f64 {
        self.window().end + self.drain
    }

    /// The devices of the flow's receiving group that get the messages of one sender.
    pub fn audience(&self, flow: Flow, sender: u32) -> Range<u32> {
        let (from, to) = (&self.groups[flow.from], &self.groups[flow.to]);
        to.topic.audience(&from.topic.for_device(sender), to.count)
    }

    /// The index of the flow between two groups.
    pub fn flow_between(&self, from: usize, to: usize) -> Option<usize> {
        self.flows.iter().position(|flow| (flow.from, flow.to) == (from, to))
    }

    /// A flow is reliable only if both of its ends are.
    pub fn is_reliable(&self, flow: Flow) -> bool {
        self.groups[flow.from].qos.is_reliable() && self.groups[flow.to].qos.is_reliable()
    }
}

/// Scenario seconds in each second of wall time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TimeScale(pub(crate) f64);

impl TimeScale {
    pub fn factor(self) -> f64 {
        self.0
    }

    pub fn to_scenario(self, wall: Duration) -> f64 {
        wall.as_secs_f64() * self.0
    }

    /// Negative times give zero, and endless ones a century.
    pub fn to_wall(self, seconds: f64) -> Duration {
        Duration::try_from_secs_f64((seconds / self.0).clamp(0.0, 3.2e9)).unwrap_or_default()
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Broker {
    pub name: String,
    /// Holds no login. `None` for the embedded broker.
    pub url: Option<Url>,
    /// The login that was written in the url.
    pub login: Option<Login>,
    pub credentials: Option<CredentialsFile>,
    pub process: Option<f64>,
    pub buffer: Option<u32>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Login {
    pub username: String,
    pub password: String,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").field("username", &self.username).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Group {
    pub name: String,
    pub role: Role,
    pub count: u32,
    /// An index into [`Scenario::brokers`].
    pub broker: usize,
    pub protocol: Protocol,
    pub topic: Topic,
    pub qos: Qos,
    /// Zero for a role that sends nothing.
    pub rate: f64,
    pub arrivals: Arrivals,
    pub payload: usize,
    pub lifetime: Lifetime,
    pub buffer: Option<u32>,
    pub connectivity: Option<Arc<OnOff>>,
    pub network: Option<Arc<OnOff>>,
    pub service: DeviceService,
    pub agents: Option<u32>,
    pub wire: Wire,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Qos {
    AtMostOnce,
    AtLeastOnce,
    ExactlyOnce,
}

impl Qos {
    pub fn is_reliable(self) -> bool {
        self != Self::AtMostOnce
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lifetime {
    Unlimited,
    /// Age is not checked, but the message waits for nobody's next ON period.
    Zero,
    Seconds(f64),
}

impl Lifetime {
    /// When a message grows too old, which may be never.
    #[inline]
    pub fn deadline(self, birth: f64) -> f64 {
        match self {
            Self::Seconds(seconds) => birth + seconds,
            Self::Unlimited | Self::Zero => f64::INFINITY,
        }
    }

    /// The longest that a message can usefully wait.
    pub fn limit(self) -> Option<f64> {
        match self {
            Self::Unlimited => None,
            Self::Zero => Some(0.0),
            Self::Seconds(seconds) => Some(seconds),
        }
    }
}

/// Two groups whose topics match, as indices into [`Scenario::groups`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub from: usize,
    pub to: usize,
}

/// One device, by its group's index and its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId {
    pub group: usize,
    pub index: u32,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Check {
    pub metric: Metric,
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub from: Option<usize>,
    pub to: Option<usize>,
}

impl Check {
    pub fn applies_to(&self, flow: Flow) -> bool {
        self.from.is_none_or(|from| from == flow.from) && self.to.is_none_or(|to| to == flow.to)
    }

    pub fn allows(&self, value: f64) -> bool {
        self.min.is_none_or(|min| value >= min) && self.max.is_none_or(|max| value <= max)
    }
}
