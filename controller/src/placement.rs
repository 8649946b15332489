//! Which agent plays which devices. The plan does not depend on it.

use ebbtide_proto::Share;
use ebbtide_spec::{Group, Scenario};

/// How many agents the scenario asks for.
pub fn agents_wanted(scenario: &Scenario) -> usize {
    let spec = scenario.file.spec.as_ref();
    let shared = spec.and_then(|spec| spec.cluster.agents.as_ref()?.count).unwrap_or(1);
    dedicated(scenario) + if has_shared_groups(scenario) { shared as usize } else { 0 }
}

/// Each agent's shares. The agents that groups have to themselves come last, in the groups' order.
pub fn assign(scenario: &Scenario, agents: usize) -> Result<Vec<Vec<Share>>, String> {
    let fewest = dedicated(scenario) + usize::from(has_shared_groups(scenario));
    if agents < fewest {
        return Err(format!(
            "the groups' `agents` settings need {fewest} agents, and there are {agents}"
        ));
    }
    let shared = agents - dedicated(scenario);
    let mut shares = vec![Vec::new(); agents];
    let (mut next_dedicated, mut dealt) = (shared, 0);
    for (group, settings) in scenario.groups.iter().enumerate() {
        let step = settings.agents.unwrap_or(shared as u32);
        for first in 0..step.min(settings.count) {
            // Each group is dealt on from where the last one ended, so small groups spread too.
            let agent = match settings.agents {
                Some(_) => next_dedicated + first as usize,
                None => (dealt + first as usize) % shared,
            };
            shares[agent].push(Share { group: group as u32, first, step });
        }
        match settings.agents {
            Some(own) => next_dedicated += own as usize,
            None => dealt += settings.count as usize,
        }
    }
    Ok(shares)
}

pub fn device_count(scenario: &Scenario, shares: &[Share]) -> u64 {
    let size = |share: &Share| share.devices(scenario.groups[share.group as usize].count).len();
    shares.iter().map(size).sum::<usize>() as u64
}

fn dedicated(scenario: &Scenario) -> usize {
    scenario.groups.iter().filter_map(|group| group.agents).sum::<u32>() as usize
}

fn has_shared_groups(scenario: &Scenario) -> bool {
    scenario.groups.iter().any(|group: &Group| group.agents.is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_device_has_one_agent_and_a_pinned_group_has_its_own() {
        let scenario = Scenario::parse(
            "{apiVersion: ebbtide.dev/v1, kind: Scenario, metadata: {name: t}, spec: {duration: 1s,
              groups: [{name: a, role: publisher, topic: t, rate: 1, count: 10},
                       {name: b, role: subscriber, topic: t, count: 5, agents: 2},
                       {name: c, role: subscriber, topic: t, count: 2}]}}",
        )
        .unwrap();
        assert_eq!(agents_wanted(&scenario), 3);
        assert!(assign(&scenario, 2).is_err());
        for agents in 3..20 {
            let shares = assign(&scenario, agents).unwrap();
            for (group, settings) in scenario.groups.iter().enumerate() {
                for index in 0..settings.count {
                    let holds =
                        |agent: &usize| shares[*agent].iter().any(|s| s.holds(group, index));
                    let holders: Vec<_> = (0..agents).filter(holds).collect();
                    assert_eq!(holders.len(), 1);
                    assert_eq!(holders[0] >= agents - 2, group == 1);
                }
            }
            let sizes =
                || shares[..agents - 2].iter().map(|shares| device_count(&scenario, shares));
            assert!(sizes().max().unwrap() - sizes().min().unwrap() <= 1);
        }
    }
}
