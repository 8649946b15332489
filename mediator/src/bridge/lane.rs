//! One route's messages, from their admission to their end.
//!
//! A job is `waiting` for the outlet, `posted` to it, or `resting` before another try.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::hash::Hash;
use std::time::Duration;

use ebbtide_connector::{Control, Kind, Message, Posted};
use ebbtide_spec::Interaction;
use ebbtide_spec::outcome::Histogram;
use tokio::time::Instant;

use super::caller::Caller;
use super::intake::Intake;
use super::streams::Streams;
use super::{Counts, Fate, News, Ports, RouteReport};
use crate::blueprint::{Limits, Route};
use crate::data::{Flaw, soap};
use crate::file::{Offline, Protocol, Style};

/// A route is full at this many bytes, however few messages it holds.
const MAX_BYTES: usize = 64 << 20;
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// How often a backlog is searched for what has expired.
const SWEEP: Duration = Duration::from_millis(50);
/// The most of a service's error text that is passed on.
const LONGEST_REASON: usize = 1024;

struct Job<T> {
    tag: u64,
    caller: Caller<T>,
    message: Message,
    arrived: Instant,
    failures: u32,
}

pub(super) struct Lane<T> {
    pub route: Route,
    outlet: usize,
    limits: Limits,
    waiting: VecDeque<Job<T>>,
    posted: HashMap<u64, Job<T>>,
    resting: BTreeMap<(Instant, u64), Job<T>>,
    /// The tags of the sync requests, which end when their caller leaves.
    requests: HashMap<T, u64>,
    bytes: usize,
    last_tag: u64,
    /// `None` until the outlet has first connected or failed.
    outlet_up: Option<bool>,
    sweep: Option<Instant>,
    intake: Intake,
    streams: Streams<T>,
    counts: Counts,
    inside: Histogram,
}

impl<T: Copy + Eq + Hash> Lane<T> {
    pub fn new(route: Route, (inlet, outlet): (usize, usize), limits: Limits) -> Self {
        Self {
            intake: Intake::new(&route, inlet),
            streams: Streams::new(outlet, limits),
            route,
            outlet,
            limits,
            waiting: VecDeque::new(),
            posted: HashMap::new(),
            resting: BTreeMap::new(),
            requests: HashMap::new(),
            bytes: 0,
            last_tag: 0,
            outlet_up: None,
            sweep: None,
            counts: Counts::default(),
            inside: Histogram::default(),
        }
    }

    pub fn held(&self) -> usize {
        self.waiting.len() + self.posted.len() + self.resting.len()
    }

    pub fn is_full(&self) -> bool {
        self.held() >= self.limits.queue || self.bytes >= MAX_BYTES
    }

    pub fn takes_tuples(&self) -> bool {
        self.route.inlet.protocol.style() == Style::Space
    }

    pub fn deadline(&self) -> Option<Instant> {
        let retry = self.resting.first_key_value().map(|((at, _), _)| *at);
        [retry, self.sweep, self.intake.deadline()].into_iter().flatten().min()
    }

    pub fn report(&self) -> RouteReport {
        RouteReport {
            name: self.route.name.clone(),
            counts: self.counts,
            held: self.held() as u64,
            streams: self.streams.len() as u64,
            inside: self.inside.clone(),
        }
    }

    pub fn refuse_malformed(
        &mut self,
        world: &mut impl Ports<Ticket = T>,
        mut caller: Caller<T>,
        flaw: &Flaw,
    ) {
        self.counts.received += 1;
        self.counts.malformed += 1;
        world.complain(&self.route.name, format!("refused a message: {flaw}"));
        caller.refuse(world, flaw.status, &flaw.to_string());
    }

    pub fn refuse_overflow(&mut self, world: &mut impl Ports<Ticket = T>, mut caller: Caller<T>) {
        self.counts.received += 1;
        self.counts.overflowed += 1;
        world.complain(&self.route.name, "refused a message: the route is full".into());
        caller.refuse(world, 503, "the mediator is full; try again later");
    }

    pub fn admit(
        &mut self,
        world: &mut impl Ports<Ticket = T>,
        mut caller: Caller<T>,
        mut message: Message,
        arrived: Instant,
    ) {
        let route = &self.route;
        let (kind, timeout) = match route.interaction {
            Interaction::OneWay => (Kind::OneWay, None),
            Interaction::Sync | Interaction::Async => (Kind::Request, Some(route.timeout)),
            Interaction::Stream => (Kind::Open, None),
        };
        let ours = [route.lifetime, timeout].into_iter().flatten().map(|longest| arrived + longest);
        message.expires = ours.chain(message.expires).min();
        let has_verbs = matches!(route.outlet.protocol, Protocol::Http | Protocol::Coap);
        let usual = (has_verbs && kind == Kind::OneWay).then(|| "POST".into());
        let message = message.with(|details| {
            (details.kind, details.verb) = (kind, route.outlet.verb.clone().or(usual))
        });
        if kind == Kind::Open && self.streams.len() >= self.limits.queue {
            return self.refuse_overflow(world, caller);
        }
        self.counts.received += 1;
        self.last_tag += 1;
        match (route.interaction, caller.ticket) {
            (Interaction::Stream, _) => {
                self.streams.open(world, route, self.last_tag, caller, message, &mut self.counts);
                return;
            }
            (Interaction::OneWay, _) if !route.inlet.qos.is_reliable() => caller.accept(world),
            (Interaction::Sync, Some(ticket)) => drop(self.requests.insert(ticket, self.last_tag)),
            _ => {}
        }
        self.bytes += message.payload.len();
        self.waiting.push_back(Job { tag: self.last_tag, caller, message, arrived, failures: 0 });
        self.flush(world);
    }

    /// A one-way message or an async request goes on without its sender.
    pub fn abandon(&mut self, world: &mut impl Ports<Ticket = T>, ticket: T) {
        self.streams.abandon(world, ticket);
        let Some(tag) = self.requests.remove(&ticket) else { return };
        let job =
            self.posted.remove(&tag).inspect(|_| world.control(self.outlet, tag, Control::Close));
        let job = job.or_else(|| {
            self.waiting.remove(self.waiting.binary_search_by_key(&tag, |job| job.tag).ok()?)
        });
        if let Some(job) = job {
            self.counts.abandoned += 1;
            self.retire(job);
        }
    }

    pub fn lose_callers(&mut self, world: &mut impl Ports<Ticket = T>) {
        self.streams.end_all(world);
    }

    pub fn handle_intake(
        &mut self,
        world: &mut impl Ports<Ticket = T>,
        tag: u64,
        fate: Fate,
    ) -> Option<Message> {
        self.intake.handle(world, &self.route, tag, fate)
    }

    pub fn stop_intake(&mut self, world: &mut impl Ports<Ticket = T>) {
        self.intake.stop(world);
        self.streams.end_all(world);
    }

    pub fn handle_outlet(&mut self, world: &mut impl Ports<Ticket = T>, news: News<T>) {
        match news {
            News::Up => self.outlet_up = Some(true),
            News::Down => self.outlet_up = Some(false),
            news if self.route.interaction == Interaction::Stream => {
                self.streams.handle(world, &self.route, news, &mut self.counts, &mut self.inside);
            }
            News::Posted(tag, fate) => {
                if let Some(job) = self.posted.remove(&tag) {
                    self.settle(world, job, fate);
                }
            }
            // Only a reply that came too late arrives unasked.
            News::Message(..) | News::Abandoned(_) => {}
        }
    }

    pub fn advance(&mut self, world: &mut impl Ports<Ticket = T>, draining: bool) {
        let now = world.now();
        let mut due = Vec::new();
        while let Some(entry) = self.resting.first_entry().filter(|entry| entry.key().0 <= now) {
            due.push(entry.remove());
        }
        due.into_iter().rev().for_each(|job| self.waiting.push_front(job));
        if self.sweep.take_if(|at| *at <= now).is_some() {
            self.expire_waiting(world, now);
        }
        self.flush(world);
        self.streams.advance(world, &self.route, &mut self.counts);
        if self.sweep.is_none() && (!self.waiting.is_empty() || self.streams.is_behind()) {
            self.sweep = Some(now + SWEEP);
        }
        // A tuple is safest in its space, so none is taken that could not go on at once.
        let flows =
            self.outlet_up == Some(true) && self.waiting.is_empty() && self.resting.is_empty();
        if !draining {
            let room = if flows { self.limits.queue.saturating_sub(self.held()) } else { 0 };
            self.intake.advance(world, &self.route, room);
        }
    }

    /// A broker's messages stay unacknowledged, so that it sends them again.
    pub fn give_up(&mut self, world: &mut impl Ports<Ticket = T>) {
        let jobs = self
            .waiting
            .iter_mut()
            .chain(self.posted.values_mut())
            .chain(self.resting.values_mut());
        for job in jobs.filter(|_| self.route.listens()) {
            job.caller.refuse(world, 503, "the mediator is stopping");
        }
    }

    fn expire_waiting(&mut self, world: &mut impl Ports<Ticket = T>, now: Instant) {
        if self.waiting.iter().any(|job| job.has_expired(now)) {
            for job in std::mem::take(&mut self.waiting) {
                if job.has_expired(now) {
                    self.expire(world, job)
                } else {
                    self.waiting.push_back(job)
                }
            }
        }
    }

    fn flush(&mut self, world: &mut impl Ports<Ticket = T>) {
        let drops = self.outlet_up == Some(false) && self.route.offline == Offline::Drop;
        while let Some(job) = self.waiting.pop_front_if(|_| drops || world.can_post(self.outlet)) {
            if job.has_expired(world.now()) {
                self.expire(world, job);
            } else if drops {
                self.counts.dropped_offline += 1;
                self.retire(job).refuse(world, 503, "the next leg is down");
            } else {
                self.post(world, job);
            }
        }
    }

    fn post(&mut self, world: &mut impl Ports<Ticket = T>, job: Job<T>) {
        let posted = world.post(self.outlet, job.message.clone(), job.tag);
        if job.failures == 0 && posted.is_ok() {
            self.inside.record((world.now() - job.arrived).as_secs_f64());
        }
        match posted {
            Ok(Posted::Unconfirmed) => drop(self.posted.insert(job.tag, job)),
            Ok(Posted::Forgotten) => self.settle(world, job, Fate::Confirmed),
            Err(reason) => self.fail(world, job, 400, &reason, &reason),
        }
    }

    fn settle(&mut self, world: &mut impl Ports<Ticket = T>, job: Job<T>, fate: Fate) {
        let repeats =
            self.route.interaction == Interaction::OneWay && self.route.outlet.qos.is_reliable();
        // A refused login is the operator's to mend. Only a caller who hears of it can keep the message.
        let is_heard = job.caller.hears_errors && job.caller.ticket.is_some();
        let passes = |status| {
            matches!(status, 408 | 429 | 500..) || (matches!(status, 401 | 403) && !is_heard)
        };
        match fate {
            Fate::Replied(reply) if self.route.back.is_some() => self.reply(world, job, &reply),
            Fate::Confirmed | Fate::Replied(_) | Fate::Ended => {
                self.counts.forwarded += 1;
                self.retire(job).accept(world);
            }
            Fate::TimedOut => self.expire(world, job),
            Fate::Refused(reason) if repeats => self.rest(world, job, &reason),
            Fate::Refused(reason) => self.fail(world, job, 502, &reason, &reason),
            Fate::Declined(status, _) if repeats && passes(status) => {
                self.rest(world, job, &format!("status {status}"))
            }
            Fate::Declined(status, error) => {
                let reason = reason_in(&error, &self.route, self.limits.depth);
                self.fail(
                    world,
                    job,
                    if status < 400 { 502 } else { status },
                    &format!("status {status}"),
                    &reason,
                );
            }
        }
    }

    fn reply(&mut self, world: &mut impl Ports<Ticket = T>, job: Job<T>, reply: &Message) {
        let Some(back) = &self.route.back else { return };
        let arrived = world.now();
        match back.apply(reply, job.caller.soap_id.as_deref(), &self.limits) {
            Ok((mut reply, _)) => {
                if self.route.interaction == Interaction::Sync {
                    reply.expires = reply.expires.into_iter().chain(job.message.expires).min();
                }
                self.counts.forwarded += 1;
                self.counts.replies += 1;
                self.retire(job).reply(world, reply);
                self.inside.record((world.now() - arrived).as_secs_f64());
            }
            Err(flaw) => {
                let reason = format!("a malformed reply: {flaw}");
                self.fail(world, job, 502, &reason, &reason);
            }
        }
    }

    fn rest(&mut self, world: &mut impl Ports<Ticket = T>, mut job: Job<T>, cause: &str) {
        world.complain(&self.route.name, format!("will try a message again after {cause}"));
        let longest = FIRST_RETRY.saturating_mul(1 << job.failures.min(16)).min(LONGEST_RETRY);
        let due = world.now() + longest.mul_f64(0.5 + fastrand::f64() / 2.0);
        job.failures = job.failures.saturating_add(1);
        self.counts.retries += 1;
        self.resting.insert((job.message.expires.map_or(due, |end| end.min(due)), job.tag), job);
    }

    /// `cause` is for the log, and `reason` for the caller.
    fn fail(
        &mut self,
        world: &mut impl Ports<Ticket = T>,
        job: Job<T>,
        status: u16,
        cause: &str,
        reason: &str,
    ) {
        self.counts.failed += 1;
        world.complain(&self.route.name, format!("gave up on a message after {cause}"));
        self.retire(job).refuse(world, status, reason);
    }

    fn expire(&mut self, world: &mut impl Ports<Ticket = T>, job: Job<T>) {
        self.counts.expired += 1;
        self.retire(job).refuse(world, 504, "the message's time ran out");
    }

    fn retire(&mut self, job: Job<T>) -> Caller<T> {
        self.bytes -= job.message.payload.len();
        if let Some(ticket) = job.caller.ticket.filter(|_| !self.requests.is_empty()) {
            self.requests.remove(&ticket);
        }
        job.caller
    }
}

impl<T> Job<T> {
    fn has_expired(&self, now: Instant) -> bool {
        self.message.expires.is_some_and(|end| end <= now)
    }
}

/// A service's error as text.
pub(super) fn reason_in(error: &Message, route: &Route, depth: usize) -> String {
    let is_soap = route.outlet.protocol == Protocol::Soap;
    let fault = is_soap.then(|| soap::reason_in(&error.payload, depth)).flatten();
    let text = fault.as_ref().map_or(&error.payload[..], |reason| reason.as_bytes());
    String::from_utf8_lossy(&text[..text.len().min(LONGEST_REASON)]).into()
}
