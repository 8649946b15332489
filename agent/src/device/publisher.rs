//! A publisher. The plan's stations say when each message is due on the wire, and the outbox holds
//! what is due until the real connection takes it.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use ebbtide_connector::{Posted, Presence};
use ebbtide_model::pubsub::Publisher;
use ebbtide_spec::outcome::incident;
use ebbtide_spec::{DeviceId, Expiry, Group};

use super::{Device, Gates, Moment, Outlet, Script};
use crate::header::Header;
use crate::tally::Tally;

/// Without a `buffer`, what does not fit in this many stays in the plan, which takes no memory.
const UNBOUNDED_OUTBOX: usize = 32;
/// Messages handled in one go, so that one busy device cannot starve the others.
const BATCH: usize = 256;
/// At the end of a run, a confirmation that has been owed this long counts as withheld.
const WITHHELD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Planned {
    sequence: u64,
    birth: f64,
    entered_uplink: f64,
    due: f64,
}

/// A stretch in which the connection has not taken all that is due.
#[derive(Default)]
struct Backlog {
    /// The part of it spent waiting for the peer, which is no lag of the generator's.
    excused: f64,
    waiting_since: Option<f64>,
}

pub(crate) struct PublisherDevice {
    id: DeviceId,
    topic: Bytes,
    /// Each flow of the group, with the number of receivers that this device has in it.
    audiences: Box<[(usize, u64)]>,
    gates: Gates,
    plan: Publisher,
    next: Option<Planned>,
    outbox: VecDeque<Planned>,
    backlog: Option<Backlog>,
    unconfirmed: u32,
    unconfirmed_counted: u32,
    /// Since when the peer has owed a confirmation and could have given one.
    owed_since: f64,
    settled: bool,
}

impl PublisherDevice {
    pub fn new(id: DeviceId, script: &Script, tally: &mut Tally) -> Self {
        let (scenario, plan) = (&script.scenario, script.plan(id));
        let flows = scenario.flows.iter().enumerate().filter(|(_, flow)| flow.from == id.group);
        let audience = |(index, &flow)| (index, scenario.audience(flow, id.index).len() as u64);
        let mut device = Self {
            id,
            topic: plan.group.topic.for_device(id.index).into(),
            audiences: flows.map(audience).collect(),
            gates: Gates::new(&plan),
            plan: Publisher::new(&plan, scenario.expiry),
            next: None,
            outbox: VecDeque::new(),
            backlog: None,
            unconfirmed: 0,
            unconfirmed_counted: 0,
            owed_since: 0.0,
            settled: false,
        };
        tally.groups[id.group].status.unsettled += 1;
        device.look_ahead(script, tally);
        device
    }

    fn group<'a>(&self, script: &'a Script) -> &'a Group {
        &script.scenario.groups[self.id.group]
    }

    /// Winds the plan on to the next message that leaves the device.
    fn look_ahead(&mut self, script: &Script, tally: &mut Tally) {
        self.next = self.plan.find_map(|emission| {
            let (sequence, birth) = (emission.birth.sequence, emission.birth.time);
            match emission.uplink {
                Ok(uplink) => {
                    return Some(Planned {
                        sequence,
                        birth,
                        entered_uplink: uplink.entered,
                        due: uplink.sent,
                    });
                }
                Err(loss) if script.window.contains(&birth) => {
                    tally.stay_busy_until(loss.time.min(emission.job.deadline));
                }
                Err(_) => {}
            }
            None
        });
    }

    fn due(&self, now: f64) -> Option<Planned> {
        self.next.filter(|next| next.due <= now)
    }

    /// Whether the peer has held messages up for longer than the plan can absorb.
    fn is_stuck(&self, moment: &Moment) -> bool {
        self.backlog.as_ref().is_some_and(|backlog| backlog.excused > moment.script.margin)
    }

    /// Moves one due message into the outbox, or refuses it there. Returns false if it can do neither.
    fn admit(&mut self, moment: &mut Moment) -> bool {
        let Some(message) = self.due(moment.now) else { return false };
        let buffer = self.group(moment.script).buffer;
        if self.outbox.len() < buffer.map_or(UNBOUNDED_OUTBOX, |buffer| buffer as usize) {
            self.outbox.push_back(message);
        } else if buffer.is_some() && self.is_stuck(moment) {
            self.give_up(message, moment);
        } else {
            return false;
        }
        if moment.script.window.contains(&message.birth) {
            let excused = self.backlog.as_ref().map_or(0.0, |backlog| backlog.excused);
            let lag = moment.script.wall_seconds(moment.now - message.due - excused);
            moment.tally.groups[self.id.group].activity.send_lag.record(lag);
        }
        self.look_ahead(moment.script, moment.tally);
        true
    }

    /// Posts or discards the oldest message in the outbox. Returns false if it can do neither.
    fn dispatch(&mut self, moment: &mut Moment, outlet: &mut impl Outlet) -> bool {
        let Some(&message) = self.outbox.front() else { return false };
        let (script, group) = (moment.script, self.group(moment.script));
        let deadline = group.lifetime.deadline(message.birth);
        // What the plan itself sends past its deadline is sent, as the uplink checks no lifetime.
        let expired = moment.now > deadline.max(message.due + script.margin);
        let dropped = !group.qos.is_reliable() && !self.gates.network.seek(moment.now);
        if expired || (dropped && !outlet.can_post()) {
            self.give_up(message, moment);
        } else if outlet.can_post() {
            self.post(message, moment, outlet);
        } else {
            return false;
        }
        self.outbox.pop_front();
        true
    }

    fn post(&mut self, message: Planned, moment: &mut Moment, outlet: &mut impl Outlet) {
        let (script, group) = (moment.script, self.group(moment.script));
        let Planned { sequence, birth, due: sent, .. } = message;
        let counted = script.window.contains(&birth);
        let header = Header { run: script.run, sender: self.id, sequence, counted, birth, sent };
        let deadline = match script.scenario.expiry {
            Expiry::Head => group.lifetime.limit().map_or(f64::INFINITY, |limit| birth + limit),
            Expiry::Exit => f64::INFINITY,
        };
        match outlet.post(
            self.topic.clone(),
            header.payload(group.payload),
            deadline,
            counted.into(),
        ) {
            Ok(Posted::Forgotten) => {}
            Ok(Posted::Unconfirmed) => {
                if self.unconfirmed == 0 {
                    self.owed_since = moment.now;
                }
                self.unconfirmed += 1;
                self.unconfirmed_counted += u32::from(counted);
            }
            Err(reason) => return self.note_refusal(counted, &reason, moment),
        }
        if counted {
            let late = self.is_stuck(moment) && moment.now > sent + script.margin;
            let tally = &mut moment.tally.groups[self.id.group];
            tally.status.sent += 1;
            tally.activity.sent_late += u64::from(late);
            for &(flow, receivers) in &self.audiences {
                moment.tally.flows[flow].status.dispatched += receivers;
            }
        }
    }

    /// Blames the peer only if it was stuck, and not for a message that an OFF edge caught.
    fn give_up(&self, message: Planned, moment: &mut Moment) {
        let unsent = self.is_stuck(moment) && moment.script.window.contains(&message.birth);
        moment.tally.groups[self.id.group].activity.unsent += u64::from(unsent);
    }

    fn note_refusal(&self, counted: bool, reason: &str, moment: &mut Moment) {
        let tally = &mut moment.tally.groups[self.id.group];
        tally.activity.refused += u64::from(counted);
        tally.incident(incident::MESSAGE_REFUSED, reason);
    }

    fn end_wait(&mut self, now: f64) {
        if let Some(backlog) = &mut self.backlog {
            backlog.excused += backlog.waiting_since.take().map_or(0.0, |since| now - since);
        }
    }

    fn note_if_settled(&mut self, moment: &mut Moment) {
        let oldest = self.outbox.front().or(self.next.as_ref());
        let past_window = oldest.is_none_or(|message| message.birth >= moment.script.window.end);
        if !self.settled && past_window && self.unconfirmed_counted == 0 {
            self.settled = true;
            moment.tally.groups[self.id.group].status.unsettled -= 1;
        }
    }
}

impl Device for PublisherDevice {
    fn advance(&mut self, moment: &mut Moment, outlet: &mut impl Outlet) -> bool {
        let now = moment.now;
        self.end_wait(now);
        let more = (0..BATCH).all(|_| self.dispatch(moment, outlet) || self.admit(moment));
        if !self.gates.network.seek(now) {
            self.backlog = None;
        } else if self.outbox.is_empty() && !more {
            self.backlog = None;
            self.outbox.shrink_to(4);
        } else if !more {
            self.backlog.get_or_insert_default().waiting_since = Some(now);
        }
        self.note_if_settled(moment);
        more
    }

    fn presence(&mut self, now: f64) -> Presence {
        let in_uplink = self.next.is_some_and(|next| next.entered_uplink <= now);
        match self.gates.presence(now) {
            Presence::Asleep if in_uplink || self.unconfirmed > 0 || !self.outbox.is_empty() => {
                Presence::Online
            }
            presence => presence,
        }
    }

    fn next_wake(&self, now: f64) -> f64 {
        let due = self.next.map(|next| next.due).filter(|&due| due > now);
        due.unwrap_or(f64::INFINITY).min(self.gates.next_edge())
    }

    fn received(&mut self, _: &[u8], moment: &mut Moment) {
        moment.tally.groups[self.id.group]
            .incident(incident::MISROUTED_MESSAGE, "not a subscriber");
    }

    fn answered(&mut self, tag: u64, refusal: Option<&str>, moment: &mut Moment) {
        let counted = tag == 1;
        self.unconfirmed = self.unconfirmed.saturating_sub(1);
        self.unconfirmed_counted = self.unconfirmed_counted.saturating_sub(counted.into());
        self.owed_since = moment.now;
        if let Some(reason) = refusal {
            self.note_refusal(counted, reason, moment);
        }
    }

    fn finish(&mut self, moment: &mut Moment) {
        let (now, script) = (moment.now, moment.script);
        self.end_wait(now);
        while self.is_stuck(moment)
            && let Some(message) = self
                .outbox
                .pop_front()
                .or_else(|| self.due(now).inspect(|_| self.look_ahead(script, moment.tally)))
            && message.birth < script.window.end
        {
            self.give_up(message, moment);
        }
        let reachable = self.gates.network.seek(now);
        let owed = now - self.owed_since.max(self.gates.network.since());
        if reachable && owed > script.scenario_seconds(WITHHELD) {
            let withheld = u64::from(self.unconfirmed_counted);
            moment.tally.groups[self.id.group].activity.refused += withheld;
        }
    }
}
