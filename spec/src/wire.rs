//! What each protocol needs to know of a group, and which combinations it can do.

use crate::Scenario;
use crate::read::Problems;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Wire {}

pub(crate) fn resolve(scenario: &mut Scenario, problems: &mut Problems) {
    let files = scenario.file.spec.iter().flat_map(|spec| spec.groups.iter().flatten());
    for (index, file) in files.enumerate() {
        if file.topic.as_ref().is_some_and(|topic| topic.starts_with("$share/")) {
            let field = format!("spec.groups[{index}].topic");
            problems.add(field, "shared subscriptions are not supported");
        }
    }
}
