//! When a device is online, and what it knows of when its peer is.

use ebbtide_connector::Presence;
use ebbtide_spec::plan::Gate;
use ebbtide_spec::{DeviceId, Protocol};

use super::Script;

/// A device's two ON/OFF processes.
#[derive(Clone)]
pub(super) struct Gates {
    pub connectivity: Gate,
    pub network: Gate,
}

impl Gates {
    pub fn of(device: DeviceId, script: &Script) -> Self {
        let plan = script.plan(device);
        Self { connectivity: plan.connectivity(), network: plan.network() }
    }

    pub fn presence(&mut self, now: f64) -> Presence {
        match (self.network.seek(now), self.connectivity.seek(now)) {
            (false, _) => Presence::Cut,
            (true, false) => Presence::Asleep,
            (true, true) => Presence::Online,
        }
    }

    /// An app that goes to sleep keeps its connection while it is `busy`.
    pub fn lingering(&mut self, now: f64, busy: bool) -> Presence {
        match self.presence(now) {
            Presence::Asleep if busy => Presence::Online,
            presence => presence,
        }
    }

    /// When either process last came ON.
    pub fn since(&self) -> f64 {
        self.connectivity.since().max(self.network.since())
    }

    pub fn stayed_online(&mut self, since: f64, now: f64) -> bool {
        self.presence(now) == Presence::Online && self.since() <= since
    }

    pub fn next_edge(&self) -> f64 {
        self.connectivity.until().min(self.network.until())
    }
}

/// The gates of a device that listens. It opens its port a little early, so that a peer who dials
/// at the very edge is not turned away and made to back off.
pub(super) struct Hours {
    pub gates: Gates,
    ahead: Gates,
    lead: f64,
}

impl Hours {
    pub fn of(device: DeviceId, script: &Script) -> Self {
        let listens = script.scenario.groups[device.group].wire.listens;
        let gates = Gates::of(device, script);
        Self { ahead: gates.clone(), gates, lead: if listens { lead(script) } else { 0.0 } }
    }

    pub fn presence(&mut self, now: f64, busy: bool) -> Presence {
        match (self.gates.lingering(now, busy), self.ahead.lingering(now + self.lead, busy)) {
            (_, Presence::Online) => Presence::Online,
            (presence, _) => presence,
        }
    }

    pub fn next_edge(&self) -> f64 {
        self.gates.next_edge().min(self.ahead.next_edge() - self.lead)
    }
}

fn lead(script: &Script) -> f64 {
    script.margin / 5.0
}

/// The emulated device at the other end of a direct link. The plan says when it is away, which
/// stands in for the instant knowledge that the model gives a sender.
pub(crate) struct Peer {
    pub(super) gates: Gates,
    /// Nothing tells either end that the other has left.
    pub connectionless: bool,
    /// A little ahead of the gates.
    soon: Gates,
    lead: f64,
}

impl Peer {
    pub(super) fn of(device: DeviceId, script: &Script) -> Self {
        let (gates, protocol) =
            (Gates::of(device, script), script.scenario.groups[device.group].protocol);
        Self {
            soon: gates.clone(),
            gates,
            connectionless: protocol == Protocol::Coap,
            lead: lead(script),
        }
    }

    /// Whether a failure to reach the peer is as planned.
    pub fn is_away(&mut self, now: f64) -> bool {
        let presences = [self.gates.presence(now), self.soon.presence(now + self.lead)];
        presences != [Presence::Online; 2] || self.soon.since() > now - self.lead
    }

    /// When the peer last came back.
    pub fn returned(&mut self, now: f64) -> f64 {
        self.gates.presence(now);
        self.gates.since()
    }

    /// Whether what the peer asked at `asked` can still be answered. Without a connection to end,
    /// that holds only if neither end has been away since `asked`; the peer then asks again.
    pub(super) fn still_waits(
        &mut self,
        asked: f64,
        now: f64,
        sleeps: bool,
        own_return: f64,
    ) -> bool {
        let Gates { connectivity, network } = &mut self.gates;
        let stayed = |gate: &mut Gate| gate.seek(now) && gate.since() <= asked + self.lead;
        !self.connectionless
            || (own_return <= asked + self.lead
                && stayed(network)
                && (!sleeps || stayed(connectivity)))
    }
}
