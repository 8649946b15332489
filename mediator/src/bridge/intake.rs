//! The inlets that give nothing unless they are asked: a tuple space, and a server's stream.

use std::collections::HashSet;
use std::time::Duration;

use ebbtide_connector::{Control, Kind, Message};
use tokio::time::Instant;

use super::{Fate, Ports};
use crate::blueprint::Route;
use crate::file::Style;

/// Takes that wait in the space at once.
const TAKES: usize = 16;
/// The rest after a refusal, or after the end of a stream.
const PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Intake {
    port: usize,
    /// `None` for an inlet that needs no asking.
    request: Option<Message>,
    open: HashSet<u64>,
    last_tag: u64,
    resume: Option<Instant>,
}

impl Intake {
    pub fn new(route: &Route, port: usize) -> Self {
        let takes = route.inlet.protocol.style() == Style::Space;
        let take =
            takes.then(|| Message::new(route.inlet.template.filter(), "").of_kind(Kind::Take));
        Self {
            port,
            request: take.or(route.opening.clone()),
            open: HashSet::new(),
            last_tag: 0,
            resume: None,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.resume
    }

    pub fn advance(&mut self, world: &mut impl Ports, route: &Route, room: usize) {
        let Some(request) = self.request.clone() else { return };
        self.resume.take_if(|at| *at <= world.now());
        let wanted = if request.kind() == Kind::Take { room.min(TAKES) } else { 1 };
        while self.resume.is_none() && self.open.len() < wanted && world.can_post(self.port) {
            self.last_tag += 1;
            match world.post(self.port, request.clone(), self.last_tag) {
                Ok(_) => drop(self.open.insert(self.last_tag)),
                Err(reason) => self.pause(world, route, reason),
            }
        }
    }

    /// Gives the tuple or the item, if one came.
    pub fn handle(
        &mut self,
        world: &mut impl Ports,
        route: &Route,
        tag: u64,
        fate: Fate,
    ) -> Option<Message> {
        let cause = match fate {
            Fate::Confirmed => return None,
            // CoAP confirms an observation with a first notification, which may be empty.
            Fate::Replied(item) if route.opening.is_some() => {
                return Some(item).filter(|item| !item.payload.is_empty());
            }
            Fate::Replied(tuple) => {
                self.open.remove(&tag);
                return Some(tuple);
            }
            Fate::Ended | Fate::TimedOut => "the stream ended".into(),
            Fate::Declined(status, _) => format!("status {status}"),
            Fate::Refused(reason) => reason,
        };
        self.open.remove(&tag);
        self.pause(world, route, cause);
        None
    }

    pub fn stop(&mut self, world: &mut impl Ports) {
        self.resume = None;
        self.open.drain().for_each(|tag| world.control(self.port, tag, Control::Close));
    }

    fn pause(&mut self, world: &mut impl Ports, route: &Route, cause: String) {
        world.complain(&route.name, format!("will ask its source again: {cause}"));
        self.resume = Some(world.now() + PAUSE);
    }
}
