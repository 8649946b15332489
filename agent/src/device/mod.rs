//! Devices as state machines: the time and the connection's events go in, and messages to post and
//! the presence to hold come out. Nothing here sleeps or touches a socket.

mod publisher;
mod subscriber;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use ebbtide_connector::{Posted, Presence};
use ebbtide_spec::plan::{DevicePlan, Gate};
use ebbtide_spec::{DeviceId, Scenario};
pub(crate) use publisher::PublisherDevice;
pub(crate) use subscriber::SubscriberDevice;

use crate::tally::Tally;

/// What every device of a run reads.
pub(crate) struct Script {
    pub scenario: Scenario,
    pub run: u32,
    pub window: Range<f64>,
    pub horizon: f64,
    /// The scenario's margin, in scenario time.
    pub margin: f64,
}

impl Script {
    pub fn new(scenario: Scenario, run: u32) -> Self {
        let (window, horizon) = (scenario.window(), scenario.horizon());
        let margin = scenario.time_scale.to_scenario(scenario.margin);
        Self { scenario, run, window, horizon, margin }
    }

    /// Gates close for good at a plan's horizon, so that has to lie past the run's.
    fn plan(&self, device: DeviceId) -> DevicePlan<'_> {
        self.scenario.plan(device, self.horizon.next_up())
    }

    fn wall_seconds(&self, seconds: f64) -> f64 {
        seconds / self.scenario.time_scale.factor()
    }

    fn scenario_seconds(&self, wall: Duration) -> f64 {
        self.scenario.time_scale.to_scenario(wall)
    }
}

/// One moment of a run, as a device sees it.
pub(crate) struct Moment<'a> {
    pub now: f64,
    pub script: &'a Script,
    pub tally: &'a mut Tally,
}

/// Where a device's messages go.
pub(crate) trait Outlet {
    fn can_post(&self) -> bool;

    /// `deadline` is infinite if the peer is to be given none.
    fn post(
        &mut self,
        topic: Bytes,
        payload: Bytes,
        deadline: f64,
        tag: u64,
    ) -> Result<Posted, String>;
}

pub(crate) trait Device: Send + 'static {
    /// Does what is due, and returns whether more can be done at once.
    fn advance(&mut self, moment: &mut Moment, outlet: &mut impl Outlet) -> bool;

    fn presence(&mut self, now: f64) -> Presence;

    /// When [`Device::advance`] or [`Device::presence`] next has something new.
    fn next_wake(&self, now: f64) -> f64;

    fn received(&mut self, payload: &[u8], moment: &mut Moment);

    /// The peer confirmed or refused a message.
    fn answered(&mut self, tag: u64, refusal: Option<&str>, moment: &mut Moment);

    /// Hands everything left to the tally.
    fn finish(&mut self, moment: &mut Moment);
}

/// A device's two ON/OFF processes.
struct Gates {
    connectivity: Gate,
    network: Gate,
}

impl Gates {
    fn new(plan: &DevicePlan) -> Self {
        Self { connectivity: plan.connectivity(), network: plan.network() }
    }

    fn presence(&mut self, now: f64) -> Presence {
        match (self.network.seek(now), self.connectivity.seek(now)) {
            (false, _) => Presence::Cut,
            (true, false) => Presence::Asleep,
            (true, true) => Presence::Online,
        }
    }

    fn next_edge(&self) -> f64 {
        self.connectivity.until().min(self.network.until())
    }
}
