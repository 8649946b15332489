//! A group of devices as it is written.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Quantity, WireFile};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct GroupFile {
    #[schemars(required)]
    pub name: Option<String>,
    #[schemars(required)]
    pub role: Option<Role>,
    /// The number of devices. Default: 1.
    #[schemars(range(min = 1, max = 10_000_000))]
    pub count: Option<u32>,
    /// Optional while there is at most one broker.
    pub broker: Option<String>,
    /// A topic, or a subscriber's filter. `{i}` is the device's index in its group.
    pub topic: Option<String>,
    /// reliable (default), unreliable, 0, 1 or 2.
    pub qos: Option<Quantity>,
    /// Messages a second from each device.
    #[schemars(range(min = 0.000001, max = 10_000_000))]
    pub rate: Option<f64>,
    /// Default: poisson.
    pub arrivals: Option<Arrivals>,
    /// Bytes in each message, the 32-byte header included. Default: 284.
    pub payload: Option<Quantity>,
    /// How long a message is worth delivering. Default: unlimited.
    pub lifetime: Option<Quantity>,
    /// Messages that each of the device's stations holds. Default: unlimited.
    #[schemars(range(min = 1))]
    pub buffer: Option<u32>,
    /// The app's own sleeps. Default: always online.
    pub connectivity: Option<OnOffFile>,
    /// Outages that nobody announces. Default: none.
    pub network: Option<OnOffFile>,
    /// Default: no added delay.
    pub service: Option<DeviceService>,
    /// Gives the group this many agents of its own.
    #[schemars(range(min = 1, max = 1000))]
    pub agents: Option<u32>,
    #[serde(flatten)]
    pub wire: WireFile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Role {
    Publisher,
    Subscriber,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Arrivals {
    #[default]
    Poisson,
    Periodic,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct OnOffFile {
    /// A mean duration, or fixed(d), uniform(min, max), lognormal(mean, sd), weibull(scale, shape)
    /// or pareto(min, shape).
    pub online: Option<Quantity>,
    /// Written like `online`.
    pub offline: Option<Quantity>,
    /// Periods such as "online 20s", played in order from the start of the window.
    #[schemars(length(min = 1, max = 100_000))]
    pub script: Option<Vec<String>>,
    /// Whether the script loops (default). If not, the device is online before and after it.
    pub repeat: Option<bool>,
    /// Whether the whole group follows one timeline. Default: false.
    pub shared: Option<bool>,
}

/// Exponential service rates, in messages a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DeviceService {
    #[schemars(range(min = 0.000001))]
    pub process: Option<f64>,
    #[schemars(range(min = 0.000001))]
    pub transmit: Option<f64>,
}
