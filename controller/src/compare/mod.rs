//! Holds what the agents saw against the plan, delivery by delivery.

mod gather;
mod margins;
mod queue_limit;
mod reconcile;
#[cfg(test)]
mod tests;

use ebbtide_model::paired;
use ebbtide_report::{findings, judge};
use ebbtide_spec::Scenario;
use ebbtide_spec::outcome::{Finding, Outcome, RunResult, Verdict};
pub(crate) use gather::Gathered;
use reconcile::Reconciler;

/// `endings` are the reasons why the run did not take its course.
pub(crate) fn compare(scenario: &Scenario, gathered: Gathered, endings: Vec<Finding>) -> RunResult {
    let details = &gathered.details;
    let delays: Vec<_> = details.brokers.iter().map(|broker| broker.delay.unwrap_or(0.0)).collect();
    let mut reconciler = Reconciler::new(scenario, &gathered);
    let predicted = paired::predict(scenario, details.cut, &delays, |delivery, fate| {
        reconciler.settle(delivery, fate);
    });
    let reconciled = reconciler.finish();

    let mut result = RunResult::new(scenario);
    let groups = result.groups.iter_mut().zip(gathered.groups).zip(predicted.scheduled);
    for ((group, (sent, activity)), scheduled) in groups {
        (group.scheduled, group.sent, group.activity) = (scheduled, sent, Some(activity));
    }
    result.findings = endings;
    result.findings.extend(gathered.findings);
    result.partial = result.findings.iter().any(|finding| finding.effect == Verdict::Inconclusive);

    let seconds = predicted.window.end - predicted.window.start;
    let sides = gathered.flows.into_iter().zip(reconciled).zip(predicted.flows);
    for (flow, ((seen, (mut counts, mut evidence)), predicted)) in
        result.flows.iter_mut().zip(sides)
    {
        (counts.duplicates, evidence.reordered) = (seen.duplicates, seen.reordered);
        // Agents and the model count independently, so this catches a plan that they disagree on.
        if counts.delivered != seen.response_time.len() {
            let message = format!(
                "{}: the agents timed {} deliveries, and {} of the plan's were delivered. Every agent \
                 must run the same build as the controller.",
                flow.label(),
                seen.response_time.len(),
                counts.delivered
            );
            result.findings.push(Finding::doubt("accounting-mismatch", message));
        }
        flow.measured = Some(Outcome::new(counts, seen.response_time, seen.deliveries, seconds));
        (flow.predicted, flow.evidence) = (Some(predicted), Some(evidence));
    }
    result.run = Some(gathered.details);
    result.findings.extend(findings::explain(scenario, &result));
    judge(scenario, &mut result);
    result
}
