//! The messages that a session sends, from their posting to their confirmation.

use ebbtide_spec::{Protocol, Qos};
use tokio::time::Instant;

use super::{Flight, MAX_WINDOW, Session, UNANNOUNCED_QOS2_WINDOW};
use crate::mqtt::packet::{self, Outgoing, Publish};
use crate::{Event, Kind, Message, Posted};

impl Session {
    pub fn post(&mut self, message: Message, tag: u64, now: Instant) -> Result<Posted, String> {
        let details = message.details();
        let wanted = details.qos.unwrap_or(self.endpoint.qos);
        match details.kind {
            Kind::OneWay => {}
            Kind::Open => {
                self.subscriptions.open(tag, &message.topic, wanted)?;
                self.subscribe(now);
                return Ok(Posted::Unconfirmed);
            }
            Kind::Request => return Err("a request needs MQTT 5 and a topic for replies".into()),
            Kind::Read | Kind::Take => return Err("MQTT has no read or take".into()),
        }
        if message.topic.len() > 0xFFFF {
            return Err("the topic is longer than MQTT's 65535 bytes".into());
        }
        let retain = self.endpoint.retain || details.retained;
        if retain && self.limits.no_retain {
            return Err("the broker keeps no retained messages".into());
        }
        let qos = wanted.min(self.limits.maximum_qos.unwrap_or(Qos::ExactlyOnce));
        if qos == Qos::AtMostOnce {
            return self
                .write(self.publish(message, 0, qos, false, now))
                .map(|()| Posted::Forgotten);
        }
        let id = self.take_id();
        self.write(self.publish(message.clone(), id, qos, false, now))?;
        if self.flights.is_empty() {
            self.waiting_since = now;
        }
        let flight = Flight { id, tag, qos, message, released: false, released_again: false };
        self.flights.push_back(flight);
        self.on_wire += 1;
        Ok(Posted::Unconfirmed)
    }

    pub(super) fn retransmit(&mut self, now: Instant) {
        while self.on_wire < self.flights.len().min(self.window()) {
            let flight = &mut self.flights[self.on_wire];
            flight.released_again = flight.released;
            let Flight { id, tag, qos, released, .. } = *flight;
            let message = flight.message.clone();
            let packet = match released {
                true => Outgoing::PubRel(id),
                false => self.publish(message, id, qos, true, now),
            };
            match self.write(packet) {
                Ok(()) => {
                    self.on_wire += 1;
                    self.events.extend((!released).then_some(Event::Retransmitted { tag }));
                }
                Err(reason) => {
                    self.flights.remove(self.on_wire);
                    self.events.push_back(Event::Refused { tag, reason });
                }
            }
        }
    }

    pub(super) fn land(&mut self, id: u16, refusal: Option<String>, now: Instant) {
        let had_id = self.has_id();
        let position = self.flights.iter().take(self.on_wire).position(|flight| flight.id == id);
        if let Some(Flight { tag, .. }) = position.and_then(|index| self.flights.remove(index)) {
            (self.on_wire, self.waiting_since) = (self.on_wire - 1, now);
            let refused = |reason| Event::Refused { tag, reason };
            self.events.push_back(refusal.map_or(Event::Confirmed { tag }, refused));
            self.retransmit(now);
            if !had_id {
                self.subscribe(now);
            }
        }
    }

    pub(super) fn abandon_released(&mut self) {
        let reason = "the broker forgot a QoS 2 exchange across a reconnect";
        for flight in self.flights.iter().filter(|flight| flight.released) {
            self.events.push_back(Event::Refused { tag: flight.tag, reason: reason.into() });
        }
        self.flights.retain(|flight| !flight.released);
    }

    fn publish(
        &self,
        message: Message,
        id: u16,
        qos: Qos,
        duplicate: bool,
        now: Instant,
    ) -> Outgoing<'static> {
        // Rounded up so that the broker never discards early, and never 0, which some take for none.
        let expiry = message.expires.map(|at| ((at - now).as_secs_f64().ceil() as u32).max(1));
        let retain = self.endpoint.retain || message.details().retained;
        Outgoing::Publish(Publish { id, qos, duplicate, retain, message, expiry })
    }

    pub(super) fn window(&self) -> usize {
        match (self.limits.receive_maximum, self.endpoint.protocol, self.endpoint.qos) {
            (Some(announced), ..) => usize::from(announced).clamp(1, MAX_WINDOW),
            (None, Protocol::Mqtt311, Qos::ExactlyOnce) => UNANNOUNCED_QOS2_WINDOW,
            (None, ..) => MAX_WINDOW,
        }
    }

    fn write(&mut self, packet: Outgoing) -> Result<(), String> {
        packet::encode(self.endpoint.protocol, packet, self.limits.packet_size, &mut self.output)
    }
}
