//! What a search for the highest load found. Loads are messages born in each second of scenario time.

use serde::{Deserialize, Serialize};

use crate::file::Vary;
use crate::outcome::Percentiles;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Capacity {
    pub vary: Vary,
    /// The highest load that met the checks every time, and the devices that made it.
    pub load: Option<f64>,
    pub devices: Option<u64>,
    /// Whether that load was run again.
    pub confirmed: bool,
    /// What stopped the next step up; `None` if the search reached its own maximum first.
    pub limit: Option<StepOutcome>,
    /// The most that the target carried in any step, if one saturated it.
    pub measured_knee: Option<f64>,
    /// The same, fitted to the response times of the low-load steps alone.
    pub predicted_knee: Option<f64>,
    /// Given if the generator saturated: how many agents could offer twice the load found.
    pub agents_needed: Option<u32>,
    /// In the order in which they ran.
    pub steps: Vec<CapacityStep>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct CapacityStep {
    /// Times the scenario's own load.
    pub factor: f64,
    pub devices: u64,
    pub offered: f64,
    /// The offered load, times the share of the model's deliveries that were made in the window.
    pub carried: f64,
    /// What a target with the predicted knee would carry.
    pub predicted: Option<f64>,
    /// Of the slowest flow; without flows, the time to the broker's confirmation.
    pub response_time: Option<Percentiles>,
    /// The mean response time beyond the model's and the generator's own lag.
    pub added_delay: Option<f64>,
    pub agents: u32,
    /// The share of the time for which the generator's busiest thread ran.
    pub generator_busy: f64,
    pub outcome: StepOutcome,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum StepOutcome {
    #[default]
    Met,
    /// The target kept up, but a check did not hold.
    CheckFailed,
    /// The target fell behind, refused the devices, or died.
    TargetSaturated,
    GeneratorSaturated,
    /// The generator was held up though it had time to spare. The step is run once more.
    Disturbed,
}

impl std::fmt::Display for StepOutcome {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Met => "met the checks",
            Self::CheckFailed => "a check failed",
            Self::TargetSaturated => "the target saturated",
            Self::GeneratorSaturated => "the generator saturated",
            Self::Disturbed => "the generator was held up",
        })
    }
}
