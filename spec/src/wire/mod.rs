//! What each protocol needs to know of a group, and which combinations it can do.

pub(crate) mod access;
mod body;
mod choice;
mod options;
mod protocols;
mod secrets;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use body::{Body, Values, find_header};
pub(crate) use protocols::served_at;
pub use protocols::{is_secure, port_of};
pub use secrets::{Need, Pem, Secrets, Source, Vault, needs};
use url::Url;

use crate::file::{BrokerFile, TlsFile, WireFile};
use crate::read::Problems;
use crate::topic::Topic;
use crate::{Group, Protocol, Scenario};

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Wire {
    /// Whether the group stands for the user's own server, at `url`. No agent plays it.
    pub external: bool,
    pub url: Option<Url>,
    /// Whether the group's emulated devices listen for their peers.
    pub listens: bool,
    /// The further addresses of the group's broker.
    pub endpoints: Vec<Url>,
    /// The AMQP exchange, if it is not the default.
    pub exchange: Option<String>,
    pub client_id: Option<Topic>,
    pub keep_alive: Duration,
    pub retain: bool,
    pub will: Option<Will>,
    /// In scenario seconds.
    pub ack_timeout: f64,
    pub max_retransmit: u8,
    pub window: Option<u16>,
    /// In capitals.
    pub method: Option<String>,
    /// Whether the group, when it listens, does so with TLS.
    pub serves_tls: bool,
    /// The broker's settings, with the group's laid over them.
    tls: TlsFile,
    written: WireFile,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Will {
    pub topic: Topic,
    pub message: String,
    pub retain: bool,
}

pub(crate) fn resolve(scenario: &mut Scenario, problems: &mut Problems) {
    let spec = scenario.file.spec.clone().unwrap_or_default();
    let (brokers, groups) = (spec.brokers.unwrap_or_default(), spec.groups.unwrap_or_default());
    choice::choose(scenario, &groups, problems);
    for (index, file) in groups.iter().enumerate() {
        let path = format!("spec.groups[{index}]");
        // Options mean little until the role and the protocol are sound.
        if ["role", "protocol", "broker"]
            .iter()
            .any(|key| problems.concern(&format!("{path}.{key}")))
        {
            continue;
        }
        let group = &scenario.groups[index];
        let unused = BrokerFile::default();
        let broker = brokers.get(group.broker).filter(|_| group.protocol.has_broker());
        let wire = options::resolve(scenario, index, file, broker.unwrap_or(&unused), problems);
        scenario.groups[index].wire = wire;
    }
    options::compare(scenario, problems);
}

impl Group {
    /// The scheme of the urls at which the group's devices listen.
    pub fn scheme(&self) -> &'static str {
        self.protocol.scheme(self.wire.serves_tls).unwrap_or_default()
    }
}

impl Scenario {
    /// Names the first group that the model can predict, but that has no real broker to run on.
    pub fn lacks_broker(&self) -> Option<String> {
        let is_embedded = |broker: usize| self.brokers[broker].url.is_none();
        let mut groups = self.groups.iter().filter(|group| is_embedded(group.broker));
        let group =
            groups.find(|group| matches!(group.protocol, Protocol::Amqp | Protocol::Redis))?;
        let (name, protocol) = (&group.name, group.protocol);
        Some(format!(
            "`{name}` speaks {protocol}, but the embedded broker speaks only MQTT; give its broker \
             a url such as {protocol}://127.0.0.1"
        ))
    }
}
