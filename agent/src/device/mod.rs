//! Devices as state machines: the time and the connection's events go in, and messages and the
//! presence to hold come out. Nothing here sleeps or touches a socket.
//!
//! A device that dials several peers is one state machine for each, so each has one connection.

mod asker;
mod gates;
mod inbox;
mod outbox;
mod receiver;
mod script;
mod sender;
mod server;
mod stream;
#[cfg(test)]
mod tests;

pub(crate) use asker::Asker;
use ebbtide_connector::{Answer, Control, Event, Message, Posted, Presence, Ticket, Unsent};
pub(crate) use gates::Peer;
pub(crate) use receiver::Receiver;
pub(crate) use script::Script;
pub(crate) use sender::Sender;
pub(crate) use server::Server;
pub(crate) use stream::{Consumer, Producer};

use crate::clock::Clock;
use crate::tally::Tally;

/// One moment of a run, as a device sees it.
pub(crate) struct Moment<'a> {
    pub now: f64,
    pub script: &'a Script,
    pub tally: &'a mut Tally,
}

impl Moment<'_> {
    /// Moves on to the clock's time, never back, and returns false at the horizon.
    pub fn catch_up(&mut self, clock: &Clock) -> bool {
        self.now = self.now.max(clock.now()).min(self.script.horizon);
        self.now < self.script.horizon
    }
}

/// A device's side of its connection.
pub(crate) trait Outlet {
    fn can_post(&self) -> bool;
    /// `deadline` is infinite if the peer is to be given none.
    fn post(&mut self, message: Message, deadline: f64, tag: u64) -> Result<Posted, String>;
    fn answer(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Unsent>;
    fn control(&mut self, tag: u64, control: Control);
}

pub(crate) trait Device: Send {
    /// Does what is due, and returns whether more can be done at once.
    fn advance(&mut self, moment: &mut Moment, outlet: &mut dyn Outlet) -> bool;

    /// The connection has written what it could of the posts of `now`.
    fn written(&mut self, _now: f64, _outlet: &dyn Outlet) {}

    /// Takes a message or an answer from the connection.
    fn handle(&mut self, event: Event, moment: &mut Moment, outlet: &mut dyn Outlet);

    fn presence(&mut self, now: f64) -> Presence;

    /// When [`Device::advance`] or [`Device::presence`] next has something new.
    fn next_wake(&self, now: f64) -> f64;

    /// Hands everything left to the tally.
    fn finish(&mut self, moment: &mut Moment);

    /// The emulated device that this one dials, if any.
    fn peer(&mut self) -> Option<&mut Peer> {
        None
    }

    /// Prefetches what a turn uses outside the device's own memory.
    fn prefetch_parts(&self) {}
}

/// The kind of an incident, and its reason.
type Incident = (&'static str, &'static str);
