//! Puts the client on a UDP socket.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use tokio::time::Instant;

use super::client::{Client, Names};
use super::packet::Packet;
use crate::alarm::Alarm;
use crate::datagram::{OUTBOX_LIMIT, Port, peer_of};
use crate::redial::{Dialer, Line, Redial};
use crate::{Answer, Endpoint, Event, Fault, Identity, Link, Message, Posted, Ticket, Unsent};

pub(crate) fn link(endpoint: Arc<Endpoint>, identity: Identity) -> Box<dyn Link> {
    let (qos, identity) = (endpoint.qos, Arc::new(identity));
    Redial::link(Site { endpoint, identity, names: None }, qos)
}

struct Site {
    endpoint: Arc<Endpoint>,
    identity: Arc<Identity>,
    /// Kept while the gateway may hold a session.
    names: Option<Arc<Mutex<Names>>>,
}

impl Site {
    fn line(&self, names: Arc<Mutex<Names>>, wiping: bool) -> Box<dyn Line> {
        let (endpoint, identity) = (self.endpoint.clone(), self.identity.clone());
        let wire = peer_of(&endpoint)
            .and_then(|gateway| Ok((Port::toward(gateway, endpoint.source)?, gateway)));
        let client = Client::new(endpoint, identity, names, wiping, Instant::now());
        Box::new(Socket { client, wire, alarm: Alarm::default() })
    }
}

impl Dialer for Site {
    fn dial(&mut self) -> Box<dyn Line> {
        let names = match self.endpoint.qos.is_reliable() {
            true => self.names.get_or_insert_default().clone(),
            false => Arc::default(),
        };
        self.line(names, false)
    }

    fn wipe(&mut self) -> Option<Box<dyn Line>> {
        self.names.take().map(|names| self.line(names, true))
    }
}

struct Socket {
    client: Client,
    wire: Result<(Port, SocketAddr), Fault>,
    alarm: Alarm,
}

impl Socket {
    /// Ready whenever anything happened.
    fn poll_wire(&mut self, context: &mut Context, paused: bool) -> Poll<Result<(), Fault>> {
        let (port, gateway) = self.wire.as_ref().map_err(Fault::clone)?;
        while let Some(packet) = self.client.outbox().front()
            && port.poll_send(context, *gateway, &packet.encode()).is_ready()
        {
            self.client.outbox().pop_front();
        }
        let mut heard = None;
        let hear =
            |from, datagram: &[u8]| heard = Packet::decode(datagram).filter(|_| from == *gateway);
        let listens = !paused && self.client.outbox().len() < 2 * OUTBOX_LIMIT;
        if listens && port.poll_receive(context, hear).is_ready() {
            return Poll::Ready(
                heard.map_or(Ok(()), |packet| self.client.handle_packet(packet, Instant::now())),
            );
        }
        ready!(self.alarm.poll(context, self.client.deadline()));
        Poll::Ready(self.client.handle_timeout(Instant::now(), paused))
    }
}

impl Line for Socket {
    fn has_room(&self) -> bool {
        self.client.has_room()
    }

    fn send(&mut self, message: &Message, tag: u64) -> Result<Posted, String> {
        self.client.send(message, tag, Instant::now())
    }

    fn cancel(&mut self, message: &Message, _: u64) {
        self.client.unsubscribe(message.topic.clone(), Instant::now());
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Unsent> {
        self.client.answer(ticket, &answer)
    }

    fn leave(&mut self) {
        self.client.leave(Instant::now());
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
