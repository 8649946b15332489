//! What each protocol needs to know of a group, and which combinations it can do.

use crate::read::Problems;
use crate::{Protocol, Scenario};

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Wire {}

/// Each url scheme, with its default port and whether it means TLS.
const SCHEMES: [(&str, u16, bool); 14] = [
    ("mqtt", 1883, false),
    ("tcp", 1883, false),
    ("mqtts", 8883, true),
    ("ssl", 8883, true),
    ("ws", 80, false),
    ("wss", 443, true),
    ("mqttsn", 1883, false),
    ("coap", 5683, false),
    ("http", 80, false),
    ("https", 443, true),
    ("amqp", 5672, false),
    ("amqps", 5671, true),
    ("redis", 6379, false),
    ("rediss", 6379, true),
];

/// The url's port, or else its scheme's.
pub fn port_of(url: &url::Url) -> u16 {
    let default = || SCHEMES.iter().find(|scheme| scheme.0 == url.scheme()).map(|scheme| scheme.1);
    url.port().or_else(default).unwrap_or_default()
}

/// Whether the url asks for TLS.
pub fn is_secure(url: &url::Url) -> bool {
    SCHEMES.iter().any(|scheme| scheme.0 == url.scheme() && scheme.2)
}

pub(crate) fn resolve(scenario: &mut Scenario, problems: &mut Problems) {
    let files = scenario.file.spec.iter().flat_map(|spec| spec.groups.iter().flatten());
    for (index, file) in files.enumerate() {
        if !matches!(file.wire.protocol, None | Some(Protocol::Mqtt5 | Protocol::Mqtt311)) {
            problems.add(format!("spec.groups[{index}].protocol"), "use mqtt5 or mqtt311");
        }
        if file.topic.as_ref().is_some_and(|topic| topic.starts_with("$share/")) {
            let field = format!("spec.groups[{index}].topic");
            problems.add(field, "shared subscriptions are not supported");
        }
    }
}
