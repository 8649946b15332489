//! The stations inside a publisher and a subscriber.

use ebbtide_spec::plan::{Birth, Births, DevicePlan, Key};
use ebbtide_spec::{Expiry, Lifetime};

use crate::station::{Job, Loss, Station};

/// A message, and what its publisher does with it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Emission {
    pub birth: Birth,
    pub job: Job,
    /// Seeds the message's service draws.
    pub key: Key,
    pub uplink: Result<Uplink, Loss>,
}

/// A message's time in the uplink.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Uplink {
    pub entered: f64,
    pub sent: f64,
}

/// Stations 1 and 2: the app and its uplink. Yields the device's messages in order of birth.
#[derive(Clone, Debug)]
pub struct Publisher {
    births: Births,
    key: Key,
    lifetime: Lifetime,
    app: Station,
    uplink: Station,
}

impl Publisher {
    pub fn new(plan: &DevicePlan, expiry: Expiry) -> Self {
        let group = plan.group;
        let reliable = group.qos.is_reliable();
        let awake = if reliable { plan.online() } else { plan.connectivity() };
        let app = Station::hold(group.service.process, awake).checking_lifetimes(expiry);
        let uplink = Station::link(reliable, group.service.transmit, plan.network());
        Self {
            births: plan.births(),
            key: plan.key,
            lifetime: group.lifetime,
            app: app.with_capacity(group.buffer),
            uplink: uplink.with_capacity(group.buffer),
        }
    }
}

impl Iterator for Publisher {
    type Item = Emission;

    #[inline]
    fn next(&mut self) -> Option<Emission> {
        let birth = self.births.next()?;
        let (job, key) = (Job::new(birth.time, self.lifetime), self.key.child(birth.sequence));
        let draws = &mut key.stream();
        let uplink = self.app.serve(birth.time, job, draws).and_then(|entered| {
            Ok(Uplink { entered, sent: self.uplink.serve(entered, job, draws)? })
        });
        Some(Emission { birth, job, key, uplink })
    }
}

/// Stations 4 to 6: the broker's queue for one subscriber, its middleware and its app.
#[derive(Clone, Debug)]
pub struct Subscriber {
    key: Key,
    downlink: Station,
    middleware: Station,
    app: Station,
}

impl Subscriber {
    /// An agent gives no `broker_buffer`, since the real broker has its own.
    pub fn new(plan: &DevicePlan, expiry: Expiry, broker_buffer: Option<u32>) -> Self {
        let group = plan.group;
        let downlink =
            Station::link(group.qos.is_reliable(), group.service.transmit, plan.online());
        let inner = Station::continuous(group.service.process).with_capacity(group.buffer);
        Self {
            key: plan.key,
            downlink: downlink.checking_lifetimes(expiry).with_capacity(broker_buffer),
            middleware: inner.clone(),
            app: inner.checking_lifetimes(expiry),
        }
    }

    /// When the app gets the message. Arrivals must come in order of time.
    #[inline]
    pub fn receive(&mut self, arrival: f64, job: Job, message: Key) -> Result<f64, Loss> {
        let draws = &mut message.with(self.key).stream();
        let time = self.downlink.serve(arrival, job, draws)?;
        let time = self.middleware.serve(time, job, draws)?;
        self.app.serve(time, job, draws)
    }
}
