//! A device that posts what its plan gives it: a publisher, a writer, or one link of a client or a
//! producer.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use ebbtide_connector::{Event, Kind, Posted, Presence};
use ebbtide_model::direct;
use ebbtide_model::pubsub::Publisher;
use ebbtide_spec::outcome::incident;
use ebbtide_spec::plan::Gate;
use ebbtide_spec::{DeviceId, Expiry, Interaction, Role};

use super::gates::Gates;
use super::outbox::{Offer, Outbox, Planned};
use super::{Device, Moment, Outlet, Peer, Script};
use crate::prefetch::prefetch;
use crate::tally::Tally;

/// At the end of a run, a confirmation that has been owed this long counts as withheld.
const WITHHELD: Duration = Duration::from_secs(1);

pub(crate) struct Sender {
    id: DeviceId,
    kind: Kind,
    /// An async client sleeps while its requests are out, and a server's lifetime is its own.
    patient: bool,
    topic: Bytes,
    pub(super) gates: Gates,
    /// ON while the load stages have this device in the fleet.
    present: Gate,
    peer: Option<Box<Peer>>,
    /// Whether the plan's dead messages go out too, since nothing says that nobody is there.
    sends_blind: bool,
    outbox: Outbox,
    /// Posted and not yet answered, in order. The connection's window bounds it.
    awaited: VecDeque<Planned>,
    awaited_counted: u32,
    /// Since when the peer has owed a confirmation.
    owed_since: f64,
}

impl Sender {
    /// For a direct link, `to` is the device at its other end.
    pub fn new(id: DeviceId, to: Option<DeviceId>, script: &Script, tally: &mut Tally) -> Self {
        let (scenario, plan) = (&script.scenario, script.plan(id));
        let (group, expiry) = (plan.group, scenario.expiry);
        let outbox = match to {
            Some(to) => Outbox::new(
                id,
                Some(to),
                direct::Sender::new(&plan, &script.plan(to), expiry),
                script,
                tally,
            ),
            None => Outbox::new(id, None, Publisher::new(&plan, expiry), script, tally),
        };
        let kind = match group.role {
            Role::Reader => Kind::Read,
            Role::Taker => Kind::Take,
            _ if group.interaction.is_answered() => Kind::Request,
            _ => Kind::OneWay,
        };
        let listening = to.filter(|to| scenario.groups[to.group].wire.listens);
        let peer = listening.map(|to| Box::new(Peer::of(to, script)));
        let connectionless = peer.as_ref().is_some_and(|peer| peer.connectionless);
        Self {
            id,
            kind,
            patient: group.interaction == Interaction::Async,
            topic: group.topic.for_device(id.index).into(),
            gates: Gates::of(id, script),
            present: plan.presence(),
            sends_blind: connectionless && kind == Kind::OneWay && !group.qos.is_reliable(),
            peer,
            outbox,
            awaited: VecDeque::new(),
            awaited_counted: 0,
            owed_since: 0.0,
        }
    }

    /// Ends the wait for the message with this tag.
    pub(super) fn land(&mut self, tag: u64, now: f64) -> Option<Planned> {
        let position = self.awaited.iter().position(|message| message.sequence == tag)?;
        let message = self.awaited.remove(position)?;
        if self.awaited.is_empty() {
            self.awaited = VecDeque::new();
        }
        self.awaited_counted -= u32::from(message.counted);
        self.owed_since = now;
        Some(message)
    }

    pub(super) fn confirmed(&mut self, tag: u64, moment: &mut Moment) -> Option<Planned> {
        let message = self.land(tag, moment.now)?;
        let activity = &mut moment.tally.groups[self.id.group].activity;
        activity.confirmed.record(moment.now);
        if message.counted {
            activity.confirm_time.record(moment.script.wall_seconds(moment.now - message.due));
        }
        Some(message)
    }

    fn is_reachable(&mut self, now: f64) -> bool {
        self.gates.network.seek(now)
            && self.peer.as_mut().is_none_or(|peer| peer.gates.presence(now) == Presence::Online)
    }
}

impl Device for Sender {
    fn advance(&mut self, moment: &mut Moment, outlet: &mut dyn Outlet) -> bool {
        let (now, script, reachable) = (moment.now, moment.script, self.is_reachable(moment.now));
        let lifetime = script.scenario.groups[self.id.group].lifetime;
        let more = self.outbox.advance(moment, reachable, |message| {
            if !outlet.can_post() {
                return Offer::NotNow;
            }
            let deadline = match (self.kind, lifetime.limit()) {
                _ if self.patient => f64::INFINITY,
                (Kind::OneWay, Some(limit)) if script.scenario.expiry == Expiry::Head => {
                    message.birth + limit
                }
                (Kind::OneWay, _) => f64::INFINITY,
                _ => message.deadline,
            };
            let mut outgoing =
                script.message(self.id, self.topic.clone(), &message.header(self.id, script));
            if self.kind != Kind::OneWay {
                outgoing = outgoing.of_kind(self.kind);
            }
            match outlet.post(outgoing, deadline, message.sequence) {
                Ok(Posted::Forgotten) => {}
                Ok(Posted::Unconfirmed) => {
                    if self.awaited.is_empty() {
                        self.owed_since = now;
                    }
                    self.awaited.push_back(message);
                    self.awaited_counted += u32::from(message.counted);
                }
                Err(reason) => return Offer::Refused(reason),
            }
            Offer::Taken
        });
        self.outbox.note_if_settled(self.awaited_counted > 0, moment);
        more
    }

    fn written(&mut self, now: f64, outlet: &dyn Outlet) {
        // Only our own buffer was full, so the wait for the next turn is no fault of the peer's.
        if self.outbox.is_waiting() && outlet.can_post() {
            self.outbox.end_wait(now);
        }
    }

    fn handle(&mut self, event: Event, moment: &mut Moment, _: &mut dyn Outlet) {
        let (tag, reason) = match event {
            Event::Confirmed { tag } => {
                self.confirmed(tag, moment);
                return;
            }
            Event::TimedOut { tag } => {
                self.land(tag, moment.now);
                return;
            }
            Event::Refused { tag, reason } => (tag, reason),
            Event::Declined { tag, status, .. } => (tag, format!("status {status}")),
            _ => {
                let tally = &mut moment.tally.groups[self.id.group];
                return tally.incident(incident::MISROUTED_MESSAGE, "not a receiver");
            }
        };
        // An unreliable link gives up on what is out whenever either end leaves.
        let planned = self.gates.presence(moment.now) != Presence::Online
            || self.peer.as_mut().is_some_and(|peer| peer.is_away(moment.now));
        let reliable = moment.script.scenario.groups[self.id.group].qos.is_reliable();
        if let Some(message) = self.land(tag, moment.now).filter(|_| reliable || !planned) {
            self.outbox.note_refusal(message, &reason, moment);
        }
    }

    fn presence(&mut self, now: f64) -> Presence {
        let waiting = !self.awaited.is_empty();
        let busy = self.outbox.is_busy(now) || (waiting && !self.patient);
        let present = self.present.seek(now);
        let own = match self.gates.lingering(now, busy) {
            Presence::Online if !(present || busy || waiting) => Presence::Asleep,
            own => own,
        };
        match self.peer.as_mut().map(|peer| peer.gates.lingering(now, waiting)) {
            Some(peers) if own == Presence::Online && !self.sends_blind => peers,
            _ => own,
        }
    }

    fn next_wake(&self, now: f64) -> f64 {
        let peers = self.peer.as_ref().map_or(f64::INFINITY, |peer| peer.gates.next_edge());
        self.outbox.next_wake(now).min(self.gates.next_edge()).min(self.present.until()).min(peers)
    }

    fn finish(&mut self, moment: &mut Moment) {
        self.outbox.finish(moment);
        let reachable = self.is_reachable(moment.now);
        let returned = self.peer.as_mut().map_or(0.0, |peer| peer.returned(moment.now));
        let owed = moment.now - self.owed_since.max(self.gates.network.since()).max(returned);
        let patience = moment.script.scenario.time_scale.to_scenario(WITHHELD);
        if self.kind == Kind::OneWay && reachable && owed > patience {
            moment.tally.groups[self.id.group].activity.refused += u64::from(self.awaited_counted);
        }
    }

    fn peer(&mut self) -> Option<&mut Peer> {
        self.peer.as_deref_mut()
    }

    fn prefetch_parts(&self) {
        prefetch(&self.topic[..]);
        self.outbox.prefetch_parts();
    }
}
