//! Whoever sent a message, and how to answer them.

use bytes::Bytes;
use ebbtide_connector::{Answer, Kind, Message, Unsent};

use super::Ports;
use crate::blueprint::Route;
use crate::data::soap;
use crate::file::Protocol;

pub(super) struct Caller<T> {
    port: usize,
    /// `None` if no answer is owed.
    pub ticket: Option<T>,
    /// A client, or a requester behind a broker. Otherwise the ticket is only the broker's.
    pub hears_errors: bool,
    is_soap: bool,
    pub soap_id: Option<String>,
    correlation: Option<Bytes>,
}

impl<T: Copy> Caller<T> {
    pub fn new(route: &Route, port: usize, ticket: Option<T>, message: &Message) -> Self {
        Self {
            port,
            ticket,
            hears_errors: route.listens() || message.kind() == Kind::Request,
            is_soap: route.inlet.protocol == Protocol::Soap,
            soap_id: None,
            correlation: message.details().correlation.clone(),
        }
    }

    /// Leaves the ticket in place, as a stream needs.
    pub fn tell(&self, world: &mut impl Ports<Ticket = T>, answer: Answer) -> Result<(), Unsent> {
        world.answer(self.port, self.ticket.ok_or(Unsent::Gone)?, answer)
    }

    /// A caller who has left will send the message again, or no longer cares.
    fn finish(&mut self, world: &mut impl Ports<Ticket = T>, answer: Answer) {
        let _ = self.tell(world, answer);
        self.ticket = None;
    }

    fn correlated(&self, message: Message) -> Message {
        message.with(|details| details.correlation = self.correlation.clone())
    }

    pub fn accept(&mut self, world: &mut impl Ports<Ticket = T>) {
        let accepted =
            || Answer::Reply(Message::new("", "").with(|details| details.status = Some(202)));
        self.finish(world, if self.is_soap { accepted() } else { Answer::Accept });
    }

    pub fn reply(&mut self, world: &mut impl Ports<Ticket = T>, reply: Message) {
        self.finish(world, Answer::Reply(self.correlated(reply)));
    }

    pub fn refuse(&mut self, world: &mut impl Ports<Ticket = T>, status: u16, reason: &str) {
        if !self.hears_errors && status >= 500 {
            // A broker would take such a refusal as a request to send the message again at once.
            return self.accept(world);
        }
        let (status, message) = if self.is_soap {
            soap::fault(status, reason, self.soap_id.as_deref())
        } else {
            let text = Message::new("", reason.to_owned());
            (
                status,
                text.with(|details| {
                    details.content_type = Some("text/plain; charset=utf-8".into())
                }),
            )
        };
        self.finish(world, Answer::Refuse { status, message: self.correlated(message) });
    }
}
