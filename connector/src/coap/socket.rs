//! Puts the client and the server on UDP sockets.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::time::Instant;

use super::client::{Client, Lane};
use super::server::Server;
use crate::alarm::Alarm;
use crate::datagram::{OUTBOX_LIMIT, Port, peer_of};
use crate::redial::{Dialer, GOODBYE, Line, Redial};
use crate::{Answer, Endpoint, Event, Fault, Link, Message, Posted, Ticket, Unsent};

pub(crate) fn link(endpoint: Arc<Endpoint>) -> Box<dyn Link> {
    let qos = endpoint.qos;
    Redial::link(Site(endpoint), qos)
}

struct Site(Arc<Endpoint>);

impl Dialer for Site {
    fn dial(&mut self) -> Box<dyn Line> {
        let client = Client::new(self.0.clone(), fastrand::u64(..), Instant::now());
        let (server, ports, alarm) = (peer_of(&self.0), BTreeMap::new(), Alarm::default());
        Box::new(Lanes { client, server, source: self.0.source, ports, alarm, leaving: false })
    }
}

struct Lanes {
    client: Client,
    server: Result<SocketAddr, Fault>,
    source: Option<IpAddr>,
    ports: BTreeMap<Lane, Port>,
    alarm: Alarm,
    leaving: bool,
}

impl Lanes {
    /// Ready whenever anything happened.
    fn poll_wire(&mut self, context: &mut Context, paused: bool) -> Poll<Result<(), Fault>> {
        let (server, lanes) = (self.server.clone()?, self.client.lanes());
        if !self.ports.contains_key(lanes.end()) {
            let is_first = self.ports.is_empty();
            self.ports.retain(|lane, _| lanes.contains(lane));
            self.ports.insert(*lanes.end(), Port::toward(server, self.source)?);
            // There is no handshake: to have a socket is to be connected.
            self.client.events.extend(is_first.then_some(Event::Connected));
            return Poll::Ready(Ok(()));
        }
        while let Some((lane, datagram)) = self.client.outbox().front()
            && self
                .ports
                .get(lane)
                .is_none_or(|port| port.poll_send(context, server, datagram).is_ready())
        {
            self.client.outbox().pop_front();
        }
        if self.leaving && self.client.is_idle() {
            self.client.events.push_back(Event::Closed);
            return Poll::Ready(Ok(()));
        } else if paused {
            return Poll::Pending;
        }
        for (&lane, port) in self.ports.iter().rev() {
            let is_choked = self.client.outbox().len() >= 4 * OUTBOX_LIMIT;
            let hear = |from: SocketAddr, datagram: &[u8]| {
                if from == server {
                    self.client.handle_datagram(lane, datagram, Instant::now());
                }
            };
            if !is_choked && port.poll_receive(context, hear).is_ready() {
                return Poll::Ready(Ok(()));
            }
        }
        ready!(self.alarm.poll(context, self.client.deadline()));
        self.client.handle_timeout(Instant::now());
        Poll::Ready(Ok(()))
    }
}

impl Line for Lanes {
    fn has_room(&self) -> bool {
        self.client.has_room()
    }

    fn send(&mut self, message: &Message, tag: u64) -> Result<Posted, String> {
        self.client.send(message, tag, Instant::now())
    }

    fn cancel(&mut self, _: &Message, tag: u64) {
        self.client.cancel(tag, Instant::now());
    }

    fn leave(&mut self) {
        self.client.leave(Instant::now());
        self.leaving = true;
    }

    fn poll(&mut self, context: &mut Context, paused: bool) -> Poll<Event> {
        loop {
            if let Some(event) = self.client.events.pop_front() {
                return Poll::Ready(event);
            } else if let Err(fault) = ready!(self.poll_wire(context, paused)) {
                return Poll::Ready(Event::Failed(fault));
            }
        }
    }
}

pub(crate) fn serve(endpoint: &Endpoint, address: SocketAddr) -> Result<Box<dyn Link>, Fault> {
    let (port, address) = Port::listen(address)?;
    let server = Server::new(endpoint, fastrand::u64(..), Instant::now());
    let (phase, alarm) = (Phase::Offline, Alarm::default());
    Ok(Box::new(Serving { server, port, address, phase, alarm, paused: false }))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The socket stays bound, and what comes meanwhile is thrown away.
    Offline,
    Online,
    /// Until the answers already given are acknowledged, or this time.
    Closing(Instant),
}

struct Serving {
    server: Server,
    port: Port,
    address: SocketAddr,
    phase: Phase,
    alarm: Alarm,
    paused: bool,
}

impl Link for Serving {
    fn open(&mut self) {
        self.port.discard();
        self.phase = Phase::Online;
        self.server.events.push_back(Event::Connected);
    }

    fn close(&mut self) {
        self.phase = Phase::Closing(Instant::now() + GOODBYE);
    }

    fn cut(&mut self) {
        self.phase = Phase::Offline;
        self.server.go_offline();
    }

    fn forget(&mut self) -> bool {
        false
    }

    fn can_post(&self) -> bool {
        false
    }

    fn post(&mut self, _: Message, _: u64) -> Result<Posted, String> {
        Err("a server only answers".into())
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Unsent> {
        match self.phase {
            Phase::Offline => Err(Unsent::Gone),
            _ => self.server.answer(ticket, answer, Instant::now()),
        }
    }

    fn pause(&mut self, paused: bool) {
        self.paused = paused;
    }

    fn bound(&self) -> Option<SocketAddr> {
        Some(self.address)
    }

    fn poll_get(&mut self, context: &mut Context) -> Poll<Event> {
        let closing = match self.phase {
            Phase::Offline => return Poll::Pending,
            Phase::Online => None,
            Phase::Closing(deadline) => Some(deadline),
        };
        loop {
            if let Some(event) = self.server.events.pop_front() {
                return Poll::Ready(event);
            }
            while let Some((to, datagram)) = self.server.outbox().front()
                && self.port.poll_send(context, *to, datagram).is_ready()
            {
                self.server.outbox().pop_front();
            }
            let now = Instant::now();
            if closing.is_some_and(|deadline| self.server.is_idle() || now >= deadline) {
                self.cut();
                return Poll::Ready(Event::Closed);
            }
            // Timers come first, or a flood of requests would hold every retransmission up.
            let deadline = self.server.deadline().into_iter().chain(closing).min();
            if self.alarm.poll(context, deadline).is_ready() {
                self.server.handle_timeout(Instant::now());
            } else if self.paused || !self.server.wants_input() {
                return Poll::Pending;
            } else {
                ready!(self.port.poll_receive(context, |from, datagram| {
                    self.server.handle_datagram(from, datagram, closing.is_some(), now);
                }));
            }
        }
    }
}
