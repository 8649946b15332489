//! A server that answers. It holds each reply until its stations let it go and its client is there.
//!
//! A reliable client asks again after a reconnect. That copy is not served: it only gives the reply
//! a new way back.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use ebbtide_connector::{Answer, Event, Kind, Presence, Ticket, Unsent};
use ebbtide_model::direct::Receiver;
use ebbtide_model::station::Job;
use ebbtide_proto::Receipt;
use ebbtide_spec::plan::Key;
use ebbtide_spec::{DeviceId, Interaction};

use super::gates::Hours;
use super::inbox::{MAX_INSIDE, OVERRUN, receipt_of};
use super::{Device, Incident, Moment, Outlet, Peer, Script};
use crate::header::Header;
use crate::ledger::Ledger;

/// How the server tells a client what its own stations did with a request. Each status has its
/// counterpart in every protocol.
const STATUSES: [(Receipt, u16); 5] = [
    (Receipt::Expired, 504),
    (Receipt::Overflowed, 503),
    (Receipt::DroppedOffline, 502),
    (Receipt::Late, 412),
    (Receipt::Unfinished, 501),
];

pub(super) fn receipt_for(status: u16) -> Option<Receipt> {
    STATUSES.iter().find(|known| known.1 == status).map(|known| known.0)
}

fn refusal(receipt: Receipt) -> Answer {
    Answer::refuse(
        STATUSES.iter().find(|known| known.0 == receipt).map_or(500, |known| known.1),
        "",
    )
}

type RequestId = (DeviceId, u64);

struct Client {
    key: Key,
    peer: Peer,
    served: Ledger,
}

struct Held {
    echo: Header,
    due: f64,
    deadline: f64,
    /// With the time at which it was given.
    ticket: Option<(Ticket, f64)>,
}

pub(crate) struct Server {
    id: DeviceId,
    hours: Hours,
    stations: Receiver,
    clients: HashMap<DeviceId, Client>,
    held: HashMap<RequestId, Held>,
    /// Replies in the order in which they are due.
    schedule: VecDeque<(f64, RequestId)>,
    /// When to look for replies that expired while their client was away.
    next_sweep: f64,
}

impl Server {
    pub fn new(id: DeviceId, script: &Script) -> Self {
        Self {
            id,
            hours: Hours::of(id, script),
            stations: Receiver::new(&script.plan(id), script.scenario.expiry),
            clients: HashMap::new(),
            held: HashMap::new(),
            schedule: VecDeque::new(),
            next_sweep: f64::INFINITY,
        }
    }

    /// Returns the answer, unless it has to wait.
    fn ask(
        &mut self,
        ticket: Ticket,
        payload: &[u8],
        moment: &Moment,
    ) -> Result<Option<Answer>, Incident> {
        let (now, script) = (moment.now, moment.script);
        let header = script.header(payload)?;
        let request = (header.sender, header.sequence);
        let client = match self.clients.entry(header.sender) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                script.flow(header.sender, self.id)?;
                let (key, peer) = (script.plan(header.sender).key, Peer::of(header.sender, script));
                new.insert(Client { key, peer, served: Ledger::default() })
            }
        };
        if let Some(held) = self.held.get_mut(&request) {
            held.ticket = Some((ticket, now));
            if held.due <= now {
                self.schedule.push_front((now, request));
            }
            return Ok(None);
        }
        match client.served.get(header.sequence) {
            Some(Receipt::Delivered) => {
                return Ok(Some(script.reply(self.id, &Header { sent: now, ..header })));
            }
            Some(discarded) => return Ok(Some(refusal(discarded))),
            None if self.held.len() >= MAX_INSIDE => return Err(OVERRUN),
            None => {}
        }

        let job = Job::new(header.birth, script.scenario.groups[header.sender.group].lifetime);
        let key = client.key.child(header.sequence);
        let reply = self.stations.receive(now, job, key).and_then(|received| {
            let reply = self.stations.answer(received, job, key);
            reply.map_or(Ok((job, received)), |reply| Ok((reply.job, reply.sent?)))
        });
        let receipt = match reply {
            _ if now > job.deadline => Receipt::Late,
            Ok((reply, due)) if due <= reply.deadline => {
                // The client needs to know when the reply's own lifetime began.
                let own = &script.scenario.groups[self.id.group];
                let lifetime = own
                    .lifetime
                    .limit()
                    .filter(|&limit| limit > 0.0 && own.interaction == Interaction::Async);
                let echo =
                    Header { sent: lifetime.map_or(due, |limit| reply.deadline - limit), ..header };
                self.held.insert(
                    request,
                    Held { echo, due, deadline: reply.deadline, ticket: Some((ticket, now)) },
                );
                self.schedule.push_back((due, request));
                Receipt::Delivered
            }
            Ok(_) => Receipt::Expired,
            Err(loss) => receipt_of(job.fate_at(Err(loss), loss.time.min(script.horizon))),
        };
        client.served.set(header.sequence, receipt);
        Ok((receipt != Receipt::Delivered).then(|| refusal(receipt)))
    }

    /// Returns false if the connection has no room for the reply.
    fn reply(&mut self, request: RequestId, moment: &Moment, outlet: &mut dyn Outlet) -> bool {
        let (now, script) = (moment.now, moment.script);
        let (Some(held), Some(client)) =
            (self.held.get_mut(&request), self.clients.get_mut(&request.0))
        else {
            return true;
        };
        let own = &script.scenario.groups[self.id.group];
        let (sleeps, returned) =
            (own.interaction == Interaction::Async, self.hours.gates.network.since());
        let sent = match held
            .ticket
            .filter(|&(_, asked)| client.peer.still_waits(asked, now, sleeps, returned))
        {
            Some((ticket, _)) => outlet.answer(ticket, script.reply(self.id, &held.echo)),
            None => Err(Unsent::Gone),
        };
        match sent {
            Err(Unsent::Full) => return false,
            Err(_) if own.qos.is_reliable() => {
                held.ticket = None;
                self.next_sweep = self.next_sweep.min(held.deadline);
            }
            _ => drop(self.held.remove(&request)),
        }
        true
    }

    fn sweep(&mut self, moment: &Moment) {
        for ((client, sequence), _) in self.held.extract_if(|_, held| held.deadline <= moment.now) {
            self.clients
                .entry(client)
                .and_modify(|client| client.served.set(sequence, Receipt::Expired));
        }
        let stranded = self.held.values().filter(|held| held.ticket.is_none());
        let earliest = stranded.map(|held| held.deadline).fold(f64::INFINITY, f64::min);
        self.next_sweep = earliest.max(moment.now + moment.script.margin / 10.0);
    }
}

impl Device for Server {
    fn advance(&mut self, moment: &mut Moment, outlet: &mut dyn Outlet) -> bool {
        self.hours.gates.presence(moment.now);
        while let Some((_, request)) = self.schedule.pop_front_if(|(due, _)| *due <= moment.now) {
            if !self.reply(request, moment, outlet) {
                self.schedule.push_front((moment.now + moment.script.margin / 100.0, request));
                break;
            }
        }
        if self.next_sweep <= moment.now {
            self.sweep(moment);
        }
        false
    }

    fn handle(&mut self, event: Event, moment: &mut Moment, outlet: &mut dyn Outlet) {
        let Event::Asked { ticket, message } = event else { return };
        let answer = match message.kind() {
            Kind::Open => Ok(Some(Answer::End)),
            _ => self.ask(ticket, &message.payload, moment),
        };
        let answer = answer.unwrap_or_else(|(kind, reason)| {
            moment.tally.groups[self.id.group].incident(kind, reason);
            Some(Answer::refuse(400, reason))
        });
        if let Some(answer) = answer {
            let _asker_left = outlet.answer(ticket, answer);
        }
    }

    fn presence(&mut self, now: f64) -> Presence {
        self.hours.presence(now, !self.held.is_empty())
    }

    fn next_wake(&self, _: f64) -> f64 {
        let reply = self.schedule.front().map_or(f64::INFINITY, |(due, _)| *due);
        self.hours.next_edge().min(reply).min(self.next_sweep)
    }

    fn finish(&mut self, _: &mut Moment) {}
}
