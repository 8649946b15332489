//! Gives every expected delivery exactly one measured fate.

use ebbtide_agent::stage_at;
use ebbtide_model::pubsub::Delivery;
use ebbtide_proto::Receipt;
use ebbtide_spec::outcome::{Counts, Evidence, Fate, Histogram};
use ebbtide_spec::{DeviceId, Expiry, Protocol, Scenario};

use super::Gathered;
use super::margins::{Margins, Planned, missed};
use super::pool::Pool;
use super::queue_limit::{QueueLimits, Queued};

/// Wall seconds. MQTT's expiry is rounded up to whole seconds, and a broker's clock may tick in them.
const EXPIRY_GRACE: f64 = 2.0;

#[derive(Clone, Default)]
pub(super) struct Reconciled {
    pub counts: Counts,
    pub evidence: Evidence,
    /// Deliveries that competing receivers on different threads both made, and both timed.
    pub timed_twice: u64,
    pub stages: Vec<StageCounts>,
}

#[derive(Clone, Default)]
pub(super) struct StageCounts {
    pub measured: Counts,
    pub predicted: Counts,
    pub predicted_times: Histogram,
}

pub(super) struct Reconciler<'a> {
    scenario: &'a Scenario,
    gathered: &'a Gathered,
    margins: Margins<'a>,
    queue_limits: QueueLimits<'a>,
    flows: Vec<(Reconciled, Pool)>,
}

impl<'a> Reconciler<'a> {
    pub fn new(scenario: &'a Scenario, gathered: &'a Gathered) -> Self {
        let flow = Reconciled {
            stages: vec![StageCounts::default(); scenario.stages.len()],
            ..Reconciled::default()
        };
        Self {
            scenario,
            gathered,
            margins: Margins::new(scenario, gathered.details.margin, gathered.earliest_cut),
            queue_limits: QueueLimits::new(scenario),
            flows: vec![(flow, Pool::default()); scenario.flows.len()],
        }
    }

    pub fn settle(&mut self, delivery: &Delivery, predicted: Fate) {
        let (flow, gathered) = (self.scenario.flows[delivery.flow], self.gathered);
        let sender = DeviceId { group: flow.from, index: delivery.sender };
        let receiver = DeviceId { group: flow.to, index: delivery.receiver };
        let (birth, job) = (delivery.emission.birth, delivery.emission.job);
        let receipt = self.receipt(delivery);
        let late = receipt == Some(Receipt::Late);
        let planned =
            (delivery.passage.zip(delivery.end.ok()).filter(|_| predicted == Fate::Delivered))
                .map(|(passage, end)| Planned { sender, receiver, job, passage, end });
        let group = &self.scenario.groups[flow.to];
        let pooled = group.competes() || group.role.polls();
        let stage = stage_at(self.scenario, birth.time);
        let (Reconciled { counts, evidence, stages, .. }, pool) = &mut self.flows[delivery.flow];

        let mut fate = match (receipt, &planned) {
            (Some(Receipt::Delivered), _) => Fate::Delivered,
            (Some(Receipt::Expired), _) => Fate::Expired,
            (Some(Receipt::Overflowed), _) => Fate::Overflowed,
            (Some(Receipt::DroppedOffline), _) => Fate::DroppedOffline,
            (Some(Receipt::Unfinished), _) => Fate::Unfinished,
            _ if gathered.is_unknown(self.scenario, flow, sender, receiver) => Fate::Unfinished,
            (_, Some(planned)) => {
                let fate = self.margins.blame(planned);
                evidence.near_edge += u64::from(fate != Fate::Lost);
                fate
            }
            (_, None) => predicted,
        };
        if let (Some(Receipt::Expired | Receipt::DroppedOffline), Some(planned)) =
            (receipt, &planned)
        {
            // It came just after an OFF edge, and the receiver's own stations did the rest.
            evidence.near_edge += u64::from(self.margins.blame(planned) != Fate::Lost);
        }
        if pooled && fate == Fate::Lost {
            fate = match group.qos.is_reliable() {
                _ if late => Fate::Expired,
                true => missed(job, gathered.details.cut),
                false => Fate::DroppedOffline,
            };
            pool.suspect(stage, fate);
        } else if pooled && fate == Fate::Delivered {
            pool.note_delivery(
                planned.as_ref().map(|planned| self.margins.blame(planned) == Fate::Lost),
            );
        } else if late && fate != Fate::Lost {
            fate = Fate::Expired;
        }
        counts.add(fate);
        let lost = fate == Fate::Lost;
        evidence.lost_late += u64::from(lost && late);
        let queued = match (fate, predicted) {
            (Fate::Lost, _) if late => Queued::Late,
            (Fate::Lost, _) => Queued::Missing,
            (Fate::Delivered, _) => Queued::Delivered,
            (Fate::Expired, Fate::Expired) => Queued::Expired,
            _ => Queued::Other,
        };
        if let Some(passage) = delivery.passage.filter(|_| !pooled && !group.role.is_direct())
            && let Some(wait) = self.queue_limits.note(receiver, passage.sent, queued)
        {
            evidence.lost_while_offline += u64::from(lost);
            evidence.lost_behind_expired += u64::from(lost && wait.stalled);
            let (margin, scale) = (gathered.details.margin, self.scenario.time_scale.factor());
            let discarded = job.deadline.max(passage.sent) + EXPIRY_GRACE * scale + margin;
            if (discarded..gathered.earliest_cut - margin).contains(&wait.until)
                && self.scenario.expiry == Expiry::Head
                && self.scenario.groups[flow.from].protocol == Protocol::Mqtt5
                && self.scenario.route(flow).count() == 1
            {
                evidence.stale += 1;
                evidence.stale_delivered += u64::from(late);
            }
        }
        if let Some(stage) = stage.map(|stage| &mut stages[stage]) {
            stage.measured.add(fate);
            stage.predicted.add(predicted);
            planned.inspect(|planned| stage.predicted_times.record(planned.end - birth.time));
        }
    }

    /// The best receipt of any receiver that could have had the message.
    fn receipt(&mut self, delivery: &Delivery) -> Option<Receipt> {
        let competes = self.scenario.groups[self.scenario.flows[delivery.flow].to].competes();
        let pair = (delivery.flow, delivery.sender, if competes { 0 } else { delivery.receiver });
        let ledgers = self.gathered.ledgers.get(&pair)?;
        let receipts =
            ledgers.iter().filter_map(|ledger| ledger.get(delivery.emission.birth.sequence));
        let flow = &mut self.flows[delivery.flow].0;
        receipts.reduce(|best, other| {
            flow.counts.duplicates += 1;
            flow.timed_twice += u64::from([best, other] == [Receipt::Delivered; 2]);
            best.min(other)
        })
    }

    pub fn finish(self) -> Vec<Reconciled> {
        let limits = self.queue_limits.finish();
        let flows = self.flows.into_iter().zip(&self.scenario.flows);
        let finish = |((mut reconciled, pool), flow): ((Reconciled, Pool), &ebbtide_spec::Flow)| {
            pool.convict(&mut reconciled);
            let (lost, evidence) = (reconciled.counts.lost, &mut reconciled.evidence);
            let mostly_offline = lost > 0 && 5 * evidence.lost_while_offline >= 4 * lost;
            evidence.queue_limit = limits[flow.to].filter(|_| mostly_offline);
            reconciled
        };
        flows.map(finish).collect()
    }
}
