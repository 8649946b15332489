//! Whether the plan allowed a delivery with room to spare.
//!
//! The model has devices connect and messages travel in no time. Here each of the two legs may take
//! up to the margin, and a message that would then miss an ON period or its deadline is not lost.

use std::collections::HashMap;

use ebbtide_model::pubsub::Passage;
use ebbtide_model::station::Job;
use ebbtide_spec::outcome::Fate;
use ebbtide_spec::plan::Gate;
use ebbtide_spec::{DeviceId, Role, Scenario};

pub(super) struct Margins<'a> {
    scenario: &'a Scenario,
    margin: f64,
    /// When the first device stopped.
    cut: f64,
    /// A sender's network, and a receiver's time online.
    gates: HashMap<DeviceId, Gate>,
}

impl<'a> Margins<'a> {
    pub fn new(scenario: &'a Scenario, margin: f64, cut: f64) -> Self {
        Self { scenario, margin, cut, gates: HashMap::new() }
    }

    /// The fate of a missing message that the model delivered. Those of one broker must come in
    /// the order in which they were sent.
    pub fn blame(
        &mut self,
        sender: DeviceId,
        receiver: DeviceId,
        job: Job,
        passage: Passage,
    ) -> Fate {
        let (margin, sent) = (self.margin, passage.sent);
        let reliable = |device: DeviceId| self.scenario.groups[device.group].qos.is_reliable();
        let (sender_waits, receiver_waits) = (reliable(sender), reliable(receiver));

        let mut network = self.gate(sender, sent);
        if !sender_waits && !network.stays_on(sent, sent + margin) {
            return Fate::DroppedOffline;
        }
        let routed = handover(network, sent, margin) + (passage.routed - sent);

        let mut online = self.gate(receiver, sent);
        if (job.impatient || !receiver_waits) && !online.stays_on(sent - margin, routed + margin) {
            return if receiver_waits { Fate::Expired } else { Fate::DroppedOffline };
        }
        let arrived = handover(online, routed, margin);
        if arrived <= job.deadline.min(self.cut) {
            Fate::Lost
        } else if job.deadline <= self.cut {
            Fate::Expired
        } else {
            Fate::Unfinished
        }
    }

    /// A cursor at the margin before `sent`, to look ahead with.
    fn gate(&mut self, device: DeviceId, sent: f64) -> Gate {
        let gate = self.gates.entry(device).or_insert_with(|| {
            let plan = self.scenario.plan(device, self.scenario.horizon() + 3.0 * self.margin);
            if plan.group.role == Role::Publisher { plan.network() } else { plan.online() }
        });
        gate.seek(sent - self.margin);
        gate.clone()
    }
}

/// The end of the first ON stretch from `time` that lasts for the whole margin.
fn handover(mut gate: Gate, mut time: f64, margin: f64) -> f64 {
    loop {
        time = gate.next_on(time);
        if time + margin <= gate.until() {
            return time + margin;
        }
        time = gate.until();
    }
}
