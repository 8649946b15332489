//! A mediator's logic, without I/O and without a clock of its own.
//!
//! Each route is a [`lane::Lane`]: a bounded queue between the port at its inlet and the port at
//! its outlet. A reliable message is answered only when the outlet has confirmed it, so until then
//! its sender still has it, and a crash loses nothing that was acknowledged.

mod caller;
mod intake;
mod lane;
mod report;
mod streams;
#[cfg(test)]
mod tests;

use std::hash::Hash;

use caller::Caller;
use ebbtide_connector::{Answer, Control, Kind, Message, Posted, Unsent};
use ebbtide_spec::Interaction;
use lane::Lane;
pub use report::{Counts, Report, RouteReport};
use tokio::time::Instant;

use crate::blueprint::{Blueprint, Limits, Route};
use crate::data::Flaw;
use crate::file::Protocol;

/// The world around a bridge. A port is an index into [`Wiring::ports`].
pub(crate) trait Ports {
    type Ticket: Copy + Eq + Hash;

    fn now(&self) -> Instant;
    fn can_post(&self, port: usize) -> bool;
    fn post(&mut self, port: usize, message: Message, tag: u64) -> Result<Posted, String>;
    fn control(&mut self, port: usize, tag: u64, control: Control);
    fn answer(&mut self, port: usize, ticket: Self::Ticket, answer: Answer) -> Result<(), Unsent>;
    fn pause(&mut self, port: usize, paused: bool);
    /// Tells the operator of a route's trouble.
    fn complain(&mut self, route: &str, trouble: String);
}

/// What happened at a port.
pub(crate) enum News<T> {
    Up,
    Down,
    Message(Option<T>, Message),
    Abandoned(T),
    Posted(u64, Fate),
}

/// What came of something that was posted.
pub(crate) enum Fate {
    Confirmed,
    Replied(Message),
    Ended,
    TimedOut,
    Declined(u16, Message),
    Refused(String),
}

/// The routes that a port serves, as indices.
#[derive(Clone, Debug)]
pub(crate) enum Port {
    /// Only a listener has several.
    Inlet(Vec<usize>),
    Outlet(usize),
}

/// Gives each end of each route a port of its own, so that one full route holds up no other.
/// Routes that listen at one endpoint have to share.
pub(crate) struct Wiring {
    pub ports: Vec<Port>,
    /// For each route, the ports of its inlet and its outlet.
    pub ends: Vec<(usize, usize)>,
}

impl Wiring {
    pub fn new(routes: &[Route]) -> Self {
        let (mut ports, mut ends) = (Vec::new(), Vec::<(usize, usize)>::new());
        for (index, route) in routes.iter().enumerate() {
            let shares = |other: &Route| {
                route.listens() && other.listens() && other.inlet.site == route.inlet.site
            };
            let inlet =
                routes[..index].iter().position(shares).map(|other| ends[other].0).unwrap_or_else(
                    || {
                        ports.push(Port::Inlet(Vec::new()));
                        ports.len() - 1
                    },
                );
            if let Port::Inlet(served) = &mut ports[inlet] {
                served.push(index);
            }
            ends.push((inlet, ports.len()));
            ports.push(Port::Outlet(index));
        }
        Self { ports, ends }
    }
}

pub(crate) struct Bridge<P: Ports> {
    lanes: Vec<Lane<P::Ticket>>,
    ports: Vec<Port>,
    paused: Vec<bool>,
    limits: Limits,
    draining: bool,
    unrouted: u64,
}

impl<P: Ports> Bridge<P> {
    pub fn new(blueprint: &Blueprint) -> Self {
        let (Wiring { ports, ends }, limits) = (Wiring::new(&blueprint.routes), blueprint.limits);
        let lanes = blueprint
            .routes
            .iter()
            .zip(ends)
            .map(|(route, ends)| Lane::new(route.clone(), ends, limits));
        Self {
            lanes: lanes.collect(),
            paused: vec![false; ports.len()],
            ports,
            limits,
            draining: false,
            unrouted: 0,
        }
    }

    pub fn handle(&mut self, world: &mut P, port: usize, news: News<P::Ticket>) {
        match (&self.ports[port], news) {
            (Port::Outlet(lane), news) => self.lanes[*lane].handle_outlet(world, news),
            (Port::Inlet(_), News::Message(ticket, message)) => {
                self.dispatch(world, port, ticket, message)
            }
            (Port::Inlet(lanes), News::Abandoned(ticket)) => {
                lanes.iter().for_each(|&lane| self.lanes[lane].abandon(world, ticket));
            }
            (Port::Inlet(lanes), News::Down) => {
                lanes.iter().for_each(|&lane| self.lanes[lane].lose_callers(world))
            }
            (Port::Inlet(lanes), News::Posted(tag, fate)) => {
                if let Some(message) = self.lanes[lanes[0]].handle_intake(world, tag, fate) {
                    self.dispatch(world, port, None, message);
                }
            }
            (Port::Inlet(_), News::Up) => {}
        }
    }

    /// Call after every batch of news, and at the [deadline](Bridge::deadline).
    pub fn advance(&mut self, world: &mut P) {
        self.lanes.iter_mut().for_each(|lane| lane.advance(world, self.draining));
        (0..self.ports.len()).for_each(|port| self.throttle(world, port));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.lanes.iter().filter_map(Lane::deadline).min()
    }

    /// Takes nothing new from here on.
    pub fn drain(&mut self, world: &mut P) {
        self.draining = true;
        self.lanes.iter_mut().for_each(|lane| lane.stop_intake(world));
        self.advance(world);
    }

    pub fn held(&self) -> usize {
        self.lanes.iter().map(Lane::held).sum()
    }

    /// Tells those who still wait that no answer will come.
    pub fn give_up(&mut self, world: &mut P) {
        self.lanes.iter_mut().for_each(|lane| lane.give_up(world));
    }

    pub fn report(&self, name: &str) -> Report {
        Report {
            name: name.into(),
            unrouted: self.unrouted,
            routes: self.lanes.iter().map(Lane::report).collect(),
        }
    }

    /// Stops reading a port once none of its routes has room.
    fn throttle(&mut self, world: &mut P, port: usize) {
        let Port::Inlet(lanes) = &self.ports[port] else { return };
        let mut lanes = lanes.iter().map(|&lane| &self.lanes[lane]);
        let paused = lanes.all(|lane| !lane.takes_tuples() && (self.draining || lane.is_full()));
        if std::mem::replace(&mut self.paused[port], paused) != paused {
            world.pause(port, paused);
        }
    }

    fn dispatch(
        &mut self,
        world: &mut P,
        port: usize,
        ticket: Option<P::Ticket>,
        message: Message,
    ) {
        let arrived = world.now();
        let Port::Inlet(lanes) = &self.ports[port] else { return };
        let mut caller = Caller::new(&self.lanes[lanes[0]].route, port, ticket, &message);
        let mut miss = Flaw::new(404, "no operation has this scope");
        for &index in lanes {
            let lane = &mut self.lanes[index];
            let translated = accepts(&lane.route, &message).and_then(|()| {
                lane.route.forward.apply(&message, None, &self.limits).map_err(Some)
            });
            match translated {
                Err(None) => continue,
                Err(Some(flaw)) if (404..=406).contains(&flaw.status) => {
                    miss = flaw;
                    continue;
                }
                Err(Some(flaw)) => lane.refuse_malformed(world, caller, &flaw),
                // A port that cannot be paused, since its other routes have room.
                Ok(_) if lane.is_full() && lanes.len() > 1 && !self.paused[port] => {
                    lane.refuse_overflow(world, caller)
                }
                Ok((message, soap_id)) => {
                    caller.soap_id = soap_id;
                    lane.admit(world, caller, message, arrived);
                }
            }
            return self.throttle(world, port);
        }
        // Every plain WebSocket client opens a stream by connecting, whether it wants one or not.
        let route = &self.lanes[lanes[0]].route;
        self.unrouted +=
            u64::from(message.kind() != Kind::Open || route.inlet.protocol != Protocol::WebSocket);
        caller.refuse(world, miss.status, &miss.to_string());
    }
}

/// Fails with a flaw if the scope is the route's, but the verb or the interaction is not.
fn accepts(route: &Route, message: &Message) -> Result<(), Option<Flaw>> {
    if route.opening.is_some() {
        return Ok(());
    }
    str::from_utf8(&message.topic)
        .ok()
        .and_then(|path| route.inlet.template.capture(path))
        .ok_or(None)?;
    match (&route.inlet.verb, &message.details().verb, route.interaction == Interaction::Stream) {
        (Some(wanted), Some(verb), _) if wanted != verb => {
            Err(Some(Flaw::new(405, format!("use {wanted}"))))
        }
        (.., true) if message.kind() != Kind::Open => {
            Err(Some(Flaw::new(406, "this is a stream; accept text/event-stream, or observe it")))
        }
        (.., false) if message.kind() == Kind::Open => {
            Err(Some(Flaw::new(406, "this is not a stream")))
        }
        _ => Ok(()),
    }
}
