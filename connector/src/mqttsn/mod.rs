//! MQTT-SN 1.2 over UDP: a client, and a gateway to MQTT.

mod bridge;
pub(crate) mod client;
mod gateway;
pub(crate) mod packet;
mod retry;
mod socket;

pub use gateway::Gateway;
pub(crate) use socket::link;
