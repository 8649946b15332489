//! Makes a [`Link`] of a protocol whose connections remember nothing of one another.
//!
//! It keeps every posted message until its end. After a reconnect, a reliable link sends them all
//! again, in order, and an unreliable one only opens its streams again. To suspend a stream is to
//! close it on the wire, and to resume it is to open it anew.

use std::collections::{HashMap, VecDeque};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use crate::alarm::{Alarm, Deadlines};
use crate::{
    Answer, Control, Event, Fault, FaultKind, Kind, Link, Message, Posted, Qos, Ticket, Unsent,
};

/// How long a peer may take to let us in.
const HANDSHAKE: Duration = Duration::from_secs(15);
/// How long a goodbye may take.
pub(crate) const GOODBYE: Duration = Duration::from_secs(1);
const MAX_OPEN: usize = 4096;
/// A ticket's bits from here up tell its connection.
const GENERATION_SHIFT: u32 = 44;

/// One connection. It is over once it gives [`Event::Closed`] or [`Event::Failed`].
pub(crate) trait Line: Send {
    fn has_room(&self) -> bool;

    fn send(&mut self, message: &Message, tag: u64) -> Result<Posted, String>;

    /// Gives up on a request or a stream, which may be from an earlier connection.
    fn cancel(&mut self, message: &Message, tag: u64);

    fn answer(&mut self, _ticket: Ticket, _answer: Answer) -> Result<(), Unsent> {
        Err(Unsent::Gone)
    }

    fn leave(&mut self);

    fn poll(&mut self, context: &mut Context, paused: bool) -> Poll<Event>;
}

pub(crate) trait Dialer: Send {
    fn dial(&mut self) -> Box<dyn Line>;

    /// A line that removes what the peer keeps and then closes, if the peer keeps anything.
    fn wipe(&mut self) -> Option<Box<dyn Line>> {
        None
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// With its deadline.
    Opening(Instant),
    Ready,
    Leaving(Instant),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Sent,
    Waiting,
    Suspended,
}

struct Exchange {
    order: u64,
    message: Message,
    progress: Progress,
}

pub(crate) struct Redial<D> {
    dialer: D,
    reliable: bool,
    line: Option<(Box<dyn Line>, Phase)>,
    generation: u64,
    exchanges: HashMap<u64, Exchange>,
    posted: u64,
    /// Tags to send again, oldest first.
    backlog: VecDeque<u64>,
    /// Streams that were stopped while there was no connection to say so on.
    stopped: Vec<(Message, u64)>,
    deadlines: Deadlines,
    alarm: Alarm,
    events: VecDeque<Event>,
    paused: bool,
}

/// When a message stops waiting for its reply.
fn timeout(message: &Message) -> Option<Instant> {
    message.expires.filter(|_| !matches!(message.kind(), Kind::OneWay | Kind::Open))
}

impl<D: Dialer + 'static> Redial<D> {
    pub fn link(dialer: D, qos: Qos) -> Box<dyn Link> {
        Box::new(Self {
            dialer,
            reliable: qos.is_reliable(),
            line: None,
            generation: 0,
            exchanges: HashMap::new(),
            posted: 0,
            backlog: VecDeque::new(),
            stopped: Vec::new(),
            deadlines: Deadlines::default(),
            alarm: Alarm::default(),
            events: VecDeque::new(),
            paused: false,
        })
    }

    fn start(&mut self, line: Box<dyn Line>) {
        self.line = Some((line, Phase::Opening(Instant::now() + HANDSHAKE)));
        self.generation = (self.generation + 1) % (1 << (63 - GENERATION_SHIFT));
    }

    fn settle(&mut self, tag: u64) -> Option<Exchange> {
        let exchange = self.exchanges.remove(&tag)?;
        self.deadlines.remove(timeout(&exchange.message), tag);
        if exchange.progress == Progress::Waiting {
            self.backlog.retain(|&waiting| waiting != tag);
        }
        Some(exchange)
    }

    fn stop(&mut self, message: Message, tag: u64) {
        match &mut self.line {
            Some((line, Phase::Ready)) => line.cancel(&message, tag),
            _ if message.kind() == Kind::Open && self.stopped.len() < MAX_OPEN => {
                self.stopped.push((message, tag));
            }
            _ => {}
        }
    }

    fn hang_up(&mut self) {
        if !matches!(self.line.take(), Some((_, Phase::Ready | Phase::Leaving(_)))) {
            return;
        }
        let active = self.exchanges.iter().filter(|(_, e)| e.progress != Progress::Suspended);
        let mut tags: Vec<_> = active.map(|(&tag, exchange)| (exchange.order, tag)).collect();
        tags.sort_unstable();
        self.backlog.clear();
        for (_, tag) in tags {
            match self.exchanges.get_mut(&tag) {
                Some(exchange) if self.reliable || exchange.message.kind() == Kind::Open => {
                    exchange.progress = Progress::Waiting;
                    self.backlog.push_back(tag);
                }
                _ => self.refuse(tag, "the connection ended before an answer came".into()),
            }
        }
    }

    fn refuse(&mut self, tag: u64, reason: String) {
        self.settle(tag);
        self.events.push_back(Event::Refused { tag, reason });
    }

    fn catch_up(&mut self) {
        while let Some((line, Phase::Ready)) = &mut self.line {
            self.stopped.drain(..).for_each(|(message, tag)| line.cancel(&message, tag));
            let Some(tag) = self.backlog.pop_front_if(|_| line.has_room()) else { return };
            let Some(exchange) = self.exchanges.get_mut(&tag) else { continue };
            exchange.progress = Progress::Sent;
            match line.send(&exchange.message, tag) {
                Err(reason) => self.refuse(tag, reason),
                Ok(Posted::Forgotten) => self.refuse(tag, "the peer no longer confirms".into()),
                Ok(_) if exchange.message.kind() == Kind::Open => {}
                Ok(_) => self.events.push_back(Event::Retransmitted { tag }),
            }
        }
    }

    /// Keeps the books, and hides what concerns an exchange that is over.
    fn note(&mut self, event: Event) -> Option<Event> {
        let (tag, ends_stream) = match event {
            Event::Connected => {
                self.line.as_mut()?.1 = Phase::Ready;
                return Some(event);
            }
            Event::Closed | Event::Failed(_) => {
                let leaving = matches!(self.line, Some((_, Phase::Leaving(_))));
                self.hang_up();
                self.events.push_back(if leaving { Event::Closed } else { event });
                return None;
            }
            Event::Asked { ticket, message } => {
                let ticket = Ticket(self.generation << GENERATION_SHIFT | ticket.0);
                return Some(Event::Asked { ticket, message });
            }
            Event::Confirmed { tag } | Event::Replied { tag, .. } => (tag, false),
            Event::Refused { tag, .. } | Event::Declined { tag, .. } | Event::Ended { tag } => {
                (tag, true)
            }
            event => return Some(event),
        };
        let exchange = self.exchanges.get(&tag)?;
        if ends_stream || exchange.message.kind() != Kind::Open {
            self.settle(tag);
        }
        Some(event)
    }

    fn poll_line(&mut self, context: &mut Context) -> Poll<Event> {
        let Some((line, phase)) = &mut self.line else { return Poll::Pending };
        match (line.poll(context, self.paused && *phase == Phase::Ready), *phase) {
            (Poll::Pending, Phase::Opening(deadline) | Phase::Leaving(deadline)) => {
                self.alarm.poll(context, Some(deadline)).map(|()| {
                    let reason = format!("the peer did not let us in within {HANDSHAKE:?}");
                    Event::Failed(Fault::new(FaultKind::Unreachable, reason))
                })
            }
            (polled, _) => polled,
        }
    }
}

impl<D: Dialer + 'static> Link for Redial<D> {
    fn open(&mut self) {
        let line = self.dialer.dial();
        self.start(line);
    }

    fn close(&mut self) {
        if let Some((line, phase)) = &mut self.line {
            line.leave();
            *phase = Phase::Leaving(Instant::now() + GOODBYE);
        }
    }

    fn cut(&mut self) {
        self.hang_up();
        self.events.retain(|event| !matches!(event, Event::Failed(_) | Event::Closed));
    }

    fn forget(&mut self) -> bool {
        self.dialer.wipe().map(|line| self.start(line)).is_some()
    }

    fn can_post(&self) -> bool {
        matches!(&self.line, Some((line, Phase::Ready)) if line.has_room())
            && self.backlog.is_empty()
            && self.stopped.is_empty()
            && self.exchanges.len() < MAX_OPEN
    }

    fn post(&mut self, message: Message, tag: u64) -> Result<Posted, String> {
        let Some((line, Phase::Ready)) = &mut self.line else {
            return Err("there is no connection".into());
        };
        if self.exchanges.contains_key(&tag) {
            return Err("the tag is still in use".into());
        }
        let posted = line.send(&message, tag)?;
        if posted == Posted::Unconfirmed {
            self.posted += 1;
            self.deadlines.insert(timeout(&message), tag);
            let exchange = Exchange { order: self.posted, message, progress: Progress::Sent };
            self.exchanges.insert(tag, exchange);
        }
        Ok(posted)
    }

    fn control(&mut self, tag: u64, control: Control) {
        let Some(exchange) = self.exchanges.get_mut(&tag) else { return };
        let (message, progress) = (exchange.message.clone(), exchange.progress);
        match (control, message.kind(), progress) {
            (_, Kind::OneWay, _) => {}
            (Control::Close, _, Progress::Suspended) => drop(self.settle(tag)),
            (Control::Close, ..) => {
                self.settle(tag);
                self.stop(message, tag);
            }
            (Control::Suspend, Kind::Open, Progress::Sent | Progress::Waiting) => {
                exchange.progress = Progress::Suspended;
                self.backlog.retain(|&waiting| waiting != tag);
                self.stop(message, tag);
            }
            (Control::Resume, Kind::Open, Progress::Suspended) => {
                exchange.progress = Progress::Waiting;
                self.backlog.push_back(tag);
            }
            _ => {}
        }
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Unsent> {
        match &mut self.line {
            Some((line, Phase::Ready | Phase::Opening(_)))
                if ticket.0 >> GENERATION_SHIFT == self.generation =>
            {
                line.answer(Ticket(ticket.0 % (1 << GENERATION_SHIFT)), answer)
            }
            _ => Err(Unsent::Gone),
        }
    }

    fn pause(&mut self, paused: bool) {
        self.paused = paused;
    }

    fn poll_get(&mut self, context: &mut Context) -> Poll<Event> {
        let had_room = self.can_post();
        loop {
            if let Some(event) = self.events.pop_front() {
                return Poll::Ready(event);
            } else if let Poll::Ready(tag) = self.deadlines.poll(context) {
                self.control(tag, Control::Close);
                return Poll::Ready(Event::TimedOut { tag });
            }
            self.catch_up();
            match self.poll_line(context) {
                Poll::Ready(event) => {
                    if let Some(event) = self.note(event) {
                        self.events.push_back(event);
                    }
                }
                Poll::Pending if !self.events.is_empty() => {}
                Poll::Pending => {
                    let can_catch_up = !self.backlog.is_empty()
                        && matches!(&self.line, Some((line, Phase::Ready)) if line.has_room());
                    if can_catch_up || (!had_room && self.can_post()) {
                        context.waker().wake_by_ref();
                    }
                    return Poll::Pending;
                }
            }
        }
    }
}
