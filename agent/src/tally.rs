//! The counts and histograms that the devices of one thread share.

use ebbtide_proto::{FlowOutcome, FlowStatus, GroupOutcome, GroupStatus, Incident};
use ebbtide_spec::Scenario;
use ebbtide_spec::outcome::{Activity, Histogram, Series};

use crate::ledger::Ledger;

pub(crate) struct Tally {
    pub groups: Vec<GroupTally>,
    pub flows: Vec<FlowTally>,
    pub ledgers: Vec<PairLedger>,
    pub busy_until: f64,
    pub earliest_cut: f64,
    pub latest_cut: f64,
    /// Wall seconds.
    pub longest_stall: f64,
}

#[derive(Clone, Default)]
pub(crate) struct GroupTally {
    pub status: GroupStatus,
    pub activity: Activity,
}

#[derive(Clone, Default)]
pub(crate) struct FlowTally {
    pub status: FlowStatus,
    pub response_time: Histogram,
    pub deliveries: Series,
    pub duplicates: u64,
    pub reordered: u64,
}

pub(crate) struct PairLedger {
    pub flow: usize,
    pub sender: u32,
    pub receiver: u32,
    pub ledger: Ledger,
}

impl Tally {
    pub fn new(scenario: &Scenario) -> Self {
        let flow = FlowTally { deliveries: Series::for_scenario(scenario), ..FlowTally::default() };
        Self {
            groups: vec![GroupTally::default(); scenario.groups.len()],
            flows: vec![flow; scenario.flows.len()],
            ledgers: Vec::new(),
            busy_until: 0.0,
            earliest_cut: f64::INFINITY,
            latest_cut: 0.0,
            longest_stall: 0.0,
        }
    }

    pub fn stay_busy_until(&mut self, time: f64) {
        self.busy_until = self.busy_until.max(time);
    }
}

impl GroupTally {
    pub fn incident(&mut self, kind: &str, reason: &str) {
        self.activity.add_incident(kind, reason, 1);
    }

    pub fn outcome(&self, group: usize) -> GroupOutcome {
        let activity = &self.activity;
        let incidents = activity.incidents.iter().flat_map(|(kind, reasons)| {
            reasons.iter().map(|(reason, &count)| Incident {
                kind: kind.clone(),
                reason: reason.clone(),
                count,
            })
        });
        GroupOutcome {
            group: group as u32,
            sent: self.status.sent,
            sent_late: activity.sent_late,
            unsent: activity.unsent,
            refused: activity.refused,
            retransmitted: activity.retransmitted,
            send_lag: Some((&activity.send_lag).into()),
            connect_time: Some((&activity.connect_time).into()),
            incidents: incidents.collect(),
            online: activity.online.counts.clone(),
        }
    }
}

impl FlowTally {
    pub fn outcome(&self, flow: usize) -> FlowOutcome {
        FlowOutcome {
            flow: flow as u32,
            response_time: Some((&self.response_time).into()),
            deliveries: self.deliveries.counts.clone(),
            duplicates: self.duplicates,
            reordered: self.reordered,
        }
    }
}

impl PairLedger {
    /// The ledger in pieces of at most `spans` spans.
    pub fn pieces(&self, spans: usize) -> impl Iterator<Item = ebbtide_proto::Ledger> {
        self.ledger.spans().chunks(spans).map(|spans| ebbtide_proto::Ledger {
            flow: self.flow as u32,
            sender: self.sender,
            receiver: self.receiver,
            starts: spans.iter().map(|span| span.sequences.start).collect(),
            ends: spans.iter().map(|span| span.sequences.end).collect(),
            receipts: spans.iter().map(|span| span.receipt.into()).collect(),
        })
    }
}
