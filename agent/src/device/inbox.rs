//! What has arrived at one receiver, and what is still in its stations.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use ebbtide_model::station::{Job, Loss};
use ebbtide_proto::Receipt;
use ebbtide_spec::DeviceId;
use ebbtide_spec::outcome::{Fate, incident};
use ebbtide_spec::plan::Key;

use super::{Incident, Moment};
use crate::header::Header;
use crate::tally::stage_at;

/// The most messages that one device's stations hold. Past it the run is inconclusive.
pub(super) const MAX_INSIDE: usize = 1 << 20;
pub(super) const OVERRUN: Incident =
    (incident::RECEIVER_OVERRUN, "a million messages wait in one device");

#[derive(Clone, Copy)]
struct Source {
    flow: u32,
    /// An index into the tally's ledgers.
    ledger: u32,
    key: Key,
}

/// The first copy of an expected message. It needs a receipt.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    source: Source,
    sequence: u64,
    birth: f64,
    counted: bool,
}

impl Arrival {
    /// Seeds the message's service draws.
    pub fn key(&self) -> Key {
        self.source.key.child(self.sequence)
    }

    pub fn note(&self, receipt: Receipt, moment: &mut Moment) {
        moment.tally.ledgers[self.source.ledger as usize].ledger.set(self.sequence, receipt);
    }
}

/// A message in the device's stations, whose end is known but may not have come yet.
struct Inside {
    arrival: Arrival,
    job: Job,
    end: Result<f64, Loss>,
}

impl Inside {
    fn ends_at(&self) -> f64 {
        self.end.unwrap_or_else(|loss| loss.time)
    }

    fn leave(&self, moment: &mut Moment) {
        let Arrival { source, birth, counted, .. } = self.arrival;
        let (Ok(time), flow) = (self.end, &mut moment.tally.flows[source.flow as usize]) else {
            return;
        };
        flow.deliveries.record(time);
        if counted {
            flow.status.delivered += 1;
            flow.response_time.record(time - birth);
            if let Some(stage) = stage_at(&moment.script.scenario, birth) {
                flow.stages[stage].record(time - birth);
            }
        }
    }
}

pub(super) fn receipt_of(fate: Fate) -> Receipt {
    match fate {
        Fate::Delivered => Receipt::Delivered,
        Fate::Expired => Receipt::Expired,
        Fate::Overflowed => Receipt::Overflowed,
        Fate::DroppedOffline => Receipt::DroppedOffline,
        Fate::Lost | Fate::Unfinished => Receipt::Unfinished,
    }
}

pub(super) struct Inbox {
    /// Where the flow ends. A client's inbox has its server here, and itself as the sender.
    receiver: DeviceId,
    /// Most devices hear from one sender, which then costs no table and no hashing.
    first: Option<(DeviceId, Source)>,
    others: HashMap<DeviceId, Source>,
    inside: VecDeque<Inside>,
}

impl Inbox {
    pub fn new(receiver: DeviceId) -> Self {
        Self { receiver, first: None, others: HashMap::new(), inside: VecDeque::new() }
    }

    /// `None` for a duplicate.
    pub fn admit(
        &mut self,
        header: &Header,
        moment: &mut Moment,
    ) -> Result<Option<Arrival>, Incident> {
        let Header { sequence, birth, counted, .. } = *header;
        let source = self.source(header.sender, moment)?;
        let ledger = &moment.tally.ledgers[source.ledger as usize].ledger;
        let flow = &mut moment.tally.flows[source.flow as usize];
        if sequence < ledger.end() {
            if ledger.get(sequence).is_some() {
                flow.duplicates += u64::from(counted);
                return Ok(None);
            }
            flow.reordered += u64::from(counted);
        }
        flow.status.arrived += u64::from(counted);
        Ok(Some(Arrival { source, sequence, birth, counted }))
    }

    fn source(&mut self, sender: DeviceId, moment: &mut Moment) -> Result<Source, Incident> {
        let open = |moment: &mut Moment| -> Result<Source, Incident> {
            let flow = moment.script.flow(sender, self.receiver)?;
            let competes = moment.script.scenario.groups[self.receiver.group].competes();
            let ledger =
                moment.tally.ledger(flow, sender.index, (!competes).then_some(self.receiver.index));
            Ok(Source {
                flow: flow as u32,
                ledger: ledger as u32,
                key: moment.script.plan(sender).key,
            })
        };
        match self.first {
            Some((known, source)) if known == sender => Ok(source),
            None => Ok(self.first.insert((sender, open(moment)?)).1),
            Some(_) => Ok(*match self.others.entry(sender) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(open(moment)?),
            }),
        }
    }

    /// Records where the device's stations take a message that arrived now.
    pub fn settle(
        &mut self,
        arrival: Arrival,
        job: Job,
        end: Result<f64, Loss>,
        moment: &mut Moment,
    ) -> Result<(), Incident> {
        let message = Inside { arrival, job, end };
        let (ends_at, late) = (message.ends_at(), moment.now > job.deadline);
        if late {
            let overdue = moment.script.wall_seconds(moment.now - job.deadline);
            moment.tally.flows[arrival.source.flow as usize].overdue.record(overdue);
            arrival.note(Receipt::Late, moment);
            return Ok(());
        } else if self.inside.len() >= MAX_INSIDE {
            arrival.note(Receipt::Unfinished, moment);
            return Err(OVERRUN);
        }
        arrival.note(receipt_of(job.fate_at(end, ends_at)), moment);
        if ends_at <= moment.now {
            message.leave(moment);
        } else {
            if arrival.counted {
                moment.tally.stay_busy_until(ends_at.min(job.deadline));
            }
            self.inside.push_back(message);
        }
        Ok(())
    }

    pub fn advance(&mut self, moment: &mut Moment) {
        while let Some(message) =
            self.inside.pop_front_if(|message| message.ends_at() <= moment.now)
        {
            message.leave(moment);
        }
    }

    pub fn next_wake(&self) -> f64 {
        self.inside.front().map_or(f64::INFINITY, Inside::ends_at)
    }

    pub fn finish(&mut self, moment: &mut Moment) {
        // From the back, so that each correction touches only the end of its ledger.
        while let Some(message) = self.inside.pop_back() {
            if message.ends_at() <= moment.now {
                message.leave(moment);
            } else {
                message
                    .arrival
                    .note(receipt_of(message.job.fate_at(message.end, moment.now)), moment);
            }
        }
    }
}
