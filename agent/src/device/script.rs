//! What every device of a run reads.

use std::ops::Range;

use bytes::Bytes;
use ebbtide_connector::{Answer, Composer, Fault, Message};
use ebbtide_spec::outcome::incident;
use ebbtide_spec::plan::DevicePlan;
use ebbtide_spec::wire::{Secrets, Vault, find_header};
use ebbtide_spec::{DeviceId, Scenario};

use super::Incident;
use crate::header::{Header, Unreadable};

pub(crate) struct Script {
    pub scenario: Scenario,
    pub run: u32,
    pub window: Range<f64>,
    pub horizon: f64,
    /// The scenario's margin, in scenario time.
    pub margin: f64,
    secrets: Secrets,
    /// One for each group.
    composers: Vec<Composer>,
}

impl Script {
    pub fn new(scenario: Scenario, run: u32, secrets: Secrets) -> Result<Self, Fault> {
        let composer = |group| Composer::for_group(Vault::new(&scenario, &secrets), group);
        let composers = (0..scenario.groups.len()).map(composer).collect::<Result<_, _>>()?;
        let (window, horizon) = (scenario.window(), scenario.horizon());
        let margin = scenario.time_scale.to_scenario(scenario.margin);
        Ok(Self { scenario, run, window, horizon, margin, secrets, composers })
    }

    pub fn vault(&self) -> Vault<'_> {
        Vault::new(&self.scenario, &self.secrets)
    }

    /// Gates close for good at a plan's horizon, so that has to lie past the run's.
    pub fn plan(&self, device: DeviceId) -> DevicePlan<'_> {
        self.scenario.plan(device, self.horizon + self.margin + 1.0)
    }

    pub fn wall_seconds(&self, seconds: f64) -> f64 {
        seconds / self.scenario.time_scale.factor()
    }

    /// The message in which `device` sends a header, its own or that of a request.
    pub(super) fn message(&self, device: DeviceId, topic: Bytes, header: &Header) -> Message {
        let composer = &self.composers[device.group];
        composer.compose(
            topic,
            header.payload(composer.binary_size()),
            device.index,
            header.sequence,
        )
    }

    pub(super) fn reply(&self, device: DeviceId, header: &Header) -> Answer {
        Answer::Reply(self.message(device, Bytes::new(), header))
    }

    pub(super) fn header(&self, payload: &[u8]) -> Result<Header, Incident> {
        let in_text = |why| match why {
            Unreadable::Foreign => Header::read(&find_header(payload).ok_or(why)?),
            Unreadable::Corrupted => Err(why),
        };
        match Header::read(payload).or_else(in_text) {
            Ok(header) if header.run == self.run => Ok(header),
            Ok(_) => Err((incident::FOREIGN_MESSAGE, "from another run")),
            Err(Unreadable::Foreign) => Err((incident::FOREIGN_MESSAGE, "no header")),
            Err(Unreadable::Corrupted) => Err((incident::CORRUPTED_PAYLOAD, "bad checksum")),
        }
    }

    /// The flow in which `receiver` expects the messages of `sender`.
    pub(super) fn flow(&self, sender: DeviceId, receiver: DeviceId) -> Result<usize, Incident> {
        let scenario = &self.scenario;
        let expected = |&flow: &usize| {
            sender.index < scenario.groups[sender.group].count
                && scenario.audience(scenario.flows[flow], sender.index).contains(&receiver.index)
        };
        let flow = scenario.flow_between(sender.group, receiver.group).filter(expected);
        flow.ok_or((incident::MISROUTED_MESSAGE, "the topics do not match"))
    }
}
