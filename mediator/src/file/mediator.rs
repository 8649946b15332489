//! A mediator file.

use ebbtide_spec::Interaction;
use ebbtide_spec::file::Quantity;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Data, Manifest, Protocol, Scope};

pub(crate) const KIND: &str = "Mediator";

pub(crate) type MediatorFile = Manifest<MediatorSpec>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct MediatorSpec {
    /// Where Prometheus finds the metrics. Default: nowhere.
    pub metrics: Option<String>,
    pub limits: Option<LimitsFile>,
    #[schemars(length(min = 1, max = 256))]
    pub endpoints: Vec<EndpointFile>,
    #[schemars(length(min = 1, max = 256))]
    pub routes: Vec<RouteFile>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct LimitsFile {
    #[schemars(range(min = 1, max = 1_000_000))]
    pub queue: Option<u32>,
    pub message_size: Option<Quantity>,
    #[schemars(range(min = 4, max = 100))]
    pub depth: Option<u32>,
    pub drain: Option<Quantity>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct EndpointFile {
    pub name: String,
    pub protocol: Protocol,
    /// A broker, a space, a server to call, or where to listen for a route's `from`.
    pub address: String,
    pub credentials: Option<Credentials>,
    pub tls: Option<TlsFile>,
    /// CoAP's NSTART, or the most HTTP connections of one route.
    #[schemars(range(min = 1, max = 4096))]
    pub window: Option<u32>,
    /// The AMQP exchange or the tuple space.
    pub namespace: Option<String>,
    /// How long a broker is to keep messages for a mediator that is away.
    pub session: Option<Quantity>,
}

impl EndpointFile {
    pub fn new(name: String, protocol: Protocol, address: String) -> Self {
        let (credentials, tls, window, namespace, session) = (None, None, None, None, None);
        Self { name, protocol, address, credentials, tls, window, namespace, session }
    }
}

/// Without a username, the password is an HTTP bearer token.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Credentials {
    pub username: Option<String>,
    pub password_env: Option<String>,
    pub password_file: Option<String>,
}

/// PEM files, relative to the mediator file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct TlsFile {
    pub ca_file: Option<String>,
    pub cert_file: Option<String>,
    pub key_file: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct RouteFile {
    pub name: String,
    pub interaction: Option<Interaction>,
    /// The most that is left of a message's lifetime when it arrives.
    pub lifetime: Option<Quantity>,
    /// The longest wait for a reply.
    pub timeout: Option<Quantity>,
    /// What becomes of one-way messages while the next leg is down.
    pub offline: Option<Offline>,
    /// The side that starts the interaction.
    pub from: EndFile,
    pub to: EndFile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Offline {
    Hold,
    Drop,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct EndFile {
    pub endpoint: String,
    pub qos: Option<Quantity>,
    pub scope: Scope,
    pub input: Option<Data>,
    pub output: Option<Data>,
}
