//! A subscriber. Each real arrival passes through the device's own stations before the app has it.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use ebbtide_connector::Presence;
use ebbtide_model::pubsub::Subscriber;
use ebbtide_model::station::{Job, Loss};
use ebbtide_proto::Receipt;
use ebbtide_spec::DeviceId;
use ebbtide_spec::outcome::{Fate, incident};
use ebbtide_spec::plan::Key;

use super::{Device, Gates, Moment, Outlet, Script};
use crate::header::{Header, Unreadable};
use crate::ledger::Ledger;
use crate::tally::{PairLedger, Tally};

/// The most messages that one device's stations hold. Past it the run is inconclusive.
const MAX_INSIDE: usize = 1 << 20;

/// A sender that this device has heard from.
struct Source {
    flow: usize,
    key: Key,
    ledger: Ledger,
}

/// A message in the device's stations, whose end is known but may not have come yet.
struct Inside {
    header: Header,
    flow: usize,
    job: Job,
    end: Result<f64, Loss>,
}

impl Inside {
    fn ends_at(&self) -> f64 {
        self.end.unwrap_or_else(|loss| loss.time)
    }

    fn receipt_at(&self, cut: f64) -> Receipt {
        match self.job.fate_at(self.end, cut) {
            Fate::Delivered => Receipt::Delivered,
            Fate::Expired => Receipt::Expired,
            Fate::Overflowed => Receipt::Overflowed,
            Fate::DroppedOffline => Receipt::DroppedOffline,
            Fate::Lost | Fate::Unfinished => Receipt::Unfinished,
        }
    }

    fn leave(&self, tally: &mut Tally) {
        let (Ok(time), flow) = (self.end, &mut tally.flows[self.flow]) else { return };
        flow.deliveries.record(time);
        if self.header.counted {
            flow.status.delivered += 1;
            flow.response_time.record(time - self.header.birth);
        }
    }
}

pub(crate) struct SubscriberDevice {
    id: DeviceId,
    gates: Gates,
    stations: Subscriber,
    sources: HashMap<DeviceId, Source>,
    inside: VecDeque<Inside>,
}

impl SubscriberDevice {
    pub fn new(id: DeviceId, script: &Script) -> Self {
        let plan = script.plan(id);
        let stations = Subscriber::new(&plan, script.scenario.expiry, None);
        Self {
            id,
            gates: Gates::new(&plan),
            stations,
            sources: HashMap::new(),
            inside: VecDeque::new(),
        }
    }

    /// Takes a payload in, or returns the kind of incident that it is and why.
    fn take(
        &mut self,
        payload: &[u8],
        moment: &mut Moment,
    ) -> Result<(), (&'static str, &'static str)> {
        let (now, script) = (moment.now, moment.script);
        let header = match Header::read(payload) {
            Ok(header) if header.run == script.run => header,
            Ok(_) => return Err((incident::FOREIGN_MESSAGE, "from another run")),
            Err(Unreadable::Foreign) => return Err((incident::FOREIGN_MESSAGE, "no header")),
            Err(Unreadable::Corrupted) => {
                return Err((incident::CORRUPTED_PAYLOAD, "bad checksum"));
            }
        };
        let source = match self.sources.entry(header.sender) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(
                source(script, header.sender, self.id)
                    .ok_or((incident::MISROUTED_MESSAGE, "the topics do not match"))?,
            ),
        };
        let flow = &mut moment.tally.flows[source.flow];
        if header.sequence < source.ledger.end() {
            if source.ledger.get(header.sequence).is_some() {
                flow.duplicates += u64::from(header.counted);
                return Ok(());
            }
            flow.reordered += u64::from(header.counted);
        }
        flow.status.arrived += u64::from(header.counted);

        let job = Job::new(header.birth, script.scenario.groups[header.sender.group].lifetime);
        // The model's broker would not have passed these on, so they take no service here.
        let waited = job.impatient && !self.gates.stayed_online(header.sent, now);
        if waited || header.sent > job.deadline {
            source.ledger.set(header.sequence, Receipt::Late);
            return Ok(());
        }
        // A late message enters the stations all the same: under `expiry: exit` it is served.
        let end = self.stations.receive(now, job, source.key.child(header.sequence));
        let message = Inside { header, flow: source.flow, job, end };
        if now > job.deadline {
            source.ledger.set(header.sequence, Receipt::Late);
            return Ok(());
        }
        source.ledger.set(header.sequence, message.receipt_at(message.ends_at()));
        if message.ends_at() <= now {
            message.leave(moment.tally);
        } else if self.inside.len() < MAX_INSIDE {
            if header.counted {
                moment.tally.stay_busy_until(message.ends_at().min(job.deadline));
            }
            self.inside.push_back(message);
        } else {
            source.ledger.set(header.sequence, Receipt::Unfinished);
            return Err((incident::RECEIVER_OVERRUN, "a million messages wait in one device"));
        }
        Ok(())
    }
}

/// `None` unless the scenario sends from `sender` to `receiver`.
fn source(script: &Script, sender: DeviceId, receiver: DeviceId) -> Option<Source> {
    let scenario = &script.scenario;
    let flow = scenario.flow_between(sender.group, receiver.group)?;
    let expected = sender.index < scenario.groups[sender.group].count
        && scenario.audience(scenario.flows[flow], sender.index).contains(&receiver.index);
    expected.then(|| Source { flow, key: script.plan(sender).key, ledger: Ledger::default() })
}

impl Gates {
    fn stayed_online(&mut self, since: f64, now: f64) -> bool {
        self.presence(now) == Presence::Online
            && self.connectivity.since().max(self.network.since()) <= since
    }
}

impl Device for SubscriberDevice {
    fn advance(&mut self, moment: &mut Moment, _: &mut impl Outlet) -> bool {
        while let Some(message) =
            self.inside.pop_front_if(|message| message.ends_at() <= moment.now)
        {
            message.leave(moment.tally);
        }
        false
    }

    fn presence(&mut self, now: f64) -> Presence {
        self.gates.presence(now)
    }

    fn next_wake(&self, _: f64) -> f64 {
        self.inside.front().map_or(f64::INFINITY, Inside::ends_at).min(self.gates.next_edge())
    }

    fn received(&mut self, payload: &[u8], moment: &mut Moment) {
        if let Err((kind, reason)) = self.take(payload, moment) {
            moment.tally.groups[self.id.group].incident(kind, reason);
        }
    }

    fn answered(&mut self, _: u64, _: Option<&str>, _: &mut Moment) {}

    fn finish(&mut self, moment: &mut Moment) {
        // From the back, so that each correction touches only the end of its ledger.
        for message in std::mem::take(&mut self.inside).into_iter().rev() {
            if message.ends_at() <= moment.now {
                message.leave(moment.tally);
            } else if let Some(source) = self.sources.get_mut(&message.header.sender) {
                source.ledger.set(message.header.sequence, message.receipt_at(moment.now));
            }
        }
        let receiver = self.id.index;
        moment.tally.ledgers.extend(self.sources.drain().map(|(sender, source)| PairLedger {
            flow: source.flow,
            sender: sender.index,
            receiver,
            ledger: source.ledger,
        }));
    }
}
