//! Validates groups.

use std::sync::Arc;

use super::unique_name;
use crate::file::{GroupFile, OnOffFile, Quantity};
use crate::periods::{Distribution, OnOff, Periods, Step};
use crate::read::{Problems, did_you_mean};
use crate::topic::Topic;
use crate::units::{parse_duration, parse_size};
use crate::wire::Wire;
use crate::{Broker, Group, HEADER_BYTES, Lifetime, Qos, Role};

const DEFAULT_PAYLOAD: usize = 284;
const MAX_PAYLOAD: usize = 16 << 20;

pub(super) fn resolve_all(
    files: &[GroupFile],
    brokers: &[Broker],
    problems: &mut Problems,
) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    for (index, file) in files.iter().enumerate() {
        let path = format!("spec.groups[{index}]");
        let earlier = groups.iter().map(|group| &group.name);
        let name = unique_name(file.name.as_deref(), earlier, &path, problems);
        groups.push(resolve(file, name, brokers, &mut Fields { path, problems }));
    }
    groups
}

/// The fields of one mapping.
struct Fields<'a> {
    path: String,
    problems: &'a mut Problems,
}

impl Fields<'_> {
    fn refuse(&mut self, key: &str, message: impl Into<String>) {
        self.problems.add(format!("{}.{key}", self.path), message);
    }

    fn parse<T>(
        &mut self,
        key: &str,
        written: &Option<impl ToString>,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        parse(&written.as_ref()?.to_string()).map_err(|message| self.refuse(key, message)).ok()
    }

    fn inner(&mut self, key: &str) -> Fields<'_> {
        Fields { path: format!("{}.{key}", self.path), problems: self.problems }
    }
}

fn resolve(file: &GroupFile, name: String, brokers: &[Broker], fields: &mut Fields) -> Group {
    match file.role {
        Some(Role::Publisher) if file.rate.is_none() => {
            fields.refuse("rate", "is missing; give the messages a second from each device");
        }
        Some(Role::Subscriber) => refuse_sender_fields(file, fields),
        _ => {}
    }
    if file.topic.is_none() {
        fields.refuse("topic", "is missing");
    }
    let role = file.role.unwrap_or(Role::Subscriber);
    let topic = match file.role {
        Some(Role::Publisher) => fields.parse("topic", &file.topic, Topic::name),
        Some(Role::Subscriber) => fields.parse("topic", &file.topic, Topic::filter),
        None => None,
    };
    Group {
        name,
        role,
        count: file.count.unwrap_or(1),
        broker: find_broker(file, brokers, fields),
        protocol: file.wire.protocol.unwrap_or_default(),
        topic: topic.unwrap_or_default(),
        qos: fields.parse("qos", &file.qos, parse_qos).unwrap_or(Qos::AtLeastOnce),
        rate: file.rate.unwrap_or(0.0),
        arrivals: file.arrivals.unwrap_or_default(),
        payload: fields.parse("payload", &file.payload, parse_payload).unwrap_or(DEFAULT_PAYLOAD),
        lifetime: (fields.parse("lifetime", &file.lifetime, parse_lifetime))
            .unwrap_or(Lifetime::Unlimited),
        buffer: file.buffer,
        connectivity: on_off(&file.connectivity, &mut fields.inner("connectivity")),
        network: on_off(&file.network, &mut fields.inner("network")),
        service: file.service.unwrap_or_default(),
        agents: file.agents,
        wire: Wire::default(),
    }
}

fn refuse_sender_fields(file: &GroupFile, fields: &mut Fields) {
    let given = [
        ("rate", file.rate.is_some()),
        ("arrivals", file.arrivals.is_some()),
        ("payload", file.payload.is_some()),
        ("lifetime", file.lifetime.is_some()),
    ];
    for (key, _) in given.into_iter().filter(|(_, given)| *given) {
        fields.refuse(key, "has no effect on a subscriber; set it on the publisher");
    }
}

fn find_broker(file: &GroupFile, brokers: &[Broker], fields: &mut Fields) -> usize {
    let names = || brokers.iter().map(|broker| broker.name.as_str());
    if file.broker.is_none() && brokers.len() > 1 {
        fields.refuse("broker", format!("is missing; {}", did_you_mean("", names())));
    }
    let find = |name: &str| {
        let unknown = || format!("no broker is named `{name}`; {}", did_you_mean(name, names()));
        names().position(|known| known == name).ok_or_else(unknown)
    };
    fields.parse("broker", &file.broker, find).unwrap_or(0)
}

fn parse_qos(text: &str) -> Result<Qos, String> {
    match text.trim().to_lowercase().as_str() {
        "0" | "unreliable" => Ok(Qos::AtMostOnce),
        "1" | "reliable" => Ok(Qos::AtLeastOnce),
        "2" => Ok(Qos::ExactlyOnce),
        _ => {
            let hint = did_you_mean(text, ["reliable", "unreliable", "0", "1", "2"]);
            Err(format!("`{text}` is not a QoS mode; {hint}"))
        }
    }
}

fn parse_payload(text: &str) -> Result<usize, String> {
    match usize::try_from(parse_size(text)?) {
        Ok(bytes @ HEADER_BYTES..=MAX_PAYLOAD) => Ok(bytes),
        _ => Err(format!("must be from {HEADER_BYTES} bytes, which the header takes, to 16MiB")),
    }
}

fn parse_lifetime(text: &str) -> Result<Lifetime, String> {
    if text.trim().eq_ignore_ascii_case("unlimited") {
        return Ok(Lifetime::Unlimited);
    }
    Ok(match parse_duration(text)? {
        0.0 => Lifetime::Zero,
        seconds => Lifetime::Seconds(seconds),
    })
}

fn on_off(file: &Option<OnOffFile>, fields: &mut Fields) -> Option<Arc<OnOff>> {
    let file = file.as_ref()?;
    let periods = match &file.script {
        Some(script) => {
            if file.online.is_some() || file.offline.is_some() {
                fields.refuse("script", "replaces `online` and `offline`; remove those");
            }
            let steps: Vec<_> = (script.iter().enumerate())
                .filter_map(|(n, step)| {
                    fields.parse(&format!("script[{n}]"), &Some(step), Step::parse)
                })
                .collect();
            steps.first()?;
            Periods::Script { steps, repeat: file.repeat.unwrap_or(true) }
        }
        None if fields.problems.concern(&format!("{}.script", fields.path)) => return None,
        None => {
            if file.repeat.is_some() {
                fields.refuse("repeat", "applies only to a script");
            }
            let mut distribution = |key, written: &Option<Quantity>| {
                if written.is_none() {
                    fields.refuse(key, "is missing; give `online` and `offline`, or a `script`");
                }
                fields.parse(key, written, Distribution::parse)
            };
            let online = distribution("online", &file.online);
            let offline = distribution("offline", &file.offline);
            Periods::Random { online: online?, offline: offline? }
        }
    };
    Some(Arc::new(OnOff::new(periods, file.shared.unwrap_or(false))))
}
