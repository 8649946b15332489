//! What each protocol can do, and how its urls look.

use url::Url;

use crate::{Interaction, Protocol, Qos, Role};

use Protocol::{Amqp, Coap, Http, Mqtt5, Mqtt311, MqttSn, Redis, WebSocket};

struct Scheme {
    name: &'static str,
    port: u16,
    secure: bool,
    /// An MQTT broker serves MQTT-SN through the built-in gateway.
    protocols: &'static [Protocol],
}

const MQTT: &[Protocol] = &[Mqtt5, Mqtt311, MqttSn];
const OVER_WEBSOCKET: &[Protocol] = &[Mqtt5, Mqtt311, MqttSn, WebSocket];

const SCHEMES: [Scheme; 14] = {
    const fn scheme(
        name: &'static str,
        port: u16,
        secure: bool,
        protocols: &'static [Protocol],
    ) -> Scheme {
        Scheme { name, port, secure, protocols }
    }
    [
        scheme("mqttsn", 1883, false, &[MqttSn]),
        scheme("mqtt", 1883, false, MQTT),
        scheme("mqtts", 8883, true, MQTT),
        scheme("tcp", 1883, false, MQTT),
        scheme("ssl", 8883, true, MQTT),
        scheme("ws", 80, false, OVER_WEBSOCKET),
        scheme("wss", 443, true, OVER_WEBSOCKET),
        scheme("coap", 5683, false, &[Coap]),
        scheme("http", 80, false, &[Http]),
        scheme("https", 443, true, &[Http]),
        scheme("amqp", 5672, false, &[Amqp]),
        scheme("amqps", 5671, true, &[Amqp]),
        scheme("redis", 6379, false, &[Redis]),
        scheme("rediss", 6379, true, &[Redis]),
    ]
};

fn scheme_of(url: &Url) -> Option<&'static Scheme> {
    SCHEMES.iter().find(|scheme| scheme.name == url.scheme())
}

/// The url's port, or else its scheme's.
pub fn port_of(url: &Url) -> u16 {
    url.port().or(scheme_of(url).map(|scheme| scheme.port)).unwrap_or_default()
}

/// Whether the url asks for TLS.
pub fn is_secure(url: &Url) -> bool {
    scheme_of(url).is_some_and(|scheme| scheme.secure)
}

/// The protocols that a broker, or else a server, at this url serves. The first is the default.
pub(crate) fn served_at(url: &Url, by_broker: bool) -> impl Iterator<Item = Protocol> + Clone {
    let protocols = scheme_of(url).into_iter().flat_map(|scheme| scheme.protocols);
    protocols.copied().filter(move |protocol| protocol.has_broker() == by_broker)
}

/// The schemes of brokers, or else of servers.
pub(crate) fn schemes(of_brokers: bool) -> impl Iterator<Item = &'static str> {
    let fits = move |protocol: &Protocol| protocol.has_broker() == of_brokers;
    SCHEMES.iter().filter(move |scheme| scheme.protocols.iter().any(fits)).map(|scheme| scheme.name)
}

impl Protocol {
    pub const ALL: [Self; 8] = [Mqtt5, Mqtt311, MqttSn, Coap, Http, WebSocket, Amqp, Redis];

    /// Whether devices meet at a broker, rather than one listening for the other.
    pub fn has_broker(self) -> bool {
        !matches!(self, Coap | Http | WebSocket)
    }

    /// The protocol's own url scheme, if it has one with or without TLS.
    pub fn scheme(self, secure: bool) -> Option<&'static str> {
        let fits = |scheme: &&Scheme| scheme.secure == secure && scheme.protocols.contains(&self);
        SCHEMES.iter().find(fits).map(|scheme| scheme.name)
    }

    pub fn highest_qos(self) -> Qos {
        if matches!(self, Mqtt5 | Mqtt311) { Qos::ExactlyOnce } else { Qos::AtLeastOnce }
    }

    /// Whether a group can have this role and interaction over this protocol.
    pub fn plays(self, role: Role, interaction: Interaction) -> bool {
        match role {
            Role::Publisher | Role::Subscriber => matches!(self, Mqtt5 | Mqtt311 | MqttSn | Amqp),
            Role::Writer | Role::Reader | Role::Taker => self == Redis,
            Role::Producer | Role::Consumer => !self.has_broker(),
            Role::Client | Role::Server => {
                !self.has_broker() || (matches!(self, Mqtt5 | Amqp) && interaction.is_answered())
            }
        }
    }

    /// Its roles, in words.
    pub(crate) fn roles(self) -> &'static str {
        match self {
            Mqtt5 | Amqp => "publisher, subscriber, and a sync or async client or server",
            Mqtt311 | MqttSn => "publisher and subscriber",
            Coap | Http | WebSocket => "client, server, producer and consumer",
            Redis => "writer, reader and taker",
        }
    }
}
