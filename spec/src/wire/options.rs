//! Validates a group's protocol options.

use std::time::Duration;

use super::access::{check_credentials, check_tls, parse_endpoint};
use super::choice::list;
use super::{Body, Will, Wire, is_secure};
use crate::file::{BodyFile, BrokerFile, GroupFile, TlsFile, WireFile};
use crate::read::{Problems, did_you_mean};
use crate::topic::Topic;
use crate::units::parse_duration;
use crate::{Group, Interaction, Protocol, Role, Scenario};

use Protocol::{Amqp, Coap, Http, Mqtt5, Mqtt311, MqttSn, Redis, WebSocket};

/// What is left of a UDP datagram for the payload.
pub(super) const MAX_MQTT_SN_PAYLOAD: usize = 65_498;
/// Each has files of its own, which are all held in memory.
const MAX_PERSONAL_DEVICES: u32 = 100_000;
const METHODS: [&str; 6] = ["GET", "POST", "PUT", "DELETE", "PATCH", "FETCH"];

struct Fields<'a> {
    path: String,
    problems: &'a mut Problems,
}

impl Fields<'_> {
    fn refuse(&mut self, key: &str, message: impl Into<String>) {
        self.problems.add(format!("{}.{key}", self.path), message);
    }

    fn take<T>(&mut self, key: &str, parsed: Option<Result<T, String>>) -> Option<T> {
        parsed?.map_err(|message| self.refuse(key, message)).ok()
    }
}

pub(super) fn resolve(
    scenario: &Scenario,
    index: usize,
    file: &GroupFile,
    broker: &BrokerFile,
    problems: &mut Problems,
) -> Wire {
    let (group, wire) = (&scenario.groups[index], &file.wire);
    let fields = &mut Fields { path: format!("spec.groups[{index}]"), problems };
    refuse_unused(group, file, fields);
    check_access(scenario, group, wire, fields);
    check_headers(wire, fields);
    fields.take("body", wire.body.as_ref().map(|body| check_body(scenario, index, file, body)));
    if group.protocol == MqttSn && group.payload > MAX_MQTT_SN_PAYLOAD {
        fields.refuse("payload", format!("mqttsn carries at most {MAX_MQTT_SN_PAYLOAD} bytes"));
    }
    let will = wire.will.as_ref().and_then(|will| {
        let topic = fields.take("will.topic", will.topic.as_deref().map(Topic::name))?;
        let message = will.message.clone().unwrap_or_default();
        if message.len() > MAX_MQTT_SN_PAYLOAD {
            fields.refuse("will.message", format!("must be at most {MAX_MQTT_SN_PAYLOAD} bytes"));
        }
        Some(Will { topic, message, retain: will.retain.unwrap_or(false) })
    });
    let keep_alive = wire.keep_alive.as_ref().map(|text| parse_keep_alive(&text.to_string()));
    let ack_timeout = wire.ack_timeout.as_ref().map(|text| parse_ack_timeout(&text.to_string()));
    let client_id = wire.client_id.as_deref().map(|text| parse_client_id(text, group));
    let url = scenario.brokers[group.broker].url.as_ref();
    let endpoints = broker.endpoints.iter().flatten();
    let tls = overlay(broker.tls.clone().unwrap_or_default(), wire.tls.clone().unwrap_or_default());
    let external = group.wire.url.is_some();
    let listens = !external && calls(scenario).any(|(_, called)| called == index);
    Wire {
        external,
        listens,
        url: group.wire.url.clone(),
        endpoints: endpoints.filter_map(|address| parse_endpoint(url?, address).ok()).collect(),
        exchange: broker.exchange.clone(),
        client_id: fields.take("clientId", client_id),
        keep_alive: fields.take("keepAlive", keep_alive).unwrap_or(Duration::from_secs(60)),
        retain: wire.retain.unwrap_or(false),
        will,
        ack_timeout: fields.take("ackTimeout", ack_timeout).unwrap_or(2.0),
        max_retransmit: wire.max_retransmit.unwrap_or(4) as u8,
        window: wire.window.map(|window| window as u16),
        method: fields.take("method", wire.method.as_deref().map(parse_method)),
        serves_tls: listens && tls.has_certificate(),
        tls,
        written: wire.clone(),
    }
}

/// A stream's consumer calls its producer, and otherwise the sender calls the receiver.
fn calls(scenario: &Scenario) -> impl Iterator<Item = (usize, usize)> {
    let direct = scenario.legs.iter().filter(|leg| !scenario.groups[leg.to].protocol.has_broker());
    direct.map(|leg| match scenario.groups[leg.to].interaction {
        Interaction::Stream => (leg.to, leg.from),
        _ => (leg.from, leg.to),
    })
}

fn overlay(broker: TlsFile, group: TlsFile) -> TlsFile {
    let trust = if group.ca_file.is_some() || group.ca_secret.is_some() { &group } else { &broker };
    let (ca_file, ca_secret) = (trust.ca_file.clone(), trust.ca_secret.clone());
    let server_name = group.server_name.clone().or(broker.server_name.clone());
    TlsFile {
        ca_file,
        ca_secret,
        server_name,
        ..if group.has_certificate() { group } else { broker }
    }
}

fn refuse_unused(group: &Group, file: &GroupFile, fields: &mut Fields) {
    const MQTT: &[Protocol] = &[Mqtt5, Mqtt311, MqttSn];
    const OVER_TCP: &[Protocol] = &[Mqtt5, Mqtt311, Http, WebSocket, Amqp, Redis];
    const WITH_HEADERS: &[Protocol] = &[Mqtt5, Http, Amqp];
    let (wire, role) = (&file.wire, group.role);
    // After another problem, a server may not have learnt that its clients want replies.
    let may_reply = group.interaction.is_answered() || fields.problems.concern("spec.groups");
    let writes = group.originates() || (role == Role::Server && may_reply);
    let calls = matches!(role, Role::Client | Role::Producer) && group.mediator.is_none();
    let options: [(_, _, &[Protocol], _); 14] = [
        ("clientId", wire.client_id.is_some(), &[Mqtt5, Mqtt311, MqttSn, Amqp], true),
        (
            "credentials",
            wire.credentials.is_some(),
            OVER_TCP,
            group.protocol.has_broker() || role != Role::Server,
        ),
        ("tls", wire.tls.is_some(), OVER_TCP, true),
        (
            "keepAlive",
            wire.keep_alive.is_some(),
            &[Mqtt5, Mqtt311, MqttSn, WebSocket, Amqp, Redis],
            true,
        ),
        ("retain", wire.retain.is_some(), MQTT, role == Role::Publisher),
        ("will", wire.will.is_some(), MQTT, true),
        ("method", wire.method.is_some(), &[Http, Coap], calls),
        ("headers", wire.headers.is_some(), WITH_HEADERS, writes),
        ("headersEnv", wire.headers_env.is_some(), WITH_HEADERS, writes),
        ("contentType", wire.content_type.is_some(), &[Mqtt5, Coap, Http, WebSocket, Amqp], writes),
        ("body", wire.body.is_some(), &Protocol::ALL, writes),
        ("ackTimeout", wire.ack_timeout.is_some(), &[MqttSn, Coap], true),
        ("maxRetransmit", wire.max_retransmit.is_some(), &[MqttSn, Coap], true),
        ("window", wire.window.is_some(), &[Coap, Http], true),
    ];
    let own_server = "has no effect on your own server";
    for (key, _, protocols, fits_role) in options.into_iter().filter(|option| option.1) {
        if group.wire.url.is_some() {
            fields.refuse(key, format!("{own_server}; set it on its clients"));
        } else if !protocols.contains(&group.protocol) {
            let others = list(|other| protocols.contains(&other));
            fields
                .refuse(key, format!("has no effect over {}; it is for: {others}", group.protocol));
        } else if !fits_role {
            fields.refuse(key, format!("has no effect on this {role}; set it on the sender"));
        }
    }
    let emulated = [
        ("count", group.count > 1),
        ("connectivity", file.connectivity.is_some()),
        ("network", file.network.is_some()),
        ("payload", file.payload.is_some()),
        ("agents", file.agents.is_some()),
    ];
    for (key, _) in emulated.into_iter().filter(|&(_, given)| given && group.wire.url.is_some()) {
        fields.refuse(key, format!("{own_server}; remove it, or the `url`"));
    }
}

fn check_access(scenario: &Scenario, group: &Group, wire: &WireFile, fields: &mut Fields) {
    let url = &scenario.brokers[group.broker].url;
    let mut personal = Vec::new();
    if let Some(credentials) = &wire.credentials {
        let checked = match url.is_none() && group.protocol.has_broker() {
            true => Err("the embedded broker takes no credentials; give a url".into()),
            false => check_credentials(credentials, group.protocol),
        };
        fields.take("credentials", Some(checked));
        let texts = [
            &credentials.username,
            &credentials.password_env,
            &credentials.password_file,
            &credentials.secret,
        ];
        personal.extend(texts.map(|text| ("credentials", text)));
    }
    if let Some(tls) = &wire.tls {
        let checked = match group.protocol.has_broker() && !url.as_ref().is_some_and(is_secure) {
            true => Err("the broker's url has no TLS; use a scheme such as mqtts".into()),
            false => check_tls(tls),
        };
        fields.take("tls", Some(checked));
        personal.extend([&tls.cert_file, &tls.key_file, &tls.secret].map(|text| ("tls", text)));
    }
    let is_personal =
        |(_, text): &(_, &Option<String>)| text.as_ref().is_some_and(|t| t.contains("{i}"));
    if let Some((key, _)) =
        personal.into_iter().find(is_personal).filter(|_| group.count > MAX_PERSONAL_DEVICES)
    {
        fields.refuse(
            key,
            format!("can differ by device for at most {MAX_PERSONAL_DEVICES} devices"),
        );
    }
}

fn check_headers(wire: &WireFile, fields: &mut Fields) {
    let is_token = |name: &str| {
        let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        (1..=128).contains(&name.len()) && name.bytes().all(fits)
    };
    for (key, headers) in [("headers", &wire.headers), ("headersEnv", &wire.headers_env)] {
        for (name, value) in headers.iter().flatten() {
            let lower = name.to_lowercase();
            let is_secret =
                ["authorization", "cookie", "api-key", "apikey", "token", "secret", "password"];
            if !is_token(name) || value.len() > 8192 || value.contains(char::is_control) {
                fields.refuse(key, "a name is letters, digits and - _ . only, and a value one line of up to 8192 bytes");
            } else if key == "headers" && is_secret.iter().any(|word| lower.ends_with(word)) {
                fields.refuse(
                    key,
                    format!("`{name}` would be stored with the results; use `headersEnv`"),
                );
            } else if ["content-type", "content-length", "host", "connection"]
                .contains(&lower.as_str())
            {
                fields.refuse(
                    key,
                    format!("`{name}` follows from `contentType`, the body or the url"),
                );
            }
        }
    }
    let is_sound =
        |text: &String| (1..=255).contains(&text.len()) && !text.contains(char::is_control);
    if !wire.content_type.iter().all(is_sound) {
        fields.refuse("contentType", "must be 1 to 255 bytes of text on one line");
    }
}

/// A file is checked in the same way once it has been loaded.
fn check_body(
    scenario: &Scenario,
    index: usize,
    file: &GroupFile,
    body: &BodyFile,
) -> Result<(), String> {
    match (&body.template, &body.file) {
        (Some(template), None) => {
            Body::checked(template.as_bytes(), scenario, index, file).map(drop)
        }
        (None, Some(_)) => Ok(()),
        _ => Err("give a `template` or a `file`".into()),
    }
}

fn parse_keep_alive(text: &str) -> Result<Duration, String> {
    match parse_duration(text)? {
        seconds @ ..=65_535.0 if seconds.fract() == 0.0 => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("must be whole seconds, from 0 to 65535".into()),
    }
}

fn parse_ack_timeout(text: &str) -> Result<f64, String> {
    let seconds = Some(parse_duration(text)?).filter(|seconds| (0.001..=3600.0).contains(seconds));
    seconds.ok_or_else(|| "must be from 1ms to 1h".into())
}

fn parse_method(text: &str) -> Result<String, String> {
    let method =
        Some(text.trim().to_uppercase()).filter(|method| METHODS.contains(&method.as_str()));
    method.ok_or_else(|| format!("`{text}` is not known; {}", did_you_mean(text, METHODS)))
}

fn parse_client_id(text: &str, group: &Group) -> Result<Topic, String> {
    let most = if group.protocol == MqttSn { 23 } else { 200 };
    let id = Topic::name(text)
        .map_err(|_| "must be text without + # or $, in which {i} is the index")?;
    if group.count > 1 && !text.contains("{i}") {
        Err("needs {i}, or the devices would take over each other's sessions".into())
    } else if id.for_device(group.count - 1).len() > most {
        Err(format!("must come to at most {most} bytes over {}", group.protocol))
    } else {
        Ok(id)
    }
}

/// Holds groups to each other.
pub(super) fn compare(scenario: &Scenario, problems: &mut Problems) {
    let groups = &scenario.groups;
    for (index, group) in groups.iter().enumerate() {
        let Some(id) = &group.wire.client_id else { continue };
        let collides = |other: &&Group| {
            let theirs = other.wire.client_id.as_ref().filter(|_| other.broker == group.broker);
            theirs.is_some_and(|theirs| {
                !theirs.audience(&id.for_device(0), other.count).is_empty()
                    || !id.audience(&theirs.for_device(0), group.count).is_empty()
            })
        };
        if let Some(other) = groups[..index].iter().find(collides) {
            let message = format!("gives a device the id of one in `{}`", other.name);
            problems.add(format!("spec.groups[{index}].clientId"), message);
        }
    }
    for (caller, called) in calls(scenario) {
        let (wire, name) = (&groups[called].wire, &groups[called].name);
        let secure = wire.url.as_ref().map_or(wire.serves_tls, is_secure);
        if wire.written.tls.is_some() && !secure {
            problems
                .add(format!("spec.groups[{called}].tls"), "needs a certificate to listen with");
        } else if groups[caller].wire.written.tls.is_some() && !secure {
            problems
                .add(format!("spec.groups[{caller}].tls"), format!("`{name}` does not use TLS"));
        }
    }
}
