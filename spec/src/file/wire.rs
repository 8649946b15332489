//! How a group's devices speak, as it is written.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WireFile {
    /// Default: mqtt5.
    pub protocol: Option<Protocol>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Protocol {
    #[default]
    Mqtt5,
    Mqtt311,
    #[serde(rename = "mqttsn")]
    MqttSn,
    Coap,
    Http,
    #[serde(rename = "websocket")]
    WebSocket,
    Amqp,
    Redis,
}
