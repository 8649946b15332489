//! What comparing a flow with its prediction shows.

use ebbtide_spec::Scenario;
use ebbtide_spec::outcome::{Finding, RunResult};

pub(super) fn explain(_: &Scenario, result: &RunResult) -> Vec<Finding> {
    let mut findings = Vec::new();
    for flow in &result.flows {
        let (Some(measured), Some(evidence)) = (&flow.measured, &flow.evidence) else { continue };
        let (label, lost) = (flow.label(), measured.counts.lost);
        if let Some(limit) = evidence.queue_limit {
            let message = format!(
                "{label}: the broker keeps about {limit} messages for an offline subscriber, and \
                 lost {} beyond that. Raise its queue limit (max_queued_messages in Mosquitto), or \
                 give the limit as the broker's `buffer`.",
                evidence.lost_while_offline
            );
            findings.push(Finding::note("broker-queue-limit", message));
        } else if lost > 0 {
            let message = format!(
                "{label}: {lost} deliveries that the plan allowed are missing. {} of them arrived \
                 after their deadline, and {} were due while their receiver was offline.",
                evidence.lost_late, evidence.lost_while_offline
            );
            findings.push(Finding::note("messages-lost", message));
        }
    }
    findings
}
