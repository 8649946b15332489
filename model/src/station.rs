//! One first-come, first-served station with exponential service.

use std::collections::VecDeque;

use ebbtide_spec::outcome::Fate;
use ebbtide_spec::plan::{Gate, Stream};
use ebbtide_spec::{Expiry, Lifetime};

/// What a station needs to know of a message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub deadline: f64,
    /// Lifetime 0: the message expires rather than wait for an ON period.
    pub impatient: bool,
}

impl Job {
    #[inline]
    pub fn new(birth: f64, lifetime: Lifetime) -> Self {
        Self { deadline: lifetime.deadline(birth), impatient: lifetime == Lifetime::Zero }
    }

    /// The fate of a message whose journey has the given end, if time stops at `cut`.
    #[inline]
    pub fn fate_at(self, end: Result<f64, Loss>, cut: f64) -> Fate {
        match end {
            Ok(time) if time <= cut => Fate::Delivered,
            Err(loss) if loss.time <= cut => loss.fate,
            _ if self.deadline <= cut => Fate::Expired,
            _ => Fate::Unfinished,
        }
    }
}

/// Why and when a message went no further.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Loss {
    pub fate: Fate,
    pub time: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Hold,
    Drop,
}

#[derive(Clone, Debug)]
pub struct Station {
    mode: Mode,
    gate: Gate,
    mean_service: f64,
    expiry: Option<Expiry>,
    capacity: Option<u32>,
    /// When each message inside will leave. Kept only under a capacity, which bounds it.
    leaving: VecDeque<f64>,
    free_at: f64,
}

impl Station {
    /// Always serves. Without a rate, service takes no time.
    pub fn continuous(rate: Option<f64>) -> Self {
        Self::hold(rate, Gate::default())
    }

    /// Serves only while ON. An interrupted service resumes at the next ON.
    pub fn hold(rate: Option<f64>, gate: Gate) -> Self {
        Self {
            mode: Mode::Hold,
            gate,
            mean_service: rate.map_or(0.0, f64::recip),
            expiry: None,
            capacity: None,
            leaving: VecDeque::new(),
            free_at: f64::NEG_INFINITY,
        }
    }

    /// Always serves, and loses a message whose service touches an OFF period.
    pub fn drop(rate: Option<f64>, gate: Gate) -> Self {
        Self { mode: Mode::Drop, ..Self::hold(rate, gate) }
    }

    /// Holds if `reliable`, and otherwise drops.
    pub fn link(reliable: bool, rate: Option<f64>, gate: Gate) -> Self {
        if reliable { Self::hold(rate, gate) } else { Self::drop(rate, gate) }
    }

    /// Refuses an arrival while it holds this many, the one in service included.
    pub fn with_capacity(self, capacity: Option<u32>) -> Self {
        Self { capacity, ..self }
    }

    /// Discards messages that are too old.
    pub fn checking_lifetimes(self, expiry: Expiry) -> Self {
        Self { expiry: Some(expiry), ..self }
    }

    /// When the message leaves. Arrivals must come in order of time.
    #[inline]
    pub fn serve(&mut self, arrival: f64, job: Job, draws: &mut Stream) -> Result<f64, Loss> {
        if let Some(capacity) = self.capacity {
            while self.leaving.pop_front_if(|leaves| *leaves <= arrival).is_some() {}
            if self.leaving.len() >= capacity as usize {
                return Err(Loss { fate: Fate::Overflowed, time: arrival });
            }
        }
        let work =
            if self.mean_service > 0.0 { self.mean_service * draws.exponential() } else { 0.0 };
        let (time, fate) = self.process(arrival, job, work);
        self.free_at = time;
        if self.capacity.is_some() && time > arrival {
            self.leaving.push_back(time);
        }
        match fate {
            Fate::Delivered if self.expiry.is_some() && time > job.deadline => {
                Err(Loss { fate: Fate::Expired, time })
            }
            Fate::Delivered if time == f64::INFINITY => Err(Loss { fate: Fate::Unfinished, time }),
            Fate::Delivered => Ok(time),
            fate => Err(Loss { fate, time }),
        }
    }

    /// When the station is done with a message that it admitted, and how that ended.
    #[inline]
    fn process(&mut self, arrival: f64, job: Job, mut work: f64) -> (f64, Fate) {
        let mut time = arrival.max(self.free_at);
        if self.mode == Mode::Hold {
            if job.impatient && !(self.gate.seek(time) && self.gate.since() <= arrival) {
                return (time, Fate::Expired);
            }
            time = self.gate.next_on(time);
        }
        if self.expiry == Some(Expiry::Head) && time > job.deadline {
            return (time, Fate::Expired);
        }
        if self.mode == Mode::Drop {
            let kept = self.gate.stays_on(time, time + work);
            return (time + work, if kept { Fate::Delivered } else { Fate::DroppedOffline });
        }
        while time + work > self.gate.until() {
            let interrupted = self.gate.until();
            if job.impatient {
                return (interrupted, Fate::Expired);
            }
            work -= interrupted - time;
            time = self.gate.next_on(interrupted);
        }
        (time + work, Fate::Delivered)
    }
}
