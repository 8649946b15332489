//! A client's MQTT session, without I/O: packets and the time go in, bytes and events come out.
//!
//! ```text
//! Closed ─open→ Connecting ─CONNACK→ (Subscribing ─SUBACK→) Ready ─leave→ Leaving
//! ```
//!
//! `closed` returns to Closed from anywhere. A reliable session keeps its unconfirmed messages, and
//! sends them again, in order, when it is next Ready.

mod flights;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use ebbtide_spec::Qos;
use tokio::time::Instant;

use super::inbox::Inbox;
use super::packet::{self, Incoming, Limits, Outgoing};
use super::subscriptions::Subscriptions;
use crate::carrier::OUTPUT_LIMIT;
use crate::{
    Answer, Control, Endpoint, Event, Fault, FaultKind, Identity, MAX_MESSAGE, Message, Ticket,
    Unsent,
};

/// How long a broker may owe an answer while saying nothing at all of it.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
/// rumqttd can crash if a client closes right after DISCONNECT, so the broker gets to close first.
const GOODBYE: Duration = Duration::from_secs(1);
const MAX_WINDOW: usize = 1024;
/// MQTT 3.1.1 cannot announce a limit, and Mosquitto drops QoS 2 messages beyond 20 in flight.
const UNANNOUNCED_QOS2_WINDOW: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Closed,
    Connecting,
    /// Connecting with a clean session, only to leave again.
    Wiping,
    Subscribing,
    Ready,
    Leaving,
}

/// A message that the broker has yet to confirm.
#[derive(Debug)]
struct Flight {
    id: u16,
    tag: u64,
    qos: Qos,
    message: Message,
    /// PUBREC came, so PUBREL is what is left to send.
    released: bool,
    /// Its PUBREL went out again on this connection.
    released_again: bool,
}

pub(crate) struct Session {
    pub endpoint: Arc<Endpoint>,
    /// Boxed, since no message reads it.
    pub identity: Box<Identity>,
    phase: Phase,
    limits: Limits,
    /// The broker may hold a session for us.
    offered: bool,
    /// The broker confirmed one.
    established: bool,
    subscriptions: Subscriptions,
    flights: VecDeque<Flight>,
    /// How many flights, from the front, went out on this connection.
    on_wire: usize,
    next_id: u16,
    inbox: Inbox,
    /// Nothing is read, so the broker's silence proves nothing.
    pub paused: bool,
    /// Since when the broker has owed the next step of the handshake, or an acknowledgement.
    waiting_since: Instant,
    last_ping: Instant,
    ping_unanswered: bool,
    pub output: BytesMut,
    pub events: VecDeque<Event>,
}

impl Session {
    pub fn new(endpoint: Arc<Endpoint>, identity: Identity, now: Instant) -> Self {
        Self {
            subscriptions: Subscriptions::new(&identity, endpoint.qos),
            endpoint,
            identity: Box::new(identity),
            phase: Phase::Closed,
            limits: Limits::default(),
            offered: false,
            established: false,
            flights: VecDeque::new(),
            on_wire: 0,
            next_id: 1,
            inbox: Inbox::default(),
            paused: false,
            waiting_since: now,
            last_ping: now,
            ping_unanswered: false,
            output: BytesMut::new(),
            events: VecDeque::new(),
        }
    }

    pub fn open(&mut self, now: Instant) {
        let seconds = self.endpoint.session_lifetime.as_secs().try_into().unwrap_or(u32::MAX);
        let persistent = self.endpoint.qos.is_reliable();
        self.connect(Phase::Connecting, persistent.then_some(seconds), now);
    }

    /// Notes that the CONNECT can now reach the broker.
    pub fn dialed(&mut self) {
        self.offered |= self.endpoint.qos.is_reliable();
    }

    /// Opens only to remove the session, and returns false if there is none.
    pub fn wipe(&mut self, now: Instant) -> bool {
        if self.offered {
            self.connect(Phase::Wiping, None, now);
        }
        self.offered
    }

    fn connect(&mut self, phase: Phase, session_expiry: Option<u32>, now: Instant) {
        (self.phase, self.waiting_since, self.last_ping) = (phase, now, now);
        let connect = Outgoing::Connect {
            client_id: &self.identity.client_id,
            login: self.identity.login_at(&self.endpoint),
            will: self.identity.will.as_deref().filter(|_| phase != Phase::Wiping),
            keep_alive: self.endpoint.keep_alive,
            session_expiry,
        };
        // A packet that cannot be encoded is never answered, and so fails as a timeout.
        let _ = packet::encode(self.endpoint.protocol, connect, None, &mut self.output);
    }

    pub fn leave(&mut self, now: Instant) {
        self.send(Outgoing::Disconnect);
        (self.phase, self.waiting_since) = (Phase::Leaving, now);
    }

    /// Frees the queues that are empty, for the reason given in [`crate::transport`].
    pub fn release_memory(&mut self) {
        if self.events.is_empty() {
            self.events = VecDeque::new();
        }
        if self.flights.is_empty() {
            self.flights = VecDeque::new();
        }
    }

    pub fn is_leaving(&self) -> bool {
        self.phase == Phase::Leaving
    }

    /// The connection is gone, by our doing or through `fault`.
    pub fn closed(&mut self, fault: Option<Fault>) {
        // rumqttd forgets half-done QoS 2 exchanges, and closes on their PUBREL every time.
        if fault.is_some() && self.flights.front().is_some_and(|flight| flight.released_again) {
            self.abandon_released();
        }
        self.flights.iter_mut().for_each(|flight| flight.released_again = false);
        self.subscriptions.disconnected();
        self.inbox.disconnected();
        self.events.retain(|event| *event != Event::Connected);
        self.events.extend(fault.map(Event::Failed));
        (self.phase, self.on_wire, self.ping_unanswered) = (Phase::Closed, 0, false);
        self.output = BytesMut::new();
    }

    pub fn can_post(&self) -> bool {
        self.phase == Phase::Ready
            && self.output.len() < OUTPUT_LIMIT
            && self.flights.len() < self.window()
            && self.has_id()
    }

    fn has_id(&self) -> bool {
        self.flights.front().is_none_or(|oldest| oldest.id != self.next_id)
    }

    fn take_id(&mut self) -> u16 {
        let next = self.next_id.checked_add(1).unwrap_or(1);
        std::mem::replace(&mut self.next_id, next)
    }

    /// False while the owner lags, or the broker reads too little of our output.
    pub fn wants_input(&self) -> bool {
        !self.is_deaf() && self.output.len() <= OUTPUT_LIMIT + MAX_MESSAGE
    }

    fn is_deaf(&self) -> bool {
        self.phase == Phase::Ready && (self.paused || self.inbox.is_full())
    }

    pub fn control(&mut self, tag: u64, control: Control, now: Instant) {
        self.subscriptions.control(tag, control);
        self.subscribe(now);
    }

    pub fn answer(&mut self, ticket: Ticket, answer: &Answer) -> Result<(), Unsent> {
        if !matches!(self.phase, Phase::Ready | Phase::Subscribing) {
            return Err(Unsent::Gone);
        }
        self.inbox.answer(ticket, answer)?;
        while let Some(acknowledgement) = self.inbox.next_due() {
            self.send(acknowledgement);
        }
        Ok(())
    }

    /// When [`Session::handle_timeout`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        let answer = self.waiting_since + PATIENCE;
        match self.phase {
            Phase::Closed => None,
            Phase::Leaving => Some(self.waiting_since + GOODBYE),
            Phase::Ready if !self.is_owed() => self.next_ping(),
            Phase::Ready => Some(self.next_ping().map_or(answer, |ping| ping.min(answer))),
            _ => Some(answer),
        }
    }

    fn is_owed(&self) -> bool {
        self.on_wire > 0 || self.subscriptions.is_waiting()
    }

    fn next_ping(&self) -> Option<Instant> {
        let seconds = self.limits.keep_alive.unwrap_or(self.endpoint.keep_alive);
        (seconds > 0).then(|| self.last_ping + Duration::from_secs(seconds.into()))
    }

    pub fn handle_timeout(&mut self, now: Instant) -> Result<(), Fault> {
        let silent = |kind, what| {
            Err(Fault::new(kind, format!("the broker sent no {what} in {} s", PATIENCE.as_secs())))
        };
        if self.is_deaf() {
            (self.waiting_since, self.ping_unanswered) = (now, false);
        }
        match self.phase {
            _ if self.deadline().is_none_or(|deadline| now < deadline) => Ok(()),
            Phase::Connecting | Phase::Wiping => silent(FaultKind::Unreachable, "CONNACK"),
            Phase::Subscribing => silent(FaultKind::Rejected, "SUBACK"),
            Phase::Leaving | Phase::Closed => Err(Fault::broken("the broker did not close")),
            Phase::Ready if self.is_owed() && now >= self.waiting_since + PATIENCE => {
                silent(FaultKind::Broken, "acknowledgement")
            }
            Phase::Ready if self.ping_unanswered => {
                Err(Fault::broken("the broker sent no PINGRESP"))
            }
            Phase::Ready => {
                self.send(Outgoing::PingReq);
                (self.last_ping, self.ping_unanswered) = (now, true);
                Ok(())
            }
        }
    }

    pub fn handle_packet(&mut self, packet: Incoming, now: Instant) -> Result<(), Fault> {
        // A busy broker's PINGRESP can queue behind its other packets, which prove as much.
        self.ping_unanswered = false;
        match (self.phase, packet) {
            // What goes unacknowledged now is sent again in the next connection.
            (Phase::Leaving | Phase::Closed, _) => {}
            (Phase::Wiping, Incoming::ConnAck { .. }) => {
                (self.offered, self.established) = (false, false);
                self.leave(now);
            }
            (Phase::Connecting, Incoming::ConnAck { session_present, limits }) => {
                self.accepted(session_present, limits, now);
            }
            (Phase::Connecting | Phase::Wiping, _) | (_, Incoming::ConnAck { .. }) => {
                return Err(Fault::broken("the broker sent a packet out of turn"));
            }
            (_, Incoming::SubAck(id, granted)) => {
                self.subscriptions.answered(id, granted, &mut self.events)?;
                self.subscribe(now);
            }
            (_, Incoming::UnsubAck(id)) => {
                self.subscriptions.answered(id, Ok(Qos::ExactlyOnce), &mut self.events)?;
                self.subscribe(now);
            }
            (_, Incoming::Publish(publish)) => {
                let (event, acknowledgement) =
                    self.inbox.receive(publish, self.endpoint.manual_ack, now);
                self.events.extend(event);
                acknowledgement.into_iter().for_each(|packet| self.send(packet));
            }
            (_, Incoming::PubRel(id)) => {
                self.inbox.release(id);
                self.send(Outgoing::PubComp(id));
            }
            (_, Incoming::PubRec { id, refusal: None }) => {
                if let Some(flight) = self.flights.iter_mut().find(|flight| flight.id == id) {
                    (flight.released, self.waiting_since) = (true, now);
                }
                self.send(Outgoing::PubRel(id));
            }
            (_, Incoming::PubAck { id, refusal } | Incoming::PubRec { id, refusal }) => {
                self.land(id, refusal, now);
            }
            (_, Incoming::PubComp { id }) => self.land(id, None, now),
            (_, Incoming::PingResp) => {}
        }
        Ok(())
    }

    fn accepted(&mut self, session_present: bool, limits: Limits, now: Instant) {
        if !session_present {
            if self.established {
                self.events.push_back(Event::SessionNotKept);
            }
            self.subscriptions.forgotten();
            self.inbox.forgotten();
            self.abandon_released();
        }
        (self.established, self.limits) = (self.endpoint.qos.is_reliable(), limits);
        if let Some(most) = limits.maximum_qos.filter(|&most| most < self.endpoint.qos)
            && self.identity.subscription.is_none()
        {
            self.events.push_back(Event::Downgraded { level: most as u8 });
        }
        self.phase = Phase::Subscribing;
        self.subscribe(now);
    }

    /// Brings the broker's subscriptions in line with ours, and is Ready once they first are.
    fn subscribe(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::Ready | Phase::Subscribing) {
            return;
        } else if self.on_wire == 0 {
            self.waiting_since = now;
        }
        while self.has_id()
            && let Some(packet) = self.subscriptions.next_change(self.next_id)
        {
            let _ = packet::encode(self.endpoint.protocol, packet, None, &mut self.output);
            self.take_id();
        }
        if self.phase == Phase::Subscribing && !self.subscriptions.is_waiting() {
            self.become_ready(now);
        }
    }

    fn become_ready(&mut self, now: Instant) {
        (self.phase, self.waiting_since) = (Phase::Ready, now);
        self.events.push_back(Event::Connected);
        self.retransmit(now);
    }

    /// For the packets of a few bytes, which always encode.
    fn send(&mut self, packet: Outgoing) {
        let _ = packet::encode(self.endpoint.protocol, packet, None, &mut self.output);
    }
}
