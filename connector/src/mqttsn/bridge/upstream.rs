//! What a client sends on to the broker.

use bytes::Bytes;

use super::{Bridge, Promise};
use crate::mqttsn::packet::{ACCEPTED, CONGESTION, Flags, INVALID_TOPIC_ID, NOT_SUPPORTED, Packet};
use crate::{Kind, Message, Posted, Qos};

impl Bridge {
    pub(super) fn publish(&mut self, flags: Flags, topic_id: u16, id: u16, payload: Bytes) {
        let topic = match flags.has(Flags::SHORT_NAME) {
            true => Some(topic_id.to_be_bytes().to_vec().into()),
            false => self.topics.get(usize::from(topic_id).wrapping_sub(1)).cloned(),
        };
        let Some(topic) = topic.filter(|_| !flags.has(Flags::PREDEFINED)) else {
            return self.sender.tell(Packet::PubAck { topic_id, id, code: INVALID_TOPIC_ID });
        };
        let qos = flags.qos();
        match &self.latest {
            _ if qos == Qos::AtMostOnce => {}
            Some((known, answer)) if *known == id && flags.has(Flags::DUPLICATE) => {
                return self.sender.outbox.extend(answer.clone());
            }
            _ => self.latest = Some((id, None)),
        }
        let message = Message::new(topic, payload).with(|details| {
            (details.qos, details.retained) = (Some(qos), flags.has(Flags::RETAIN));
        });
        self.post(message, Promise::Publish { topic_id, id, qos });
    }

    pub(super) fn subscribe(&mut self, flags: Flags, id: u16, filter: Bytes) {
        let qos = flags.qos().min(Qos::AtLeastOnce);
        let promise = Promise::Subscribe { filter: filter.clone(), id, qos };
        let is_same = |promise: &Promise| matches!(promise, Promise::Subscribe { id: known, .. } if *known == id);
        if flags.has(Flags::PREDEFINED) {
            self.keep(promise, 0, INVALID_TOPIC_ID);
        } else if let Some(&tag) = self.subscriptions.get(&filter) {
            self.keep(promise, tag, ACCEPTED);
        } else if !self.promises.values().any(is_same) {
            let open = Message::new(filter, Bytes::new()).of_kind(Kind::Open);
            self.post(open.with(|details| details.qos = Some(qos)), promise);
        }
    }

    /// Posts to the broker, or breaks the promise at once.
    fn post(&mut self, message: Message, promise: Promise) {
        self.last_tag += 1;
        let link = self.link.as_mut().filter(|link| link.can_post());
        match link.map(|link| link.post(message, self.last_tag)) {
            Some(Ok(Posted::Unconfirmed)) => _ = self.promises.insert(self.last_tag, promise),
            Some(Ok(Posted::Forgotten)) => self.keep(promise, self.last_tag, ACCEPTED),
            Some(Err(_)) => self.keep(promise, self.last_tag, NOT_SUPPORTED),
            None => self.keep(promise, self.last_tag, CONGESTION),
        }
    }

    pub(super) fn keep(&mut self, promise: Promise, tag: u64, code: u8) {
        match promise {
            Promise::Publish { qos: Qos::AtMostOnce, .. } => {}
            Promise::Publish { topic_id, id, qos } => {
                let answer = match (qos, code) {
                    (Qos::ExactlyOnce, ACCEPTED) => Packet::PubRec { id },
                    _ => Packet::PubAck { topic_id, id, code },
                };
                self.latest = (code == ACCEPTED).then(|| (id, Some(answer.clone())));
                self.sender.tell(answer);
            }
            Promise::Subscribe { filter, id, qos } => {
                let topic_id = self.agree_on(&filter).filter(|_| filter.len() != 2).unwrap_or(0);
                if code == ACCEPTED {
                    self.subscriptions.insert(filter, tag);
                }
                self.sender.tell(Packet::SubAck { flags: Flags::of(qos), topic_id, id, code });
            }
        }
    }
}
