//! Carries a session over a byte stream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use tokio::time::{Instant, Sleep, sleep_until};

use super::packet;
use super::session::Session;
use crate::transport::{Dialing, Transport, dial};
use crate::{Endpoint, Event, Fault, Identity, Link, Message, Posted};

enum Wire {
    Closed,
    Dialing(Dialing),
    Open(Transport),
}

pub(crate) struct MqttLink {
    session: Session,
    wire: Wire,
    input: BytesMut,
    timer: Pin<Box<Sleep>>,
}

impl MqttLink {
    pub fn new(endpoint: Arc<Endpoint>, identity: Identity) -> Self {
        let now = Instant::now();
        let session = Session::new(endpoint, identity, now);
        Self {
            session,
            wire: Wire::Closed,
            input: BytesMut::new(),
            timer: Box::pin(sleep_until(now)),
        }
    }

    fn hang_up(&mut self, fault: Option<Fault>) {
        (self.wire, self.input) = (Wire::Closed, BytesMut::new());
        self.session.closed(fault);
    }

    /// Ready whenever anything happened. Input is used up before output is written, so that one
    /// write carries the answers to a whole burst.
    fn poll_wire(&mut self, context: &mut Context) -> Poll<Result<(), Fault>> {
        if let Wire::Dialing(dialing) = &mut self.wire {
            self.wire = Wire::Open(ready!(dialing.as_mut().poll(context))?);
            self.session.dialed();
        }
        let Wire::Open(transport) = &mut self.wire else { return Poll::Pending };
        if let Some(packet) = packet::decode(self.session.endpoint.protocol, &mut self.input)? {
            return Poll::Ready(self.session.handle_packet(packet, Instant::now()));
        }
        let _ = transport.poll_send(context, &mut self.session.output).map_err(Fault::broken)?;
        if self.session.is_choked() {
            return Poll::Pending;
        }
        Poll::Ready(match ready!(transport.poll_receive(context, &mut self.input)) {
            Ok(0) => Err(Fault::broken("the broker closed the connection")),
            read => read.map(drop).map_err(Fault::broken),
        })
    }

    /// The timer is only ever moved earlier, which spares most messages a reset.
    fn poll_timer(&mut self, context: &mut Context) -> Poll<Result<(), Fault>> {
        let Some(deadline) = self.session.deadline() else { return Poll::Pending };
        if deadline < self.timer.deadline() {
            self.timer.as_mut().reset(deadline);
        }
        ready!(self.timer.as_mut().poll(context));
        let handled = self.session.handle_timeout(Instant::now());
        self.timer.as_mut().reset(self.session.deadline().unwrap_or(deadline));
        Poll::Ready(handled)
    }
}

impl Link for MqttLink {
    fn open(&mut self) {
        self.session.open(Instant::now());
        self.wire = Wire::Dialing(dial(self.session.endpoint.clone()));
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
            self.wire = Wire::Dialing(dial(self.session.endpoint.clone()));
        }
        needed
    }

    fn can_post(&self) -> bool {
        self.session.can_post()
    }

    fn post(&mut self, message: Message, tag: u64) -> Result<Posted, String> {
        self.session.post(message, tag, Instant::now())
    }

    fn poll_get(&mut self, context: &mut Context) -> Poll<Event> {
        let had_room = self.can_post();
        loop {
            if let Some(event) = self.session.events.pop_front() {
                return Poll::Ready(event);
            }
            let progress = match self.poll_wire(context) {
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
                    if !had_room && self.can_post() {
                        context.waker().wake_by_ref();
                    }
                    return Poll::Pending;
                }
            }
        }
    }
}
