//! PerfMP: queueing networks for devices that keep losing their connection.
//!
//! Every station is first come, first served, so a message's departure follows from its arrival and
//! the station's state. The simulator needs no event calendar, only a merge of the senders.

pub mod paired;
pub mod pubsub;
pub mod station;
