//! A run's life cycle over any set of agents.
//!
//! A launcher, such as [`local`], starts the agents and brokers and describes them in a [`Setup`].
//! [`conduct`] does the rest, and is the same wherever they run.

pub mod capacity;
mod compare;
mod conduct;
mod drain;
pub mod embedded;
mod fleet;
pub mod local;
pub mod placement;
mod playable;
mod progress;
mod remote;
pub mod secrets;
mod setup;

pub use conduct::conduct;
pub use playable::playable;
pub use progress::{Progress, Stage};
pub use setup::{RunError, Setup};
