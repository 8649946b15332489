//! A device whose flow ends with what comes back to it: a client that waits for replies, a reader
//! or a taker, or any sender to a server that is not ours.

use ebbtide_connector::{Event, Presence};
use ebbtide_model::direct::Replies;
use ebbtide_model::pubsub::Subscriber;
use ebbtide_model::station::Job;
use ebbtide_proto::Receipt;
use ebbtide_spec::outcome::incident;
use ebbtide_spec::{DeviceId, Interaction, Lifetime};

use super::inbox::Inbox;
use super::outbox::Planned;
use super::server::receipt_for;
use super::{Device, Incident, Moment, Outlet, Peer, Script, Sender};
use crate::tally::Tally;

enum Way {
    FromServer { server: DeviceId, stations: Replies },
    FromSpace(Subscriber),
}

pub(crate) struct Asker {
    id: DeviceId,
    sender: Sender,
    way: Way,
    inbox: Inbox,
}

impl Asker {
    /// Without a `server`, the device asks a tuple space.
    pub fn new(id: DeviceId, server: Option<DeviceId>, script: &Script, tally: &mut Tally) -> Self {
        let (plan, expiry) = (script.plan(id), script.scenario.expiry);
        let way = match server {
            Some(server) => Way::FromServer {
                server,
                stations: Replies::new(&plan, &script.plan(server), expiry),
            },
            None => Way::FromSpace(Subscriber::new(&plan, expiry, None)),
        };
        Self {
            id,
            sender: Sender::new(id, server, script, tally),
            way,
            inbox: Inbox::new(server.unwrap_or(id)),
        }
    }

    /// `timeout` is the deadline of the request that got this tuple.
    fn take_tuple(
        &mut self,
        payload: &[u8],
        timeout: f64,
        moment: &mut Moment,
    ) -> Result<(), Incident> {
        let Way::FromSpace(stations) = &mut self.way else { return Ok(()) };
        let header = moment.script.header(payload)?;
        let Some(arrival) = self.inbox.admit(&header, moment)? else { return Ok(()) };
        let job =
            Job::new(header.birth, moment.script.scenario.groups[header.sender.group].lifetime);
        let job = Job { deadline: job.deadline.min(timeout), ..job };
        self.inbox.settle(arrival, job, stations.receive(moment.now, job, arrival.key()), moment)
    }

    /// A server that is not ours echoes no header, so a reply is known by its request.
    fn take_reply(
        &mut self,
        request: Planned,
        payload: &[u8],
        moment: &mut Moment,
    ) -> Result<(), Incident> {
        let Way::FromServer { server, stations } = &mut self.way else {
            return self.take_tuple(payload, request.deadline, moment);
        };
        let (now, script) = (moment.now, moment.script);
        let (own, servers) =
            (&script.scenario.groups[self.id.group], &script.scenario.groups[server.group]);
        let asked = request.header(self.id, script);
        let ready = if servers.wire.external {
            now
        } else {
            let echo = Some(script.header(payload)?)
                .filter(|echo| (echo.sender, echo.sequence) == (self.id, asked.sequence));
            echo.ok_or((incident::MISROUTED_MESSAGE, "the reply to another request"))?.sent
        };
        let Some(arrival) = self.inbox.admit(&asked, moment)? else { return Ok(()) };
        let job = match own.interaction {
            Interaction::Async => Job::new(ready, servers.lifetime),
            _ => Job::new(request.birth, own.lifetime),
        };
        let end = match own.interaction {
            Interaction::OneWay => Ok(now),
            Interaction::Async
                if servers.lifetime == Lifetime::Zero
                    && !self.sender.gates.stayed_online(ready, now) =>
            {
                arrival.note(Receipt::Late, moment);
                return Ok(());
            }
            _ => stations.receive(now, job, arrival.key()),
        };
        self.inbox.settle(arrival, job, end, moment)
    }

    /// An emulated server says which of its own stations discarded a request.
    fn discarded(&self, status: u16, script: &Script) -> Option<Receipt> {
        let Way::FromServer { server, .. } = &self.way else { return None };
        receipt_for(status).filter(|_| !script.scenario.groups[server.group].wire.external)
    }

    fn take(
        &mut self,
        event: Event,
        moment: &mut Moment,
        outlet: &mut dyn Outlet,
    ) -> Result<(), Incident> {
        let one_way =
            moment.script.scenario.groups[self.id.group].interaction == Interaction::OneWay;
        match event {
            Event::Replied { tag, message } => match self.sender.land(tag, moment.now) {
                Some(request) => self.take_reply(request, &message.payload, moment)?,
                None => self.take_tuple(&message.payload, moment.now.next_down(), moment)?,
            },
            // A take that won just after its timeout.
            Event::Received(message) => {
                self.take_tuple(&message.payload, moment.now.next_down(), moment)?
            }
            Event::Confirmed { tag } if one_way => {
                if let Some(message) = self.sender.confirmed(tag, moment) {
                    self.take_reply(message, &[], moment)?;
                }
            }
            Event::Declined { tag, status, .. }
                if let Some(receipt) = self.discarded(status, moment.script) =>
            {
                if let Some(request) = self.sender.land(tag, moment.now)
                    && let Some(arrival) =
                        self.inbox.admit(&request.header(self.id, moment.script), moment)?
                {
                    arrival.note(receipt, moment);
                }
            }
            event => self.sender.handle(event, moment, outlet),
        }
        Ok(())
    }
}

impl Device for Asker {
    fn advance(&mut self, moment: &mut Moment, outlet: &mut dyn Outlet) -> bool {
        self.inbox.advance(moment);
        self.sender.advance(moment, outlet)
    }

    fn handle(&mut self, event: Event, moment: &mut Moment, outlet: &mut dyn Outlet) {
        if let Err((kind, reason)) = self.take(event, moment, outlet) {
            moment.tally.groups[self.id.group].incident(kind, reason);
        }
    }

    fn presence(&mut self, now: f64) -> Presence {
        self.sender.presence(now)
    }

    fn next_wake(&self, now: f64) -> f64 {
        self.sender.next_wake(now).min(self.inbox.next_wake())
    }

    fn finish(&mut self, moment: &mut Moment) {
        self.sender.finish(moment);
        self.inbox.finish(moment);
    }

    fn peer(&mut self) -> Option<&mut Peer> {
        self.sender.peer()
    }
}
