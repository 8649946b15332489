//! What went wrong on a group's connections.

use ebbtide_spec::Scenario;
use ebbtide_spec::outcome::{Finding, GroupResult, RunResult, incident};
use ebbtide_spec::units::format_seconds;

/// For each kind of incident: what happened, and what to look at.
const INCIDENTS: [(&str, &str, &str); 9] = [
    (
        incident::CONNECT_FAILED,
        "attempts to connect failed",
        "Look at the broker's connection limits.",
    ),
    (
        incident::CONNECTION_DROPPED,
        "connections ended unplanned, and were retried with backoff",
        "Look at the broker's log.",
    ),
    (
        incident::SESSION_NOT_KEPT,
        "sessions were gone when their device came back",
        "Look at the broker's persistence and session expiry.",
    ),
    (
        incident::SESSION_LEFT,
        "sessions could not be removed",
        "Under MQTT 5 they expire by themselves.",
    ),
    (
        incident::MESSAGE_REFUSED,
        "messages were refused",
        "Look at the broker's quotas and access rules.",
    ),
    (incident::QOS_DOWNGRADED, "connections got a lower QoS", "Look at the broker's maximum QoS."),
    (
        incident::FOREIGN_MESSAGE,
        "messages from outside this run arrived, and were not counted",
        "They load the broker all the same; use topics of your own.",
    ),
    (incident::CORRUPTED_PAYLOAD, "payloads arrived changed", "Look for what rewrites messages."),
    (
        incident::MISROUTED_MESSAGE,
        "messages reached a device that they were not for",
        "Look at the broker's bridges and topic rewriting.",
    ),
];

pub(super) fn explain(scenario: &Scenario, result: &RunResult) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (index, group) in result.groups.iter().enumerate() {
        let Some(activity) = &group.activity else { continue };
        for (kind, reasons) in &activity.incidents {
            let count: u64 = reasons.values().sum();
            let reasons: Vec<_> =
                reasons.iter().map(|(why, count)| format!("{why}: {count}")).collect();
            let describe = |what: &str, advice: &str| {
                format!("{}: {count} {what} ({}). {advice}", group.name, reasons.join("; "))
            };
            findings.push(match INCIDENTS.iter().find(|known| known.0 == kind) {
                Some((_, what, advice)) => Finding::note(kind, describe(what, advice)),
                None => Finding::doubt(
                    kind,
                    describe("times the generator met a limit of its own", "Add agents."),
                ),
            });
        }
        let margin = scenario.margin.as_secs_f64();
        if activity.connect_time.quantile(0.99) > margin {
            let message = format!(
                "{}: {} of {} connections took over {}, and up to {}. The model has a device online \
                 at once. Look at the broker's listen backlog.",
                group.name,
                activity.connect_time.count_above(margin),
                activity.connect_time.len(),
                format_seconds(margin),
                format_seconds(activity.connect_time.max()),
            );
            findings.push(Finding::note("slow-reconnects", message));
        }
        findings.extend(not_taken(scenario, index, group));
    }
    findings
}

/// In a flow such messages show as `lost`. Without one, this finding is all that can fail the run.
fn not_taken(scenario: &Scenario, index: usize, group: &GroupResult) -> Option<Finding> {
    let activity = group.activity.as_ref().filter(|a| a.sent_late + a.unsent + a.refused > 0)?;
    let message = format!(
        "{}: the broker did not take the load as it came. Of {} messages, {} were sent late, {} \
         could not be sent, and {} were refused or never confirmed.",
        group.name, group.scheduled, activity.sent_late, activity.unsent, activity.refused
    );
    let missing = activity.unsent + activity.refused > 0;
    let ingest = scenario.flows.iter().all(|flow| flow.from != index);
    let fails = ingest && missing && (scenario.groups[index].qos.is_reliable() || group.sent == 0);
    Some(if fails { Finding::failure } else { Finding::note }("load-not-taken", message))
}
