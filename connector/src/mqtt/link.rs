//! Carries a session over a byte stream.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use tokio::time::Instant;

use super::packet;
use super::session::Session;
use crate::alarm::Alarm;
use crate::transport::{Dialing, Transport, dial};
use crate::{
    Answer, Control, Endpoint, Event, Fault, Identity, Link, Message, Posted, Ticket, Unsent,
};

enum Wire {
    Closed,
    Dialing(Dialing),
    Open(Transport),
}

struct MqttLink {
    session: Session,
    wire: Wire,
    input: BytesMut,
    timer: Alarm,
    /// All output was written, and the waker waits for input.
    is_settled: bool,
}

pub(crate) fn link(endpoint: Arc<Endpoint>, identity: Identity) -> Box<dyn Link> {
    Box::new(MqttLink {
        session: Session::new(endpoint, identity, Instant::now()),
        wire: Wire::Closed,
        input: BytesMut::new(),
        timer: Alarm::default(),
        is_settled: false,
    })
}

impl MqttLink {
    fn hang_up(&mut self, fault: Option<Fault>) {
        (self.wire, self.input, self.is_settled) = (Wire::Closed, BytesMut::new(), false);
        self.session.closed(fault);
    }

    /// Ready whenever anything happened. Input is used up before output is written, so that one
    /// write carries the answers to a whole burst.
    fn poll_wire(&mut self, context: &mut Context, woken: bool) -> Poll<Result<(), Fault>> {
        let is_quiet = std::mem::take(&mut self.is_settled) && !woken;
        if let Wire::Dialing(dialing) = &mut self.wire {
            self.wire = Wire::Open(ready!(dialing.as_mut().poll(context))?);
            self.session.dialed();
        }
        let Wire::Open(transport) = &mut self.wire else { return Poll::Pending };
        if let Some(packet) = packet::decode(self.session.endpoint.protocol, &mut self.input)? {
            return Poll::Ready(self.session.handle_packet(packet, Instant::now()));
        }
        let output = &mut self.session.output;
        if is_quiet {
            transport.try_send(output).map_err(Fault::of_stream)?;
        }
        let sent = transport.poll_send(context, output).map_err(Fault::of_stream)?;
        if !self.session.wants_input() {
            return Poll::Pending;
        }
        let read =
            if is_quiet { Poll::Pending } else { transport.poll_receive(context, &mut self.input) };
        self.is_settled = sent.is_ready() && read.is_pending();
        Poll::Ready(match ready!(read) {
            Ok(0) => Err(Fault::broken("the broker closed the connection")),
            read => read.map(drop).map_err(Fault::of_stream),
        })
    }

    fn poll_timer(&mut self, context: &mut Context) -> Poll<Result<(), Fault>> {
        ready!(self.timer.poll(context, self.session.deadline()));
        Poll::Ready(self.session.handle_timeout(Instant::now()))
    }

    fn poll_event(&mut self, context: &mut Context, woken: bool) -> Poll<Event> {
        let had_room = self.can_post();
        loop {
            if let Some(event) = self.session.events.pop_front() {
                return Poll::Ready(event);
            }
            let progress = match self.poll_wire(context, woken) {
                Poll::Pending => self.poll_timer(context),
                ready => ready,
            };
            match progress {
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(_)) if self.session.is_leaving() => {
                    self.hang_up(None);
                    self.session.events.push_back(Event::Closed);
                }
                Poll::Ready(Err(fault)) => self.hang_up(Some(fault)),
                Poll::Pending => {
                    self.session.release_memory();
                    if !had_room && self.can_post() {
                        context.waker().wake_by_ref();
                    }
                    return Poll::Pending;
                }
            }
        }
    }
}

impl Link for MqttLink {
    fn open(&mut self) {
        self.session.open(Instant::now());
        self.wire = Wire::Dialing(dial(&self.session.endpoint, &self.session.identity));
    }

    fn close(&mut self) {
        self.session.leave(Instant::now());
    }

    fn cut(&mut self) {
        self.hang_up(None);
        self.session.events.retain(|event| !matches!(event, Event::Failed(_) | Event::Closed));
    }

    fn forget(&mut self) -> bool {
        let needed = self.session.wipe(Instant::now());
        if needed {
            self.wire = Wire::Dialing(dial(&self.session.endpoint, &self.session.identity));
        }
        needed
    }

    fn can_post(&self) -> bool {
        self.session.can_post()
    }

    fn post(&mut self, message: Message, tag: u64) -> Result<Posted, String> {
        self.session.post(message, tag, Instant::now())
    }

    fn control(&mut self, tag: u64, control: Control) {
        self.session.control(tag, control, Instant::now());
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Unsent> {
        self.session.answer(ticket, &answer)
    }

    fn pause(&mut self, paused: bool) {
        self.session.paused = paused;
    }

    fn poll_get(&mut self, context: &mut Context) -> Poll<Event> {
        self.poll_event(context, true)
    }

    fn poll_posted(&mut self, context: &mut Context) -> Poll<Event> {
        self.poll_event(context, false)
    }
}
