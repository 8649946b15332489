//! How a run stands, for whoever watches it.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Stage {
    Connecting,
    WarmingUp,
    Measuring,
    Draining,
    Collecting,
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    pub stage: Stage,
    /// Scenario seconds into the stage, and the most that it can take.
    pub elapsed: f64,
    pub length: f64,
    pub connected: u64,
    pub devices: u64,
    /// Counted messages and deliveries so far.
    pub sent: u64,
    pub delivered: u64,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Connecting => "connecting",
            Self::WarmingUp => "warming up",
            Self::Measuring => "measuring",
            Self::Draining => "draining",
            Self::Collecting => "collecting",
        })
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { stage, elapsed, length, connected, devices, sent, delivered } = self;
        match stage {
            Stage::Connecting => write!(f, "{stage} {devices} devices"),
            Stage::Collecting => write!(f, "{stage}: sent {sent}, delivered {delivered}"),
            _ => write!(
                f,
                "{stage} {elapsed:.0}/{length:.0} s: online {connected}/{devices}, sent {sent}, \
                 delivered {delivered}"
            ),
        }
    }
}
