//! The scenario at another load.

use ebbtide_spec::file::Vary;
use ebbtide_spec::read::Document;
use ebbtide_spec::{Group, Scenario};

pub(super) fn searchable(scenario: &Scenario) -> Result<(), String> {
    if !scenario.stages.is_empty() {
        return Err("a capacity search sets the load itself; remove `stages`".into());
    }
    let unheard = |(index, group): &(usize, &Group)| {
        group.originates()
            && !group.qos.is_reliable()
            && scenario.flows.iter().all(|flow| flow.from != *index)
    };
    match scenario.groups.iter().enumerate().find(unheard) {
        Some((_, group)) => Err(format!(
            "nothing would show whether the target keeps up with `{}`; add a receiver, or make it reliable",
            group.name
        )),
        None => Ok(()),
    }
}

/// `None` if that load is beyond a scenario's limits.
pub(super) fn scaled(
    scenario: &Scenario,
    vary: Vary,
    factor: f64,
    reseed: u64,
) -> Option<Scenario> {
    let mut file = scenario.file.clone();
    let spec = file.spec.as_mut()?;
    // Near its knee a target is meant to depart from a model that gives it no queue.
    spec.tolerance = None;
    spec.seed = Some(scenario.seed.wrapping_add(reseed));
    for (written, group) in spec.groups.iter_mut().flatten().zip(&scenario.groups) {
        // A receiver with `{i}` in its topic belongs to one sender, so their numbers go together.
        let paired =
            group.topic.for_device(0) != group.topic.for_device(1) && group.mediator.is_none();
        match vary {
            Vary::Rate
                if group.originates() || (group.role.polls() && group.mediator.is_none()) =>
            {
                written.rate = Some(group.rate * factor);
            }
            Vary::Devices if group.originates() || paired => {
                let count = (f64::from(group.count) * factor).round() as u32;
                written.count = Some(count.max(group.agents.unwrap_or(1)));
            }
            _ => {}
        }
    }
    let mut scaled = Scenario::from_document(&Document::from(file.to_public_json())).ok()?;
    // The public form has no login that was written in a url.
    scaled.brokers.clone_from(&scenario.brokers);
    Some(scaled)
}

/// Messages born in each second.
pub(super) fn nominal_load(scenario: &Scenario) -> f64 {
    let originating = scenario.groups.iter().filter(|group| group.originates());
    originating.map(|group| group.rate * f64::from(group.count)).sum()
}
