//! One connection to the space, without I/O.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::time::Instant;

use super::resp::{self, Value};
use crate::carrier::{Machine, OUTPUT_LIMIT, Outlet};
use crate::{Endpoint, Event, Fault, FaultKind, Identity, Kind, Message, Posted};

const SCRIPT: &str = include_str!("space.lua");
/// How long Redis may owe a reply while sending nothing.
const PATIENCE: Duration = Duration::from_secs(10);

/// Names a device and numbers its writes, across its connections.
pub(crate) struct Ledger {
    device: String,
    written: u64,
    unconfirmed: HashMap<u64, u64>,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            device: format!("{:016x}", fastrand::u64(..)),
            written: 0,
            unconfirmed: HashMap::new(),
        }
    }
}

/// What a reply that Redis owes is for.
enum Owed {
    Greeting,
    Script,
    Write(u64),
    Seek(u64),
    /// No tuple can come for the tag after this reply.
    Cancel(u64),
    Ping,
    Goodbye,
}

struct Seeker {
    verb: &'static str,
    template: Bytes,
    cancelled: bool,
}

pub(crate) struct Session {
    endpoint: Arc<Endpoint>,
    ledger: Arc<Mutex<Ledger>>,
    wiping: bool,
    channel: String,
    script: Bytes,
    outlet: Outlet,
    owed: VecDeque<Owed>,
    seekers: HashMap<u64, Seeker>,
    /// When Redis last spoke, or began to owe a reply.
    quiet_since: Instant,
}

fn out_of_turn() -> Fault {
    Fault::broken("Redis sent a reply that nothing asked for")
}

/// Splits off a number and the space after it.
fn number<T: std::str::FromStr>(text: &mut Bytes) -> Option<T> {
    let digits = text.split_to(text.iter().take(24).position(|&byte| byte == b' ')? + 1);
    str::from_utf8(&digits).ok()?.trim_end().parse().ok()
}

fn tuple(mut text: Bytes, now: Instant) -> Option<Message> {
    let (lifetime, length): (i64, usize) = (number(&mut text)?, number(&mut text)?);
    let topic = (length <= text.len()).then(|| text.split_to(length))?;
    Some(Message::new(topic, text).living(lifetime.try_into().ok(), now))
}

/// An error's first word is its code. The rest may quote a command, and with it a password.
fn error_code(error: &str) -> &str {
    error.split(' ').next().unwrap_or_default()
}

impl Session {
    pub fn new(
        endpoint: Arc<Endpoint>,
        identity: &Identity,
        ledger: Arc<Mutex<Ledger>>,
        wiping: bool,
        now: Instant,
    ) -> Self {
        let mut session = Self {
            endpoint: endpoint.clone(),
            ledger,
            wiping,
            channel: String::new(),
            script: Bytes::new(),
            outlet: Outlet::default(),
            owed: VecDeque::new(),
            seekers: HashMap::new(),
            quiet_since: now,
        };
        session.channel = format!("{}:inbox:{:016x}", session.space(), fastrand::u64(..));
        let mut hello: Vec<&[u8]> = vec![b"HELLO", b"3"];
        if let Some(login) = identity.login_at(&endpoint) {
            let user = if login.username.is_empty() { "default" } else { &login.username };
            hello.extend([b"AUTH", user.as_bytes(), login.password.as_bytes()]);
        }
        session.command(&hello, Owed::Greeting);
        if let Some(database) = endpoint.url.path().strip_prefix('/').filter(|db| !db.is_empty()) {
            session.command(&[b"SELECT", database.as_bytes()], Owed::Greeting);
        }
        session.command(&[b"SUBSCRIBE", session.channel.clone().as_bytes()], Owed::Greeting);
        session.command(&[b"SCRIPT", b"LOAD", SCRIPT.as_bytes()], Owed::Script);
        session
    }

    fn space(&self) -> &str {
        self.endpoint.namespace.as_deref().unwrap_or("ebbtide")
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn command(&mut self, arguments: &[&[u8]], owed: Owed) {
        resp::encode(arguments, &mut self.outlet.bytes);
        self.owed.push_back(owed);
    }

    fn operate(&mut self, operation: &str, arguments: &[&[u8]], owed: Owed) {
        let (script, space) = (self.script.clone(), self.space().to_owned());
        let head = [b"EVALSHA", &script[..], b"0", operation.as_bytes(), space.as_bytes()];
        self.command(&[&head, arguments].concat(), owed);
    }

    fn write(&mut self, message: &Message, lifetime: &str, tag: u64) {
        let mut ledger = self.ledger();
        ledger.written += 1;
        let written = ledger.written;
        let once = self.endpoint.qos.is_reliable().then(|| {
            let sequence = *ledger.unconfirmed.entry(tag).or_insert(written);
            let keep = self.endpoint.session_lifetime.as_millis().clamp(1, u32::MAX.into());
            [ledger.device.clone(), sequence.to_string(), keep.to_string()]
        });
        drop(ledger);
        let mut arguments = vec![&message.topic[..], lifetime.as_bytes(), &message.payload];
        arguments.extend(once.iter().flatten().map(String::as_bytes));
        self.operate("write", &arguments, Owed::Write(tag));
    }

    /// A tuple that was taken just too late is handed over all the same, since nobody else has it.
    fn found(&mut self, tag: u64, text: Bytes, now: Instant) -> Result<(), Fault> {
        let message = tuple(text, now).ok_or_else(out_of_turn)?;
        self.outlet.events.extend(match self.seekers.remove(&tag).ok_or_else(out_of_turn)? {
            Seeker { cancelled: false, .. } => Some(Event::Replied { tag, message }),
            Seeker { verb, .. } => (verb == "take").then_some(Event::Received(message)),
        });
        Ok(())
    }

    fn handle_reply(&mut self, reply: Value, now: Instant) -> Result<(), Fault> {
        match (self.owed.pop_front().ok_or_else(out_of_turn)?, reply) {
            (owed @ (Owed::Write(tag) | Owed::Seek(tag)), Value::Error(error))
                if error_code(&error) != "NOSCRIPT" =>
            {
                match owed {
                    Owed::Write(_) => drop(self.ledger().unconfirmed.remove(&tag)),
                    _ => drop(self.seekers.remove(&tag)),
                }
                let reason = format!("Redis answered {}", error_code(&error));
                self.outlet.events.push_back(Event::Refused { tag, reason });
            }
            (_, Value::Error(error)) => {
                let (kind, hint) = match error_code(&error) {
                    "WRONGPASS" | "NOAUTH" | "NOPERM" => (FaultKind::Unauthorized, ""),
                    "ERR" => (
                        FaultKind::Rejected,
                        "; the space needs Redis 6 or later, with scripts, and a database that exists",
                    ),
                    _ => (FaultKind::Rejected, ""),
                };
                return Err(Fault::new(
                    kind,
                    format!("Redis answered {}{hint}", error_code(&error)),
                ));
            }
            (Owed::Script, Value::Text(digest)) => {
                self.script = digest;
                match self.wiping {
                    true => {
                        let device = self.ledger().device.clone();
                        self.operate("wipe", &[device.as_bytes()], Owed::Goodbye);
                    }
                    false => self.outlet.events.push_back(Event::Connected),
                }
            }
            (Owed::Write(tag), _) => {
                self.ledger().unconfirmed.remove(&tag);
                self.outlet.events.push_back(Event::Confirmed { tag });
            }
            (Owed::Seek(tag), Value::Text(text)) => self.found(tag, text, now)?,
            (Owed::Cancel(tag), _) => {
                if self.seekers.get(&tag).is_some_and(|seeker| seeker.cancelled) {
                    self.seekers.remove(&tag);
                }
            }
            (Owed::Goodbye, _) => self.outlet.events.push_back(Event::Closed),
            (Owed::Script, _) => return Err(out_of_turn()),
            (Owed::Greeting | Owed::Ping | Owed::Seek(_), _) => {}
        }
        Ok(())
    }

    fn withdraw(&mut self, tag: u64, owed: Owed) {
        let Some(Seeker { verb, template, .. }) = self.seekers.get(&tag) else { return };
        let (verb, template, channel) = (verb.as_bytes(), template.clone(), self.channel.clone());
        let (device, tag) = (self.ledger().device.clone(), tag.to_string());
        self.operate(
            "cancel",
            &[&template, verb, device.as_bytes(), tag.as_bytes(), channel.as_bytes()],
            owed,
        );
    }
}

impl Machine for Session {
    fn outlet(&mut self) -> &mut Outlet {
        &mut self.outlet
    }

    fn has_room(&self) -> bool {
        self.outlet.bytes.len() < OUTPUT_LIMIT && self.owed.len() < 1024
    }

    fn send(&mut self, message: &Message, tag: u64, now: Instant) -> Result<Posted, String> {
        if self.owed.is_empty() {
            self.quiet_since = now;
        }
        let millis = message.millis_left(now).map_or("-1".into(), |millis| millis.to_string());
        let verb = match message.kind() {
            Kind::OneWay if message.topic.iter().any(|byte| b"+#".contains(byte)) => {
                return Err("only a template can hold the wildcards + and #".into());
            }
            Kind::OneWay => {
                self.write(message, &millis, tag);
                return Ok(Posted::Unconfirmed);
            }
            _ if self.seekers.contains_key(&tag) => return Err("the tag is still in use".into()),
            Kind::Read => "read",
            Kind::Take => "take",
            Kind::Request | Kind::Open => {
                return Err("a tuple space has only write, read and take".into());
            }
        };
        let (template, channel) = (message.topic.clone(), self.channel.clone());
        let number = tag.to_string();
        let device = self.ledger().device.clone();
        let [millis, device, number, channel] =
            [&millis, &device, &number, &channel].map(|text| text.as_bytes());
        let arguments = [&template[..], millis, device, number, channel];
        self.operate(verb, &arguments, Owed::Seek(tag));
        self.seekers.insert(tag, Seeker { verb, template, cancelled: false });
        Ok(Posted::Unconfirmed)
    }

    fn cancel(&mut self, _: &Message, tag: u64) {
        if self.owed.is_empty() {
            self.quiet_since = Instant::now();
        }
        self.withdraw(tag, Owed::Cancel(tag));
        self.seekers.entry(tag).and_modify(|seeker| seeker.cancelled = true);
    }

    /// The waits end first, so that no tuple is pushed into a closing connection.
    fn leave(&mut self) {
        self.quiet_since = Instant::now();
        for tag in self.seekers.keys().copied().collect::<Vec<_>>() {
            self.withdraw(tag, Owed::Ping);
        }
        self.command(&[b"PING"], Owed::Goodbye);
    }

    fn handle_input(&mut self, input: &mut BytesMut, now: Instant) -> Result<bool, Fault> {
        let Some(value) = resp::decode(input)? else { return Ok(false) };
        self.quiet_since = now;
        match value {
            Value::Push(parts) => match &parts[..] {
                [Value::Text(kind), _, Value::Text(text)] if kind == "message" => {
                    let mut text = text.clone();
                    let tag = number(&mut text).ok_or_else(out_of_turn)?;
                    self.found(tag, text, now)?;
                }
                _ => self.handle_reply(Value::Null, now)?,
            },
            reply => self.handle_reply(reply, now)?,
        }
        Ok(true)
    }

    fn deadline(&self) -> Option<Instant> {
        match (self.owed.is_empty(), self.endpoint.keep_alive) {
            (false, _) => Some(self.quiet_since + PATIENCE),
            (true, 0) => None,
            (true, seconds) => Some(self.quiet_since + Duration::from_secs(seconds.into())),
        }
    }

    fn handle_timeout(&mut self, now: Instant, paused: bool) -> Result<(), Fault> {
        self.quiet_since = now;
        if self.owed.is_empty() {
            self.command(&[b"PING"], Owed::Ping);
        } else if !paused {
            return Err(Fault::broken(format!("Redis sent no reply in {} s", PATIENCE.as_secs())));
        }
        Ok(())
    }
}
