//! Where and when a scenario runs.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Scenario;
use crate::read::Problems;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cluster {
    pub agents: Option<Agents>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Agents {
    /// How many agents share the groups that have none of their own. Default: 1.
    #[schemars(range(min = 1, max = 1000))]
    pub count: Option<u32>,
}

pub(crate) fn validate_cluster(scenario: &Scenario, problems: &mut Problems) {
    for (index, group) in scenario.groups.iter().enumerate() {
        if group.agents.is_some_and(|agents| agents > group.count) {
            let field = format!("spec.groups[{index}].agents");
            problems.add(field, "is more than the group has devices");
        }
    }
}
