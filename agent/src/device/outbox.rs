//! The plan's stations say when each message is due on the wire. The outbox holds what is due until
//! the real connection takes it.

use std::collections::VecDeque;

use ebbtide_model::pubsub::Emission;
use ebbtide_spec::DeviceId;
use ebbtide_spec::outcome::incident;

use super::{Moment, Script};
use crate::header::Header;
use crate::prefetch::prefetch;
use crate::tally::Tally;

/// Without a `buffer`, what does not fit in this many stays in the plan, which takes no memory.
const UNBOUNDED: usize = 32;
/// Steps in one go, so that one busy device cannot starve the others.
const BATCH: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Planned {
    pub sequence: u64,
    pub birth: f64,
    pub deadline: f64,
    pub due: f64,
    pub counted: bool,
}

impl Planned {
    pub fn header(&self, sender: DeviceId, script: &Script) -> Header {
        let Self { sequence, birth, counted, due: sent, .. } = *self;
        Header { run: script.run, sender, sequence, counted, birth, sent }
    }
}

/// What the connection did with a message.
pub(super) enum Offer {
    Taken,
    Refused(String),
    NotNow,
}

/// A stretch in which the connection has not taken all that is due.
#[derive(Default)]
struct Backlog {
    /// The part of it spent waiting for the peer, which is no lag of the generator's.
    excused: f64,
    waiting_since: Option<f64>,
}

pub(super) struct Outbox {
    group: usize,
    plan: Box<dyn Iterator<Item = Emission> + Send>,
    next: Option<Planned>,
    next_enters_uplink: f64,
    queue: VecDeque<Planned>,
    backlog: Option<Backlog>,
    /// The latest time at which the way was shut. What was due by then is late by no fault of ours.
    last_shut: f64,
    /// Each flow that the messages belong to, with the deliveries that one makes.
    audiences: Box<[(usize, u64)]>,
    settled: bool,
}

impl Outbox {
    /// For a direct link, `peer` is the device at its other end.
    pub fn new(
        id: DeviceId,
        peer: Option<DeviceId>,
        plan: impl Iterator<Item = Emission> + Send + 'static,
        script: &Script,
        tally: &mut Tally,
    ) -> Self {
        let scenario = &script.scenario;
        let on_link = |flow| {
            peer.is_none_or(|peer| {
                scenario.route(flow).next().is_some_and(|leg| leg.to == peer.group)
            })
        };
        let flows = scenario.flows.iter().enumerate();
        let audiences = flows.filter(|&(_, &flow)| flow.from == id.group && on_link(flow)).map(
            |(index, &flow)| {
                let one = scenario.groups[flow.to].competes()
                    || peer.is_some_and(|peer| peer.group == flow.to);
                let receivers = scenario.audience(flow, id.index).len() as u64;
                (index, if one { receivers.min(1) } else { receivers })
            },
        );
        let mut outbox = Self {
            group: id.group,
            plan: Box::new(plan),
            next: None,
            next_enters_uplink: f64::INFINITY,
            queue: VecDeque::new(),
            backlog: None,
            last_shut: f64::NEG_INFINITY,
            audiences: audiences.collect(),
            settled: false,
        };
        tally.groups[id.group].status.unsettled += 1;
        outbox.look_ahead(script, tally);
        outbox
    }

    /// Offers what is due, and returns whether more is. `reachable` is whether the plan has the way
    /// to the peer open; while it is not, an unreliable message is dropped and nobody is to blame.
    pub fn advance(
        &mut self,
        moment: &mut Moment,
        reachable: bool,
        mut offer: impl FnMut(Planned) -> Offer,
    ) -> bool {
        self.end_wait(moment.now);
        let more = (0..BATCH).all(|_| self.step(moment, reachable, &mut offer));
        if !reachable {
            self.last_shut = moment.now;
        }
        if !reachable || (self.queue.is_empty() && !more) {
            self.backlog = None;
        } else if !more {
            self.backlog.get_or_insert_default().waiting_since = Some(moment.now);
        }
        if self.queue.is_empty() && self.queue.capacity() > 0 && !more {
            self.queue = VecDeque::new();
        }
        more
    }

    pub fn prefetch_parts(&self) {
        prefetch(&*self.plan);
        prefetch(&*self.audiences);
    }

    /// Whether the uplink holds a message.
    pub fn is_busy(&self, now: f64) -> bool {
        !self.queue.is_empty() || self.next_enters_uplink <= now
    }

    pub fn next_wake(&self, now: f64) -> f64 {
        self.next.map(|next| next.due).filter(|&due| due > now).unwrap_or(f64::INFINITY)
    }

    /// Tells the tally once no counted message is left here, nor `awaited` by the device.
    pub fn note_if_settled(&mut self, awaited: bool, moment: &mut Moment) {
        let oldest = self.queue.front().or(self.next.as_ref());
        let past_window = oldest.is_none_or(|message| message.birth >= moment.script.window.end);
        if !self.settled && past_window && !awaited {
            self.settled = true;
            moment.tally.groups[self.group].status.unsettled -= 1;
        }
    }

    pub fn finish(&mut self, moment: &mut Moment) {
        self.end_wait(moment.now);
        while self.is_stuck(moment)
            && let Some(message) = self.queue.pop_front().or_else(|| self.take_due(moment))
            && message.birth < moment.script.window.end
        {
            self.give_up(message, moment);
        }
    }

    /// Moves one message on, and returns false if none can move.
    fn step(
        &mut self,
        moment: &mut Moment,
        reachable: bool,
        offer: &mut impl FnMut(Planned) -> Offer,
    ) -> bool {
        if let Some(&oldest) = self.queue.front()
            && self.dispatch(oldest, moment, reachable, offer)
        {
            self.queue.pop_front();
            return true;
        }
        let buffer = moment.script.scenario.groups[self.group].buffer;
        let full = self.queue.len() >= buffer.map_or(UNBOUNDED, |buffer| buffer as usize);
        if full && !(buffer.is_some() && self.is_stuck(moment)) {
            return false;
        }
        let Some(message) = self.take_due(moment) else { return false };
        if message.counted && message.due > self.last_shut {
            let excused = self.backlog.as_ref().map_or(0.0, |backlog| backlog.excused);
            let lag = moment.script.wall_seconds(moment.now - message.due - excused);
            moment.tally.note_lag(self.group, lag);
        }
        if full {
            self.give_up(message, moment);
        } else if !(self.queue.is_empty() && self.dispatch(message, moment, reachable, offer)) {
            self.queue.push_back(message);
        }
        true
    }

    /// Sends or discards a message, and returns false if it has to wait.
    fn dispatch(
        &mut self,
        message: Planned,
        moment: &mut Moment,
        reachable: bool,
        offer: &mut impl FnMut(Planned) -> Offer,
    ) -> bool {
        let overdue = moment.now > message.due + moment.script.margin;
        // What the plan itself sends past its deadline is sent, as the uplink checks no lifetime.
        if overdue && moment.now > message.deadline {
            self.give_up(message, moment);
            return true;
        }
        match offer(message) {
            Offer::Taken if message.counted => {
                let late = overdue && self.is_stuck(moment);
                let tally = &mut moment.tally.groups[self.group];
                tally.status.sent += 1;
                tally.activity.sent_late += u64::from(late);
                for &(flow, deliveries) in &self.audiences {
                    moment.tally.flows[flow].status.dispatched += deliveries;
                }
            }
            Offer::Taken => {}
            Offer::Refused(reason) => self.note_refusal(message, &reason, moment),
            Offer::NotNow => {
                return !reachable && !moment.script.scenario.groups[self.group].qos.is_reliable();
            }
        }
        true
    }

    pub fn note_refusal(&self, message: Planned, reason: &str, moment: &mut Moment) {
        let tally = &mut moment.tally.groups[self.group];
        tally.activity.refused += u64::from(message.counted);
        tally.incident(incident::MESSAGE_REFUSED, reason);
    }

    fn take_due(&mut self, moment: &mut Moment) -> Option<Planned> {
        let message = self.next.filter(|next| next.due <= moment.now)?;
        self.look_ahead(moment.script, moment.tally);
        Some(message)
    }

    /// Winds the plan on to the next message that leaves the device.
    fn look_ahead(&mut self, script: &Script, tally: &mut Tally) {
        // A reader's requests are no messages of a flow.
        let counts = script.scenario.groups[self.group].originates();
        (self.next, self.next_enters_uplink) = (None, f64::INFINITY);
        for Emission { birth, job, uplink, .. } in &mut self.plan {
            let (deadline, counted) = (job.deadline, counts && script.window.contains(&birth.time));
            match uplink {
                Ok(uplink) => {
                    let (sequence, birth, due) = (birth.sequence, birth.time, uplink.sent);
                    self.next = Some(Planned { sequence, birth, deadline, due, counted });
                    self.next_enters_uplink = uplink.entered;
                    return;
                }
                Err(loss) if counted => tally.stay_busy_until(loss.time.min(deadline)),
                Err(_) => {}
            }
        }
    }

    /// Whether the peer has held messages up for longer than the plan can absorb.
    fn is_stuck(&self, moment: &Moment) -> bool {
        self.backlog.as_ref().is_some_and(|backlog| backlog.excused > moment.script.margin)
    }

    /// Blames the peer only if it was stuck, and not for a message that an OFF edge caught.
    fn give_up(&self, message: Planned, moment: &mut Moment) {
        let unsent = message.counted && self.is_stuck(moment);
        moment.tally.groups[self.group].activity.unsent += u64::from(unsent);
    }

    pub fn is_waiting(&self) -> bool {
        self.backlog.as_ref().is_some_and(|backlog| backlog.waiting_since.is_some())
    }

    pub fn end_wait(&mut self, now: f64) {
        if let Some(backlog) = &mut self.backlog {
            backlog.excused += backlog.waiting_since.take().map_or(0.0, |since| now - since);
        }
    }
}
