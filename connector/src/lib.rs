//! `post` and `get` over each real protocol.
//!
//! A protocol is a module that implements [`Link`], and one line in [`link`]. Users of the crate
//! hold a [`Connection`], which adds the reconnecting that every protocol needs.

mod connection;
mod endpoint;
mod mqtt;
mod seam;
mod transport;

use std::sync::Arc;

pub use connection::{Connection, Presence};
use ebbtide_spec::Protocol;
pub use endpoint::{Endpoint, Identity};
pub use seam::*;

/// A closed link for one device. Must be called inside a tokio runtime.
pub fn link(endpoint: Arc<Endpoint>, identity: Identity) -> Box<dyn Link> {
    match endpoint.protocol {
        Protocol::Mqtt5 | Protocol::Mqtt311 => Box::new(mqtt::MqttLink::new(endpoint, identity)),
    }
}
