//! Streams: the consumer dials and opens one, and the producer listens and feeds it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use ebbtide_connector::{Answer, Control, Event, Kind, Presence, Ticket};
use ebbtide_model::direct;
use ebbtide_model::stream::Sessions;
use ebbtide_spec::DeviceId;
use ebbtide_spec::outcome::incident;

use super::gates::{Gates, Hours};
use super::outbox::{Offer, Outbox};
use super::{Device, Moment, Outlet, Peer, Receiver, Script};
use crate::header::Header;
use crate::stage::lock;
use crate::tally::Tally;

const TAG: u64 = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    Opening,
    Open,
    Suspended,
}

/// Keeps one stream open in the given spans of time, and suspended between them.
pub(super) struct Opener {
    id: DeviceId,
    topic: Bytes,
    spans: Box<dyn Iterator<Item = Range<f64>> + Send>,
    span: Option<Range<f64>>,
    state: State,
    /// A stream that was turned down is not asked for again before this.
    retry_at: f64,
}

impl Opener {
    pub fn new(
        id: DeviceId,
        topic: String,
        mut spans: impl Iterator<Item = Range<f64>> + Send + 'static,
    ) -> Self {
        let span = spans.next();
        Self {
            id,
            topic: topic.into(),
            spans: Box::new(spans),
            span,
            state: State::Closed,
            retry_at: 0.0,
        }
    }

    fn is_wanted(&self, now: f64) -> bool {
        self.span.as_ref().is_some_and(|span| span.contains(&now))
    }

    /// Whether the open request has yet to get through.
    pub fn is_opening(&self, now: f64) -> bool {
        self.is_wanted(now) && self.state != State::Open
    }

    pub fn advance(&mut self, moment: &mut Moment, outlet: &mut dyn Outlet) {
        let (now, script) = (moment.now, moment.script);
        while self.span.as_ref().is_some_and(|span| span.end <= now) {
            self.span = self.spans.next();
        }
        match (self.is_wanted(now), self.state) {
            (true, State::Closed) if outlet.can_post() && now >= self.retry_at => {
                let header = Header {
                    run: script.run,
                    sender: self.id,
                    sequence: 0,
                    counted: false,
                    birth: now,
                    sent: now,
                };
                let request =
                    script.message(self.id, self.topic.clone(), &header).of_kind(Kind::Open);
                self.state = State::Opening;
                if let Err(reason) = outlet.post(request, f64::INFINITY, TAG) {
                    self.handle(Event::Refused { tag: TAG, reason }, moment);
                }
            }
            (true, State::Suspended) => {
                outlet.control(TAG, Control::Resume);
                self.state = State::Opening;
            }
            (false, State::Opening | State::Open) => {
                outlet.control(TAG, Control::Suspend);
                self.state = State::Suspended;
            }
            _ => {}
        }
    }

    pub fn handle(&mut self, event: Event, moment: &mut Moment) {
        let reason = match event {
            Event::Confirmed { .. } if self.state == State::Opening => {
                return self.state = State::Open;
            }
            Event::Ended { .. } => "the stream was ended".into(),
            Event::Declined { status, .. } => {
                format!("the stream was declined with status {status}")
            }
            Event::Refused { reason, .. } => reason,
            _ => return,
        };
        moment.tally.groups[self.id.group].incident(incident::MESSAGE_REFUSED, &reason);
        (self.state, self.retry_at) = (State::Closed, moment.now + moment.script.margin);
    }

    pub fn next_wake(&self, now: f64) -> f64 {
        let edges = self.span.iter().flat_map(|span| [span.start, span.end]);
        edges.chain([self.retry_at]).filter(|&time| time > now).fold(f64::INFINITY, f64::min)
    }
}

/// One consumer's link to one producer.
pub(crate) struct Consumer {
    gates: Gates,
    producer: Peer,
    opener: Opener,
    /// The consumer's stations, which all of its links share.
    receiver: Arc<Mutex<Receiver>>,
}

impl Consumer {
    pub fn new(
        id: DeviceId,
        producer: DeviceId,
        receiver: Arc<Mutex<Receiver>>,
        script: &Script,
    ) -> Self {
        let (own, theirs, expiry) =
            (script.plan(id), script.plan(producer), script.scenario.expiry);
        let (mut items, margin, horizon) =
            (direct::Sender::new(&theirs, &own, expiry).peekable(), script.margin, script.horizon);
        // The items of a session are expected even if they leave after it, so the stream waits.
        let spans = Sessions::of_consumer(&own, &theirs, expiry).filter_map(move |session| {
            let mut end = session.end;
            while let Some(item) =
                items.next_if(|item| item.birth.time < session.end && session.end < horizon)
            {
                end = item.uplink.map_or(end, |uplink| end.max(uplink.sent + margin));
            }
            Some(session.request.uplink.ok()?.sent..end)
        });
        let opener = Opener::new(id, theirs.group.topic.for_device(producer.index), spans);
        Self {
            gates: Gates::of(id, script),
            producer: Peer::of(producer, script),
            opener,
            receiver,
        }
    }
}

impl Device for Consumer {
    fn advance(&mut self, moment: &mut Moment, outlet: &mut dyn Outlet) -> bool {
        lock(&self.receiver).inbox.advance(moment);
        self.opener.advance(moment, outlet);
        false
    }

    fn handle(&mut self, event: Event, moment: &mut Moment, _: &mut dyn Outlet) {
        match event {
            Event::Replied { message, .. } => lock(&self.receiver).receive(&message, moment),
            Event::Refused { .. } | Event::Ended { .. } if self.producer.is_away(moment.now) => {
                self.opener.state = State::Closed;
            }
            event => self.opener.handle(event, moment),
        }
    }

    /// A producer that is asleep may still be emptying its uplink, so only its network counts.
    fn presence(&mut self, now: f64) -> Presence {
        match (self.gates.presence(now), self.producer.gates.presence(now)) {
            (Presence::Online, Presence::Cut) => Presence::Cut,
            (own, _) => own,
        }
    }

    fn next_wake(&self, now: f64) -> f64 {
        let edge = self.gates.next_edge().min(self.producer.gates.next_edge());
        edge.min(self.opener.next_wake(now)).min(lock(&self.receiver).inbox.next_wake())
    }

    fn finish(&mut self, moment: &mut Moment) {
        lock(&self.receiver).inbox.finish(moment);
    }

    fn peer(&mut self) -> Option<&mut Peer> {
        Some(&mut self.producer)
    }
}

/// What a producer keeps for one consumer.
struct Feed {
    consumer: Peer,
    outbox: Outbox,
    /// The open stream, with the time at which it was opened.
    ticket: Option<(Ticket, f64)>,
}

pub(crate) struct Producer {
    id: DeviceId,
    hours: Hours,
    feeds: BTreeMap<DeviceId, Feed>,
    /// Nothing confirms an item, so the connection is given until this to get the latest one out.
    flushing_until: f64,
}

impl Producer {
    pub fn new(
        id: DeviceId,
        consumers: impl Iterator<Item = DeviceId>,
        script: &Script,
        tally: &mut Tally,
    ) -> Self {
        let feeds = consumers.map(|consumer| {
            let plan = direct::Sender::new(
                &script.plan(id),
                &script.plan(consumer),
                script.scenario.expiry,
            );
            let outbox = Outbox::new(id, Some(consumer), plan, script, tally);
            (consumer, Feed { consumer: Peer::of(consumer, script), outbox, ticket: None })
        });
        Self { id, hours: Hours::of(id, script), feeds: feeds.collect(), flushing_until: 0.0 }
    }
}

impl Device for Producer {
    fn advance(&mut self, moment: &mut Moment, outlet: &mut dyn Outlet) -> bool {
        let (now, script, id) = (moment.now, moment.script, self.id);
        let connected = self.hours.gates.presence(now) != Presence::Cut;
        let (returned, mut more) = (self.hours.gates.since(), false);
        for Feed { consumer, outbox, ticket } in self.feeds.values_mut() {
            let reachable = connected && consumer.gates.presence(now) == Presence::Online;
            let open = ticket.filter(|&(_, asked)| {
                reachable && consumer.still_waits(asked, now, true, returned)
            });
            more |= outbox.advance(moment, reachable, |item| {
                let reply = || script.reply(id, &item.header(id, script));
                match open.map(|(ticket, _)| outlet.answer(ticket, reply())) {
                    Some(Ok(())) => {
                        self.flushing_until = now + script.margin / 2.0;
                        Offer::Taken
                    }
                    _ => Offer::NotNow,
                }
            });
            outbox.note_if_settled(false, moment);
        }
        more
    }

    fn handle(&mut self, event: Event, moment: &mut Moment, outlet: &mut dyn Outlet) {
        let Event::Asked { ticket, message } = event else { return };
        let opener =
            moment.script.header(&message.payload).ok().filter(|_| message.kind() == Kind::Open);
        let (ticket, answer) = match opener.and_then(|header| self.feeds.get_mut(&header.sender)) {
            Some(feed) => {
                let _asker_left = outlet.answer(ticket, Answer::Accept);
                let Some((replaced, _)) = feed.ticket.replace((ticket, moment.now)) else { return };
                (replaced, Answer::End)
            }
            None => {
                moment.tally.groups[self.id.group]
                    .incident(incident::FOREIGN_MESSAGE, "not a consumer");
                (ticket, Answer::refuse(400, "only this run's consumers can open a stream"))
            }
        };
        let _asker_left = outlet.answer(ticket, answer);
    }

    fn presence(&mut self, now: f64) -> Presence {
        let busy = self.feeds.values().any(|feed| feed.outbox.is_busy(now));
        self.hours.presence(now, busy || now < self.flushing_until)
    }

    fn next_wake(&self, now: f64) -> f64 {
        let wakes = self
            .feeds
            .values()
            .map(|feed| feed.outbox.next_wake(now).min(feed.consumer.gates.next_edge()));
        let flushed = Some(self.flushing_until).filter(|&time| time > now);
        wakes.chain(flushed).fold(self.hours.next_edge(), f64::min)
    }

    fn finish(&mut self, moment: &mut Moment) {
        self.feeds.values_mut().for_each(|feed| feed.outbox.finish(moment));
    }
}
