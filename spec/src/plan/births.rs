//! When a device's messages are born.

use super::{Key, Stream};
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
}

impl Births {
    pub(super) fn new(group: &Group, device: Key, horizon: f64) -> Self {
        let interval = 1.0 / group.rate;
        let mut stream = device.named("births").stream();
        let time = match group.arrivals {
            Arrivals::Poisson => 0.0,
            Arrivals::Periodic => interval * stream.uniform(),
        };
        Self { arrivals: group.arrivals, interval, stream, time, sequence: 0, horizon }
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
        (time < self.horizon).then_some(Birth { sequence, time })
    }
}
