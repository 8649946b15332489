//! Says why a run differed from its prediction, with the evidence and the setting to look at.

mod connections;
mod flows;
mod generator;

use ebbtide_spec::Scenario;
use ebbtide_spec::outcome::{Finding, RunResult};

/// The findings that a run's numbers support.
pub fn explain(scenario: &Scenario, result: &RunResult) -> Vec<Finding> {
    let mut findings = generator::explain(result);
    findings.extend(connections::explain(scenario, result));
    findings.extend(flows::explain(scenario, result));
    findings
}
