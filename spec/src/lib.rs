//! Scenarios, their plans and their outcomes.
//!
//! A [`file::ScenarioFile`] is what a user wrote. A [`Scenario`] is one that passed validation.
//! The [`plan`] turns it into a timeline for every device, and [`outcome`] holds what came of it.
//!
//! Scenario time is `f64` seconds since the start of the warm-up. Wall time is always a
//! [`std::time::Duration`] or an `Instant`, and [`TimeScale`] converts between the two.

pub mod composition;
pub mod file;
mod load;
pub mod outcome;
mod pattern;
pub mod periods;
pub mod plan;
pub mod profile;
pub mod read;
mod resolve;
mod scenario;
pub mod topic;
pub mod trace;
pub mod units;
pub mod wire;

pub use load::LoadStage;
pub use pattern::{Bridge, Leg, Mediator};
pub use read::{Problem, Problems};
pub use scenario::*;
