//! How a mediator is run, as it is written. The model reads none of this.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Scenario;
use crate::read::Problems;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MediatorLive {}

pub(crate) fn validate_mediators(_scenario: &mut Scenario, _problems: &mut Problems) {}
