//! Whether the plan allowed a delivery with room to spare.
//!
//! The model has devices connect and messages travel in no time. Here each leg may take up to the
//! margin, and a message that would then miss an ON period or its deadline is not lost.

use std::collections::HashMap;
use std::ops::Range;

use ebbtide_model::pubsub::Passage;
use ebbtide_model::station::Job;
use ebbtide_model::stream::Sessions;
use ebbtide_spec::outcome::Fate;
use ebbtide_spec::plan::{DevicePlan, Gate};
use ebbtide_spec::{DeviceId, Flow, Interaction, Scenario};

/// A delivery that the model makes.
pub(super) struct Planned {
    pub sender: DeviceId,
    pub receiver: DeviceId,
    pub job: Job,
    pub passage: Passage,
    pub end: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Aspect {
    Network,
    Online,
    Subscribed,
}

pub(super) struct Margins<'a> {
    scenario: &'a Scenario,
    margin: f64,
    /// When the first device stopped.
    cut: f64,
    /// Only of the devices that had a message go missing.
    timelines: HashMap<(DeviceId, Aspect), Timeline>,
}

impl<'a> Margins<'a> {
    pub fn new(scenario: &'a Scenario, margin: f64, cut: f64) -> Self {
        Self { scenario, margin, cut, timelines: HashMap::new() }
    }

    /// The fate of a planned delivery that is missing.
    pub fn blame(&mut self, planned: &Planned) -> Fate {
        let flow = Flow { from: planned.sender.group, to: planned.receiver.group };
        let ends = [flow.from, flow.to].map(|group| &self.scenario.groups[group]);
        let queued = ends.iter().all(|group| !group.role.is_direct() && !group.role.polls());
        let arrived = match if queued {
            self.through_broker(planned)
        } else {
            self.undisturbed(flow, planned)
        } {
            Ok(arrived) => arrived,
            Err(fate) => return fate,
        };
        if arrived <= planned.job.deadline.min(self.cut) {
            Fate::Lost
        } else {
            missed(planned.job, self.cut)
        }
    }

    /// The latest that a broker should hand the message over.
    fn through_broker(&mut self, planned: &Planned) -> Result<f64, Fate> {
        let Planned { sender, receiver, job, passage: Passage { sent, routed }, .. } = *planned;
        let (margin, groups) = (self.margin, &self.scenario.groups);
        let [sender_waits, receiver_waits] =
            [sender, receiver].map(|device| groups[device.group].qos.is_reliable());

        let network = self.timeline(sender, Aspect::Network);
        if !sender_waits && !network.covers(sent, sent + margin) {
            return Err(Fate::DroppedOffline);
        }
        let routed = network.handover(sent, margin) + (routed - sent);
        if groups[receiver.group].interaction == Interaction::Stream
            && !self.timeline(receiver, Aspect::Subscribed).covers(sent - margin, routed + margin)
        {
            return Err(Fate::DroppedOffline);
        }
        let online = self.timeline(receiver, Aspect::Online);
        if (job.impatient || !receiver_waits) && !online.covers(sent - margin, routed + margin) {
            return Err(if receiver_waits { Fate::Expired } else { Fate::DroppedOffline });
        }
        Ok(online.handover(routed, margin))
    }

    /// Without a broker's queue, an exchange is sure only if no end leaves while it lasts.
    fn undisturbed(&mut self, flow: Flow, planned: &Planned) -> Result<f64, Fate> {
        let Planned { sender, receiver, job, passage, end } = *planned;
        let (from, to) = (&self.scenario.groups[flow.from], &self.scenario.groups[flow.to]);
        let reliable = self.scenario.is_reliable(flow);
        let legs = self.scenario.route(flow).count() as f64;
        let (start, end) = (
            passage.sent - if reliable { 0.0 } else { self.margin },
            end + (1.0 + legs) * self.margin,
        );
        let own =
            if from.interaction == Interaction::Async { Aspect::Online } else { Aspect::Network };
        let theirs = if to.role.polls() { Aspect::Network } else { Aspect::Online };
        if self.timeline(sender, own).covers(start, end)
            && self.timeline(receiver, theirs).covers(start, end)
        {
            return Ok(end);
        }
        // A stream's items are not confirmed, so even a reliable one loses those that a cut catches.
        Err(if reliable && to.interaction != Interaction::Stream {
            missed(job, self.cut)
        } else {
            Fate::DroppedOffline
        })
    }

    fn timeline(&mut self, device: DeviceId, aspect: Aspect) -> &Timeline {
        self.timelines.entry((device, aspect)).or_insert_with(|| {
            let plan = self.scenario.plan(device, self.scenario.horizon() + 3.0 * self.margin);
            match aspect {
                Aspect::Network => Timeline::of(plan.network()),
                Aspect::Online => Timeline::of(plan.online()),
                Aspect::Subscribed => Timeline::subscribed(&plan, self.scenario),
            }
        })
    }
}

/// The fate of a message that is still waiting at the cut.
pub(super) fn missed(job: Job, cut: f64) -> Fate {
    if job.deadline <= cut { Fate::Expired } else { Fate::Unfinished }
}

/// ON periods, in order.
struct Timeline(Vec<Range<f64>>);

impl Timeline {
    fn of(mut gate: Gate) -> Self {
        let (mut periods, mut time) = (Vec::new(), 0.0_f64);
        while time.is_finite() && gate.next_on(time).is_finite() {
            time = gate.until();
            periods.push(gate.since()..time);
        }
        Self(periods)
    }

    fn subscribed(plan: &DevicePlan, scenario: &Scenario) -> Self {
        let sessions = Sessions::of_subscriber(plan, scenario.expiry);
        Self(
            sessions
                .filter_map(|session| Some(session.request.uplink.ok()?.sent..session.end))
                .collect(),
        )
    }

    /// The periods that end after `time`.
    fn from(&self, time: f64) -> &[Range<f64>] {
        &self.0[self.0.partition_point(|period| period.end <= time)..]
    }

    fn covers(&self, start: f64, end: f64) -> bool {
        self.from(start).first().is_some_and(|period| period.start <= start && end <= period.end)
    }

    /// The end of the first ON stretch from `time` that lasts for the whole margin.
    fn handover(&self, time: f64, margin: f64) -> f64 {
        let fitting = |period: &Range<f64>| {
            Some(period.start.max(time) + margin).filter(|&end| end <= period.end)
        };
        self.from(time).iter().find_map(fitting).unwrap_or(f64::INFINITY)
    }
}
