//! Estimates how many messages a broker keeps for an offline subscriber.

use std::collections::{BTreeMap, HashMap};

use ebbtide_spec::plan::Gate;
use ebbtide_spec::{DeviceId, Scenario};

/// One receiver's current OFF period.
struct Absence {
    gate: Gate,
    ends: f64,
    kept: u64,
    lost: u64,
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

    /// Notes a message that reached the broker at `sent`, and returns whether its receiver was away.
    pub fn note(&mut self, receiver: DeviceId, sent: f64, lost: bool) -> bool {
        let group = &self.scenario.groups[receiver.group];
        if !group.qos.is_reliable() || (group.connectivity.is_none() && group.network.is_none()) {
            return false;
        }
        let absence = self.absences.entry(receiver).or_insert_with(|| {
            let gate = self.scenario.plan(receiver, self.scenario.horizon()).online();
            Absence { gate, ends: 0.0, kept: 0, lost: 0 }
        });
        if absence.gate.seek(sent) {
            return false;
        }
        if absence.ends != absence.gate.until() {
            absence.close(&mut self.periods[receiver.group]);
            absence.ends = absence.gate.until();
        }
        *if lost { &mut absence.lost } else { &mut absence.kept } += 1;
        true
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
        *periods[usize::from(self.lost > 0)].entry(self.kept).or_default() += 1;
        (self.kept, self.lost) = (0, 0);
    }
}
