//! When a device's messages are born.

use std::sync::Arc;

use super::{Key, Stream};
use crate::profile::Profile;
use crate::{Arrivals, Group};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Birth {
    /// Counts the device's messages from 0, those of the warm-up included.
    pub sequence: u64,
    pub time: f64,
}

/// A device's births in order. They go on whether or not it is online.
#[derive(Clone, Debug)]
pub struct Births {
    arrivals: Arrivals,
    interval: f64,
    stream: Stream,
    /// The latest Poisson birth, or the first periodic one.
    time: f64,
    sequence: u64,
    horizon: f64,
    uneven: Option<Box<Uneven>>,
}

/// Moves births from an even clock to scenario time.
#[derive(Clone, Debug)]
struct Uneven {
    profile: Arc<Profile>,
    /// When a loop starts.
    start: f64,
    /// The even clock at time 0.
    origin: f64,
    latest: f64,
}

impl Uneven {
    fn place(&mut self, even: f64) -> f64 {
        // Rounding must not put a birth before the one that it follows.
        self.latest = self.latest.max(self.start + self.profile.to_time(self.origin + even));
        self.latest
    }
}

impl Births {
    pub(super) fn new(group: &Group, device: Key, start: f64, horizon: f64) -> Self {
        let interval = 1.0 / group.rate;
        let mut stream = device.named("births").stream();
        let time = match group.arrivals {
            Arrivals::Poisson => 0.0,
            Arrivals::Periodic => interval * stream.uniform(),
        };
        let uneven = group.profile.clone().map(|profile| {
            Box::new(Uneven { origin: profile.to_even(-start), profile, start, latest: 0.0 })
        });
        Self { arrivals: group.arrivals, interval, stream, time, sequence: 0, horizon, uneven }
    }
}

impl Iterator for Births {
    type Item = Birth;

    #[inline]
    fn next(&mut self) -> Option<Birth> {
        let sequence = self.sequence;
        self.sequence += 1;
        let time = match self.arrivals {
            Arrivals::Poisson => {
                self.time += self.interval * self.stream.exponential();
                self.time
            }
            Arrivals::Periodic => self.time + self.interval * sequence as f64,
        };
        let time = self.uneven.as_mut().map_or(time, |uneven| uneven.place(time));
        (time < self.horizon).then_some(Birth { sequence, time })
    }
}
