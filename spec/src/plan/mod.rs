//! Every device's timeline: its births, its ON/OFF periods and its service draws.
//!
//! The plan is a lazy, pure function of the seed, the group's name and the device's index. Agents
//! and the model each compute it, so it does not matter where a device runs.

mod births;
mod gate;
mod random;

pub use births::{Birth, Births};
pub use gate::Gate;
pub use random::{Key, Stream};

use crate::{DeviceId, Group, Scenario};

/// One device's part of the plan.
#[derive(Clone, Copy, Debug)]
pub struct DevicePlan<'a> {
    pub group: &'a Group,
    /// Seeds the service draws of this device and of its messages.
    pub key: Key,
    group_key: Key,
    window_start: f64,
    horizon: f64,
}

impl Scenario {
    /// The plan of one device up to `horizon`, after which nothing is born and no outage ends.
    pub fn plan(&self, device: DeviceId, horizon: f64) -> DevicePlan<'_> {
        let group = &self.groups[device.group];
        let group_key = Key::new(self.seed).named(&group.name);
        let key = group_key.child(device.index.into());
        DevicePlan { group, key, group_key, window_start: self.warmup, horizon }
    }
}

impl DevicePlan<'_> {
    pub fn births(&self) -> Births {
        Births::new(self.group, self.key, self.horizon)
    }

    /// ON while the app is awake.
    pub fn connectivity(&self) -> Gate {
        self.gate(true, false)
    }

    /// ON while the network is up.
    pub fn network(&self) -> Gate {
        self.gate(false, true)
    }

    /// ON while the app is awake and the network is up.
    pub fn online(&self) -> Gate {
        self.gate(true, true)
    }

    fn gate(&self, connectivity: bool, network: bool) -> Gate {
        let processes = [
            ("connectivity", self.group.connectivity.as_ref().filter(|_| connectivity)),
            ("network", self.group.network.as_ref().filter(|_| network)),
        ];
        let keyed = processes.into_iter().filter_map(|(name, process)| {
            let owner = if process?.shared { self.group_key } else { self.key };
            Some((process?.clone(), owner.named(name)))
        });
        Gate::new(keyed, self.window_start, self.horizon)
    }
}
