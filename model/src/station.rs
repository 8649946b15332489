//! One first-come, first-served station.

use std::collections::VecDeque;

use ebbtide_spec::outcome::Fate;
use ebbtide_spec::periods::Distribution;
use ebbtide_spec::plan::{Gate, Key, Stream};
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

/// One message's time in a station.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Visit {
    pub arrival: f64,
    pub began: f64,
    pub end: Result<f64, Loss>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Hold,
    Drop,
}

#[derive(Clone, Debug)]
struct Background {
    interval: f64,
    next: f64,
    draws: Stream,
}

/// Service times are exponential, and rates are in messages a second.
#[derive(Clone, Debug)]
pub struct Station {
    mode: Mode,
    gate: Gate,
    mean_service: f64,
    distribution: Option<Box<Distribution>>,
    background: Option<Box<Background>>,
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
            distribution: None,
            background: None,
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

    /// Serves for a time from this distribution, instead of an exponential one.
    pub fn serving_for(self, time: Distribution) -> Self {
        Self { mean_service: time.mean(), distribution: Some(Box::new(time)), ..self }
    }

    /// Adds Poisson traffic from time 0 that takes the station's time and buffer, and never expires.
    pub fn with_background(self, rate: f64, key: Key) -> Self {
        let (interval, mut draws) = (rate.recip(), key.stream());
        let next = interval * draws.exponential();
        let background = (rate > 0.0).then(|| Box::new(Background { interval, next, draws }));
        Self { background, ..self }
    }

    /// When the message leaves. Arrivals must come in order of time.
    #[inline]
    pub fn serve(&mut self, arrival: f64, job: Job, draws: &mut Stream) -> Result<f64, Loss> {
        self.visit(arrival, job, draws).end
    }

    #[inline(always)]
    pub(crate) fn visit(&mut self, arrival: f64, job: Job, draws: &mut Stream) -> Visit {
        if self.background.is_some() {
            self.serve_background(arrival);
        }
        self.admit(arrival, job, draws)
    }

    #[inline(never)]
    fn serve_background(&mut self, until: f64) {
        let Some(mut traffic) = self.background.take() else { return };
        while traffic.next <= until {
            self.admit(traffic.next, Job::new(0.0, Lifetime::Unlimited), &mut traffic.draws);
            traffic.next += traffic.interval * traffic.draws.exponential();
        }
        self.background = Some(traffic);
    }

    #[inline(always)]
    fn admit(&mut self, arrival: f64, job: Job, draws: &mut Stream) -> Visit {
        if let Some(capacity) = self.capacity {
            while self.leaving.pop_front_if(|leaves| *leaves <= arrival).is_some() {}
            if self.leaving.len() >= capacity as usize {
                let end = Err(Loss { fate: Fate::Overflowed, time: arrival });
                return Visit { arrival, began: arrival, end };
            }
        }
        let work = match &self.distribution {
            None if self.mean_service > 0.0 => self.mean_service * draws.exponential(),
            None => 0.0,
            Some(distribution) => distribution.sample(draws),
        };
        let (began, time, fate) = self.process(arrival, job, work);
        self.free_at = time;
        if self.capacity.is_some() && time > arrival {
            self.leaving.push_back(time);
        }
        let end = match fate {
            Fate::Delivered if self.expiry.is_some() && time > job.deadline => {
                Err(Loss { fate: Fate::Expired, time })
            }
            Fate::Delivered if time == f64::INFINITY => Err(Loss { fate: Fate::Unfinished, time }),
            Fate::Delivered => Ok(time),
            fate => Err(Loss { fate, time }),
        };
        Visit { arrival, began, end }
    }

    /// When the station turns to a message that it admitted, when it is done, and how that ended.
    #[inline(always)]
    fn process(&mut self, arrival: f64, job: Job, mut work: f64) -> (f64, f64, Fate) {
        let mut began = if arrival > self.free_at { arrival } else { self.free_at };
        if self.mode == Mode::Hold {
            if job.impatient && !(self.gate.seek(began) && self.gate.since() <= arrival) {
                return (began, began, Fate::Expired);
            }
            began = self.gate.next_on(began);
        }
        if self.expiry == Some(Expiry::Head) && began > job.deadline {
            return (began, began, Fate::Expired);
        }
        if self.mode == Mode::Drop {
            let kept = self.gate.stays_on(began, began + work);
            return (
                began,
                began + work,
                if kept { Fate::Delivered } else { Fate::DroppedOffline },
            );
        }
        let mut time = began;
        while time + work > self.gate.until() {
            let interrupted = self.gate.until();
            if job.impatient {
                return (began, interrupted, Fate::Expired);
            }
            work -= interrupted - time;
            time = self.gate.next_on(interrupted);
        }
        (began, time + work, Fate::Delivered)
    }
}
