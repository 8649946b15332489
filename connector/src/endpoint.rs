//! Where a link connects, and as whom.

use std::net::SocketAddr;
use std::time::Duration;

use ebbtide_spec::{Login, Protocol, Qos};
use url::Url;

use crate::{Fault, FaultKind};

/// What the links of one group have in common.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Endpoint {
    pub protocol: Protocol,
    pub url: Url,
    /// Tried in order.
    pub addresses: Vec<SocketAddr>,
    pub login: Option<Login>,
    pub qos: Qos,
    /// How long the peer should keep a reliable session whose device is away.
    pub session_lifetime: Duration,
}

impl Endpoint {
    /// Looks the host up once, so that a reconnect storm does not fall on the name server.
    pub async fn resolve(protocol: Protocol, url: Url, qos: Qos) -> Result<Self, Fault> {
        let host = url.host_str().unwrap_or_default();
        let port = url.port_or_known_default().unwrap_or(crate::mqtt::DEFAULT_PORT);
        let found = tokio::net::lookup_host(format!("{host}:{port}")).await.map_err(|error| {
            Fault::new(FaultKind::Unreachable, format!("its name does not resolve: {error}"))
        })?;
        Ok(Self::at(protocol, url, found.collect(), qos))
    }

    pub fn at(protocol: Protocol, url: Url, addresses: Vec<SocketAddr>, qos: Qos) -> Self {
        let session_lifetime = Duration::from_secs(3600);
        Self { protocol, url, addresses, login: None, qos, session_lifetime }
    }
}

/// What sets one device's link apart.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Identity {
    pub client_id: String,
    pub subscription: Option<String>,
}

impl Identity {
    pub fn new(client_id: impl Into<String>) -> Self {
        Self { client_id: client_id.into(), ..Self::default() }
    }

    pub fn subscribed_to(self, filter: impl Into<String>) -> Self {
        Self { subscription: Some(filter.into()), ..self }
    }
}
