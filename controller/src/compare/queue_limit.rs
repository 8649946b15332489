//! Follows a broker's queues for offline subscribers, and estimates how many messages they hold.

use std::collections::{BTreeMap, HashMap};

use ebbtide_spec::outcome::Evidence;
use ebbtide_spec::plan::Gate;
use ebbtide_spec::{DeviceId, Scenario};

/// What became of a message in such a queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queued {
    Delivered,
    /// As the plan has it.
    Expired,
    /// Lost, though it did arrive.
    Late,
    Missing,
    Other,
}

/// A message's wait for its receiver.
pub(super) struct Wait {
    pub until: f64,
    /// Whether the queue had many expired messages at its head, and lost the first live one.
    pub stalled: bool,
}

/// One receiver's current OFF period.
#[derive(Default)]
struct Absence {
    gate: Gate,
    ends: f64,
    kept: u64,
    lost: u64,
    expired: u64,
    /// Known from the first live message on.
    stalled: Option<bool>,
}

/// OFF periods by the number of messages kept in them.
type Periods = BTreeMap<u64, u64>;

pub(super) struct QueueLimits<'a> {
    scenario: &'a Scenario,
    absences: HashMap<DeviceId, Absence>,
    /// For each receiving group, the periods without losses and those with.
    periods: Vec<[Periods; 2]>,
}

impl<'a> QueueLimits<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let periods = vec![Default::default(); scenario.groups.len()];
        Self { scenario, absences: HashMap::new(), periods }
    }

    /// Notes a message that reached the broker at `sent`, and returns its wait if it had one.
    pub fn note(&mut self, receiver: DeviceId, sent: f64, queued: Queued) -> Option<Wait> {
        let group = &self.scenario.groups[receiver.group];
        if !group.qos.is_reliable() || (group.connectivity.is_none() && group.network.is_none()) {
            return None;
        }
        let absence = self.absences.entry(receiver).or_insert_with(|| {
            let gate = self.scenario.plan(receiver, self.scenario.horizon()).online();
            Absence { gate, ..Absence::default() }
        });
        if absence.gate.seek(sent) {
            return None;
        }
        if absence.ends != absence.gate.until() {
            absence.close(&mut self.periods[receiver.group]);
            absence.ends = absence.gate.until();
        }
        *if queued == Queued::Missing { &mut absence.lost } else { &mut absence.kept } += 1;
        match queued {
            Queued::Expired => absence.expired += 1,
            Queued::Other => {}
            live => {
                let stalls = live != Queued::Delivered && absence.expired >= Evidence::STALLING;
                absence.stalled.get_or_insert(stalls);
            }
        }
        Some(Wait { until: absence.ends, stalled: absence.stalled == Some(true) })
    }

    /// For each group, the limit, if losses set in at one number of messages and not at random.
    pub fn finish(mut self) -> Vec<Option<u64>> {
        for (receiver, absence) in &mut self.absences {
            if absence.ends.is_finite() {
                absence.close(&mut self.periods[receiver.group]);
            }
        }
        let estimate = |[whole, lossy]: &[Periods; 2]| {
            let (&limit, &agreeing) = lossy.iter().max_by_key(|(_, periods)| **periods)?;
            let beyond: u64 =
                whole.range(limit + limit / 10 + 2..).map(|(_, periods)| periods).sum();
            let consistent = 3 * agreeing >= lossy.values().sum() && 2 * beyond <= agreeing;
            (limit > 0 && consistent).then_some(limit)
        };
        self.periods.iter().map(estimate).collect()
    }
}

impl Absence {
    fn close(&mut self, periods: &mut [Periods; 2]) {
        // A stalled queue would pass for one that holds as many messages as had expired.
        if self.stalled != Some(true) {
            *periods[usize::from(self.lost > 0)].entry(self.kept).or_default() += 1;
        }
        (self.kept, self.lost, self.expired, self.stalled) = (0, 0, 0, None);
    }
}
