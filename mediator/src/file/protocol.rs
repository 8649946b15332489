//! The protocols that a mediator speaks, and what each can carry.

use std::fmt;
use std::str::FromStr;

use ebbtide_spec::read::did_you_mean;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

/// The connector's protocols, and SOAP 1.2 over its HTTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Protocol {
    Mqtt5,
    Mqtt311,
    MqttSn,
    Coap,
    Http,
    WebSocket,
    Amqp,
    Redis,
    Soap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    /// A client talks straight to a server.
    Direct,
    Broker,
    Space,
}

impl Protocol {
    pub const ALL: &[Self] = {
        use Protocol::*;
        &[Mqtt5, Mqtt311, MqttSn, Coap, Http, WebSocket, Amqp, Redis, Soap]
    };

    pub(crate) fn style(self) -> Style {
        match self {
            Self::Coap | Self::Http | Self::WebSocket | Self::Soap => Style::Direct,
            Self::Mqtt5 | Self::Mqtt311 | Self::MqttSn | Self::Amqp => Style::Broker,
            Self::Redis => Style::Space,
        }
    }

    /// The connector's protocol that carries this one.
    pub fn carrier(self) -> ebbtide_spec::Protocol {
        use ebbtide_spec::Protocol as Carrier;
        match self {
            Self::Mqtt5 => Carrier::Mqtt5,
            Self::Mqtt311 => Carrier::Mqtt311,
            Self::MqttSn => Carrier::MqttSn,
            Self::Coap => Carrier::Coap,
            Self::Http | Self::Soap => Carrier::Http,
            Self::WebSocket => Carrier::WebSocket,
            Self::Amqp => Carrier::Amqp,
            Self::Redis => Carrier::Redis,
        }
    }

    /// Whether a request can name where its reply goes.
    pub(crate) fn has_replies(self) -> bool {
        !matches!(self, Self::Mqtt311 | Self::MqttSn | Self::Redis)
    }

    pub(crate) fn has_headers(self) -> bool {
        self.has_replies() && self != Self::Coap
    }

    /// The usual scheme comes first.
    pub(crate) fn schemes(self) -> &'static [&'static str] {
        match self {
            Self::Mqtt5 | Self::Mqtt311 => &["mqtt", "mqtts", "tcp", "ssl", "ws", "wss"],
            Self::MqttSn => &["mqttsn"],
            Self::Coap => &["coap"],
            Self::Http | Self::Soap => &["http", "https"],
            Self::WebSocket => &["ws", "wss"],
            Self::Amqp => &["amqp", "amqps"],
            Self::Redis => &["redis", "rediss"],
        }
    }

    /// A broker's usual place on this machine, or a port that no Thing is likely to have.
    pub(crate) fn loopback(self) -> String {
        let port = match self {
            Self::Mqtt5 | Self::Mqtt311 | Self::MqttSn => 1883,
            Self::Amqp => 5672,
            Self::Redis => 6379,
            Self::Coap => 5783,
            Self::Http => 8780,
            Self::WebSocket => 8781,
            Self::Soap => 8782,
        };
        format!("{}://127.0.0.1:{port}", self.schemes()[0])
    }

    /// Takes a url or a bare host. The errors never quote it, since it may hold a password.
    pub(crate) fn parse_address(self, text: &str) -> Result<Url, String> {
        let (text, example) = (text.trim(), format!("write it like {}", self.loopback()));
        let whole = match text.contains("://") {
            true => text.to_owned(),
            false => format!("{}://{text}", self.schemes()[0]),
        };
        let url = Url::parse(&whole).map_err(|error| format!("{error}; {example}"))?;
        if !self.schemes().contains(&url.scheme()) {
            Err(format!("{self} does not run over `{}`; {example}", url.scheme()))
        } else if url.host_str().is_none_or(str::is_empty) {
            Err(format!("has no host; {example}"))
        } else if url.password().is_some() || !url.username().is_empty() {
            Err("holds a login; give that as `credentials`".into())
        } else {
            Ok(url)
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Takes GIDL's names as well.
impl FromStr for Protocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names: Vec<_> = Self::ALL.iter().map(Self::to_string).collect();
        let word = text.trim().to_lowercase().replace(['-', '_'], "");
        let word = match word.as_str() {
            "mqtt" => "mqtt5",
            "rest" | "https" => "http",
            "dpws" => "soap",
            "websockets" | "ws" => "websocket",
            "semispace" => "redis",
            word => word,
        };
        names.iter().position(|name| name == word).map(|index| Self::ALL[index]).ok_or_else(|| {
            let hint = did_you_mean(word, names.iter().map(String::as_str));
            format!("the protocol `{text}` is not supported; {hint}")
        })
    }
}
