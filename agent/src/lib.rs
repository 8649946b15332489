//! Plays device timelines through connectors, and records what happens.
//!
//! Each device is a state machine without I/O (`device`), driven by one task (`player`). The tasks
//! of a thread share one `tally`. A `run` owns the threads, and `service` offers it over gRPC.

mod cast;
mod clock;
mod crew;
mod device;
pub mod header;
pub mod ledger;
pub mod limits;
mod mediating;
mod player;
mod probe;
mod run;
mod service;
mod stage;
mod tally;
mod venues;

pub use service::{Agent, ListenError};
pub use tally::stage_at;
