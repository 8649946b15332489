//! The counts and histograms that the devices of one thread share.

use std::collections::HashMap;

use ebbtide_proto::{
    FlowOutcome, FlowStatus, GroupOutcome, GroupStatus, Incident, MediatorOutcome,
};
use ebbtide_spec::Scenario;
use ebbtide_spec::outcome::{Activity, Histogram, Series};

use crate::ledger::Ledger;

pub(crate) struct Tally {
    pub groups: Vec<GroupTally>,
    pub flows: Vec<FlowTally>,
    pub ledgers: Vec<PairLedger>,
    /// The ledgers that competing receivers share, by flow and sender.
    pooled: HashMap<(usize, u32), usize>,
    /// For each stage, the times that first connects and later ones took.
    pub connects: Vec<[Histogram; 2]>,
    pub mediators: Vec<MediatorOutcome>,
    /// While messages are posted ahead of their writes: the group and the lag so far of each.
    pub held_lags: Vec<(usize, f64)>,
    pub holds_lags: bool,
    pub busy_until: f64,
    pub earliest_cut: f64,
    pub latest_cut: f64,
    /// Wall seconds.
    pub longest_stall: f64,
    /// The share of the window for which the thread was not idle.
    pub busy_share: f64,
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
    /// The same, by the stage of each birth.
    pub stages: Vec<Histogram>,
    pub overdue: Histogram,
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
        let (series, stages) = (Series::for_scenario(scenario), scenario.stages.len());
        let mut group = GroupTally::default();
        group.activity.confirmed = series.clone();
        let flow = FlowTally {
            deliveries: series,
            stages: vec![Histogram::default(); stages],
            ..FlowTally::default()
        };
        Self {
            groups: vec![group; scenario.groups.len()],
            flows: vec![flow; scenario.flows.len()],
            ledgers: Vec::new(),
            pooled: HashMap::new(),
            connects: vec![Default::default(); stages],
            mediators: Vec::new(),
            held_lags: Vec::new(),
            holds_lags: false,
            busy_until: 0.0,
            earliest_cut: f64::INFINITY,
            latest_cut: 0.0,
            longest_stall: 0.0,
            busy_share: 0.0,
        }
    }

    /// Opens a ledger, and returns its index. Receivers that compete give no `receiver` and share
    /// one, since each alone would have a gap for every message that another took.
    pub fn ledger(&mut self, flow: usize, sender: u32, receiver: Option<u32>) -> usize {
        let mut open = || {
            self.ledgers.push(PairLedger {
                flow,
                sender,
                receiver: receiver.unwrap_or(0),
                ledger: Ledger::default(),
            });
            self.ledgers.len() - 1
        };
        match receiver {
            Some(_) => open(),
            None => *self.pooled.entry((flow, sender)).or_insert_with(open),
        }
    }

    pub fn note_lag(&mut self, group: usize, seconds: f64) {
        match self.holds_lags {
            true => self.held_lags.push((group, seconds)),
            false => self.groups[group].activity.send_lag.record(seconds),
        }
    }

    pub fn record_held_lags(&mut self) {
        for (group, seconds) in self.held_lags.drain(..) {
            self.groups[group].activity.send_lag.record(seconds);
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
            confirm_time: Some((&activity.confirm_time).into()),
            confirmed: activity.confirmed.counts.clone(),
            online: activity.online.counts.clone(),
        }
    }
}

impl FlowTally {
    pub fn outcome(&self, flow: usize) -> FlowOutcome {
        FlowOutcome {
            flow: flow as u32,
            response_time: Some((&self.response_time).into()),
            overdue: Some((&self.overdue).into()),
            stages: self.stages.iter().map(Into::into).collect(),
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

/// The load stage that holds `time`, if the scenario has stages.
pub fn stage_at(scenario: &Scenario, time: f64) -> Option<usize> {
    let index = scenario.stages.partition_point(|stage| stage.span.end <= time);
    scenario.stages.get(index).filter(|stage| stage.span.start <= time).map(|_| index)
}
