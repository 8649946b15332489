//! Gives every expected delivery exactly one measured fate.

use ebbtide_model::pubsub::Delivery;
use ebbtide_proto::Receipt;
use ebbtide_spec::outcome::{Counts, Evidence, Fate};
use ebbtide_spec::{DeviceId, Scenario};

use super::Gathered;
use super::margins::Margins;
use super::queue_limit::QueueLimits;

pub(super) struct Reconciler<'a> {
    scenario: &'a Scenario,
    gathered: &'a Gathered,
    margins: Margins<'a>,
    queue_limits: QueueLimits<'a>,
    flows: Vec<(Counts, Evidence)>,
}

impl<'a> Reconciler<'a> {
    pub fn new(scenario: &'a Scenario, gathered: &'a Gathered) -> Self {
        Self {
            scenario,
            gathered,
            margins: Margins::new(scenario, gathered.details.margin, gathered.earliest_cut),
            queue_limits: QueueLimits::new(scenario),
            flows: vec![Default::default(); scenario.flows.len()],
        }
    }

    pub fn settle(&mut self, delivery: &Delivery, predicted: Fate) {
        let flow = self.scenario.flows[delivery.flow];
        let sender = DeviceId { group: flow.from, index: delivery.sender };
        let receiver = DeviceId { group: flow.to, index: delivery.receiver };
        let ledger = self.gathered.ledgers.get(&(delivery.flow, sender.index, receiver.index));
        let receipt = ledger.and_then(|ledger| ledger.get(delivery.emission.birth.sequence));
        let (counts, evidence) = &mut self.flows[delivery.flow];
        let late = receipt == Some(Receipt::Late);
        let fate = match (receipt, delivery.passage) {
            (Some(Receipt::Delivered), _) => Fate::Delivered,
            (Some(Receipt::Expired), _) => Fate::Expired,
            (Some(Receipt::Overflowed), _) => Fate::Overflowed,
            (Some(Receipt::DroppedOffline), _) => Fate::DroppedOffline,
            (Some(Receipt::Unfinished), _) => Fate::Unfinished,
            _ if self.gathered.is_lost(sender) || self.gathered.is_lost(receiver) => {
                Fate::Unfinished
            }
            (_, Some(passage)) if predicted == Fate::Delivered => {
                let fate = self.margins.blame(sender, receiver, delivery.emission.job, passage);
                evidence.near_edge += u64::from(fate != Fate::Lost);
                fate
            }
            _ => predicted,
        };
        let lost = fate == Fate::Lost;
        counts.add(if late && !lost { Fate::Expired } else { fate });
        evidence.lost_late += u64::from(lost && late);
        if let Some(passage) = delivery.passage {
            let away = self.queue_limits.note(receiver, passage.sent, lost && !late);
            evidence.lost_while_offline += u64::from(lost && away);
        }
    }

    pub fn finish(mut self) -> Vec<(Counts, Evidence)> {
        let limits = self.queue_limits.finish();
        for ((counts, evidence), flow) in self.flows.iter_mut().zip(&self.scenario.flows) {
            let mostly_offline =
                counts.lost > 0 && 5 * evidence.lost_while_offline >= 4 * counts.lost;
            evidence.queue_limit = limits[flow.to].filter(|_| mostly_offline);
        }
        self.flows
    }
}
