//! Carries a protocol's state machine over a byte stream, for one connection.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use tokio::time::Instant;

use crate::alarm::Alarm;
use crate::redial::Line;
use crate::transport::{Dialing, Transport};
use crate::{Answer, Event, Fault, MAX_MESSAGE, Message, Posted, Ticket, Unsent};

/// Unsent bytes above which nothing more is posted.
pub(crate) const OUTPUT_LIMIT: usize = 64 << 10;

/// What a machine has to say, to its peer and to its owner.
#[derive(Default)]
pub(crate) struct Outlet {
    pub bytes: BytesMut,
    pub events: VecDeque<Event>,
}

/// A [`Line`] without I/O.
pub(crate) trait Machine: Send {
    fn outlet(&mut self) -> &mut Outlet;

    fn has_room(&self) -> bool;

    fn send(&mut self, message: &Message, tag: u64, now: Instant) -> Result<Posted, String>;

    fn cancel(&mut self, message: &Message, tag: u64);

    fn answer(&mut self, _ticket: Ticket, _answer: Answer) -> Result<(), Unsent> {
        Err(Unsent::Gone)
    }

    fn leave(&mut self);

    /// Takes one frame off `input`, and returns false if there is no whole one.
    fn handle_input(&mut self, input: &mut BytesMut, now: Instant) -> Result<bool, Fault>;

    fn deadline(&self) -> Option<Instant>;

    /// While `paused`, nothing is read, so the peer's silence proves nothing.
    fn handle_timeout(&mut self, now: Instant, paused: bool) -> Result<(), Fault>;
}

enum Wire {
    Dialing(Dialing),
    Open(Transport),
}

pub(crate) struct Carrier<M> {
    machine: M,
    wire: Wire,
    input: BytesMut,
    alarm: Alarm,
}

impl<M: Machine + 'static> Carrier<M> {
    pub fn line(machine: M, dialing: Dialing) -> Box<dyn Line> {
        let (input, alarm) = (BytesMut::new(), Alarm::default());
        Box::new(Self { machine, wire: Wire::Dialing(dialing), input, alarm })
    }

    /// Ready whenever anything happened.
    fn poll_wire(&mut self, context: &mut Context, paused: bool) -> Poll<Result<(), Fault>> {
        let transport = match &mut self.wire {
            Wire::Open(transport) => transport,
            Wire::Dialing(dialing) => {
                self.wire = Wire::Open(ready!(dialing.as_mut().poll(context))?);
                return Poll::Ready(Ok(()));
            }
        };
        if self.machine.handle_input(&mut self.input, Instant::now())? {
            return Poll::Ready(Ok(()));
        }
        let output = &mut self.machine.outlet().bytes;
        let _ = transport.poll_send(context, output).map_err(Fault::of_stream)?;
        if !paused && output.len() <= OUTPUT_LIMIT + MAX_MESSAGE {
            match transport.poll_receive(context, &mut self.input).map_err(Fault::of_stream)? {
                Poll::Ready(0) => {
                    return Poll::Ready(Err(Fault::broken("the peer closed the connection")));
                }
                Poll::Ready(_) => return Poll::Ready(Ok(())),
                Poll::Pending => {}
            }
        }
        ready!(self.alarm.poll(context, self.machine.deadline()));
        Poll::Ready(self.machine.handle_timeout(Instant::now(), paused))
    }
}

impl<M: Machine + 'static> Line for Carrier<M> {
    fn has_room(&self) -> bool {
        self.machine.has_room()
    }

    fn send(&mut self, message: &Message, tag: u64) -> Result<Posted, String> {
        self.machine.send(message, tag, Instant::now())
    }

    fn cancel(&mut self, message: &Message, tag: u64) {
        self.machine.cancel(message, tag);
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Unsent> {
        self.machine.answer(ticket, answer)
    }

    fn leave(&mut self) {
        self.machine.leave();
    }

    fn poll(&mut self, context: &mut Context, paused: bool) -> Poll<Event> {
        loop {
            if let Some(event) = self.machine.outlet().events.pop_front() {
                return Poll::Ready(event);
            } else if let Err(fault) = ready!(self.poll_wire(context, paused)) {
                return Poll::Ready(Event::Failed(fault));
            }
        }
    }
}
