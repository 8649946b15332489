//! Incoming messages and the acknowledgements that they are owed, which MQTT wants in order.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use ebbtide_spec::Qos;
use tokio::time::Instant;

use super::packet::{Outgoing, Publish};
use crate::{Answer, Event, Ticket, Unsent};

struct Debt {
    id: u16,
    qos: Qos,
    answered: bool,
    refusal: Option<u16>,
}

#[derive(Default)]
pub(super) struct Inbox {
    /// QoS 2 messages that were acknowledged and await their PUBREL.
    unreleased: BTreeSet<u16>,
    debts: VecDeque<Debt>,
    /// The ticket of the first debt. The others count on from it.
    first_ticket: u64,
}

impl Inbox {
    /// The event for a message, and its acknowledgement if that is due at once.
    pub fn receive(
        &mut self,
        publish: Publish,
        manual: bool,
        now: Instant,
    ) -> (Option<Event>, Option<Outgoing<'static>>) {
        let Publish { id, qos, duplicate, retain, mut message, expiry } = publish;
        message.expires = expiry.map(|seconds| now + Duration::from_secs(seconds.into()));
        if retain {
            message = message.with(|details| details.retained = true);
        }
        // rumqttd numbers afresh on each connection, so a known id alone proves nothing.
        let known = qos == Qos::ExactlyOnce && duplicate && self.unreleased.contains(&id);
        let debt = Debt { id, qos, answered: known, refusal: None };
        if qos == Qos::AtMostOnce {
            (Some(Event::Received(message)), None)
        } else if manual {
            let ticket = Ticket(self.first_ticket + self.debts.len() as u64);
            self.debts.push_back(debt);
            ((!known).then_some(Event::Asked { ticket, message }), self.next_due())
        } else {
            ((!known).then_some(Event::Received(message)), Some(self.pay(&debt)))
        }
    }

    pub fn answer(&mut self, ticket: Ticket, answer: &Answer) -> Result<(), Unsent> {
        let index = ticket.0.checked_sub(self.first_ticket).ok_or(Unsent::Gone)?;
        let debt = self.debts.get_mut(index as usize).filter(|debt| !debt.answered);
        let debt = debt.ok_or(Unsent::Gone)?;
        debt.answered = true;
        if let Answer::Refuse { status, .. } = answer {
            debt.refusal = Some(*status);
        }
        Ok(())
    }

    pub fn next_due(&mut self) -> Option<Outgoing<'static>> {
        let debt = self.debts.pop_front_if(|debt| debt.answered)?;
        self.first_ticket += 1;
        Some(self.pay(&debt))
    }

    fn pay(&mut self, debt: &Debt) -> Outgoing<'static> {
        if debt.qos == Qos::AtLeastOnce {
            return Outgoing::PubAck(debt.id, debt.refusal);
        } else if debt.refusal.is_none() {
            self.unreleased.insert(debt.id);
        }
        Outgoing::PubRec(debt.id, debt.refusal)
    }

    /// Only a broker that reuses ids in flight gets this far.
    pub fn is_full(&self) -> bool {
        self.debts.len() > u16::MAX.into()
    }

    pub fn release(&mut self, id: u16) {
        self.unreleased.remove(&id);
    }

    /// The broker will send the unacknowledged messages again.
    pub fn disconnected(&mut self) {
        self.first_ticket += std::mem::take(&mut self.debts).len() as u64;
    }

    /// The broker has no session for us.
    pub fn forgotten(&mut self) {
        self.unreleased.clear();
    }
}
