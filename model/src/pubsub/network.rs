//! All the publishers and subscribers of a scenario, joined through their brokers.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use ebbtide_spec::{DeviceId, Role, Scenario};

use super::{Emission, Publisher, Subscriber};
use crate::station::{Loss, Station};

/// One expected delivery and its end.
#[derive(Clone, Copy, Debug)]
pub struct Delivery<'a> {
    /// An index into the scenario's flows.
    pub flow: usize,
    pub sender: u32,
    pub receiver: u32,
    pub emission: &'a Emission,
    /// `None` if the message never got through the broker's input.
    pub passage: Option<Passage>,
    /// When the receiving app got the message.
    pub end: Result<f64, Loss>,
}

/// A message's way through the broker's input.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    pub sent: f64,
    /// When it joined each subscriber's queue.
    pub routed: f64,
}

/// Told of every message. Those that pass one broker come in the order in which they were sent.
pub trait Observer {
    fn emitted(&mut self, sender: DeviceId, emission: &Emission);
    fn settled(&mut self, delivery: &Delivery);
}

/// Plays every message born before `horizon` to its end, in memory that depends on the devices only.
///
/// `delays` holds each broker's pure delay; a broker past its end has none.
pub fn simulate(scenario: &Scenario, horizon: f64, delays: &[f64], observer: &mut impl Observer) {
    for broker in 0..scenario.brokers.len() {
        let delay = delays.get(broker).copied().unwrap_or(0.0);
        simulate_broker(scenario, broker, horizon, delay, observer);
    }
}

fn simulate_broker(
    scenario: &Scenario,
    broker: usize,
    horizon: f64,
    delay: f64,
    observer: &mut impl Observer,
) {
    let claims = &scenario.brokers[broker];
    let devices = |group: usize, role| {
        let here = scenario.groups[group].broker == broker && scenario.groups[group].role == role;
        let count = if here { scenario.groups[group].count } else { 0 };
        (0..count).map(move |index| DeviceId { group, index })
    };
    let subscriber =
        |id| Subscriber::new(&scenario.plan(id, horizon), scenario.expiry, claims.buffer);
    let mut subscribers: Vec<Vec<_>> = (0..scenario.groups.len())
        .map(|group| devices(group, Role::Subscriber).map(subscriber).collect())
        .collect();
    let mut sources: Vec<_> = (0..scenario.groups.len())
        .flat_map(|group| devices(group, Role::Publisher))
        .map(|id| Source::new(scenario, id, horizon))
        .collect();
    let mut input = Station::continuous(claims.process)
        .checking_lifetimes(scenario.expiry)
        .with_capacity(claims.buffer);

    // Times are never negative, so their bits sort as they do.
    let mut due: BinaryHeap<_> = (sources.iter_mut().enumerate())
        .filter_map(|(index, source)| Some(Reverse((source.advance(observer)?.to_bits(), index))))
        .collect();
    while let Some(mut earliest) = due.peek_mut() {
        let Reverse((sent, index)) = *earliest;
        let (sent, source) = (f64::from_bits(sent), &mut sources[index]);
        if let Some(emission) = &source.next {
            let served = input.serve(sent, emission.job, &mut emission.key.child(0).stream());
            let routed = served.map(|time| time + delay);
            let passage = routed.ok().map(|routed| Passage { sent, routed });
            source.settle(emission, passage, observer, |group, receiver| {
                subscribers[group][receiver as usize].receive(routed?, emission.job, emission.key)
            });
        }
        match source.advance(observer) {
            Some(sent) => *earliest = Reverse((sent.to_bits(), index)),
            None => drop(PeekMut::pop(earliest)),
        }
    }
}

struct Audience {
    flow: usize,
    group: usize,
    devices: Range<u32>,
}

/// A publisher, wound forward to the next message that leaves it.
struct Source {
    id: DeviceId,
    publisher: Publisher,
    audiences: Vec<Audience>,
    next: Option<Emission>,
}

impl Source {
    fn new(scenario: &Scenario, id: DeviceId, horizon: f64) -> Self {
        let audiences = (scenario.flows.iter().enumerate())
            .filter(|(_, flow)| flow.from == id.group)
            .map(|(index, &flow)| Audience {
                flow: index,
                group: flow.to,
                devices: scenario.audience(flow, id.index),
            });
        let publisher = Publisher::new(&scenario.plan(id, horizon), scenario.expiry);
        Self { id, publisher, audiences: audiences.collect(), next: None }
    }

    /// Settles the messages that end inside the publisher, and returns when the next one is sent.
    fn advance(&mut self, observer: &mut impl Observer) -> Option<f64> {
        loop {
            let emission = self.publisher.next()?;
            observer.emitted(self.id, &emission);
            match emission.uplink {
                Ok(uplink) => {
                    self.next = Some(emission);
                    return Some(uplink.sent);
                }
                Err(loss) => self.settle(&emission, None, observer, |_, _| Err(loss)),
            }
        }
    }

    fn settle(
        &self,
        emission: &Emission,
        passage: Option<Passage>,
        observer: &mut impl Observer,
        mut end: impl FnMut(usize, u32) -> Result<f64, Loss>,
    ) {
        for Audience { flow, group, devices } in &self.audiences {
            for receiver in devices.clone() {
                let (flow, sender, end) = (*flow, self.id.index, end(*group, receiver));
                observer.settled(&Delivery { flow, sender, receiver, emission, passage, end });
            }
        }
    }
}
