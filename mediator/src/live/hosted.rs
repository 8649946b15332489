//! The mediators of a scenario, each of which an agent hosts.
//!
//! Such a mediator has one route, which passes payloads on as they are, so that their header and
//! checksum survive.

use std::time::Duration;

use ebbtide_connector::{
    Answer, Control, Fault, FaultKind, Link, Message, Posted, Presence, Unsent,
};
use ebbtide_spec::file::Quantity;
use ebbtide_spec::{Group, Scenario};
use tokio::time::{Instant, timeout};

use super::Mediator;
use super::links::Duty;
use crate::blueprint::Blueprint;
use crate::bridge::{Bridge, News, Ports};
use crate::file::{
    EndFile, EndpointFile, KIND, LimitsFile, Manifest, MediatorSpec, Offline, Protocol, RouteFile,
    Scope, Style,
};

/// The model's mediator has no bound unless the scenario claims one.
const QUEUE: u32 = 100_000;
const PATIENCE: Duration = Duration::from_secs(15);
const CALIBRATION: Duration = Duration::from_millis(20);

fn blueprint(scenario: &Scenario, index: usize) -> Result<Blueprint, String> {
    let mediator = &scenario.mediators[index];
    let (from, to) = (&scenario.groups[mediator.from], &scenario.groups[mediator.to]);
    // The agent makes the links, so these addresses only have to differ.
    let endpoint = |group: &Group, name: &str| {
        let protocol = Protocol::ALL.iter().find(|protocol| protocol.carrier() == group.protocol);
        EndpointFile::new(
            name.into(),
            protocol.copied().unwrap_or(Protocol::Mqtt5),
            format!("{name}.invalid"),
        )
    };
    let end = |group: &Group, name: &str| EndFile {
        endpoint: name.into(),
        qos: Some(Quantity::Number(group.qos.is_reliable().into())),
        scope: Scope { topic: Some(group.topic.for_device(0)), ..Scope::default() },
        ..EndFile::default()
    };
    let route = RouteFile {
        name: "route".into(),
        interaction: None,
        lifetime: None,
        timeout: None,
        offline: Some(if to.qos.is_reliable() { Offline::Hold } else { Offline::Drop }),
        from: end(from, "from"),
        to: end(to, "to"),
    };
    let limits = LimitsFile {
        queue: Some(QUEUE),
        message_size: Some(Quantity::Text("16MiB".into())),
        // The run has had its own drain by the time that it stops a mediator.
        drain: Some(Quantity::seconds(0.1)),
        depth: None,
    };
    let endpoints = vec![endpoint(from, "from"), endpoint(to, "to")];
    let spec = MediatorSpec { metrics: None, limits: Some(limits), endpoints, routes: vec![route] };
    let mut blueprint =
        Blueprint::new(&Manifest::new(KIND, "hosted".into(), spec)).map_err(|problems| {
            let reasons: Vec<_> =
                problems.0.iter().map(|problem| problem.message.as_str()).collect();
            format!("the topics of the mediator `{}`: {}", mediator.name, reasons.join("; "))
        })?;
    (blueprint.name, blueprint.routes[0].name) = (mediator.name.clone(), mediator.name.clone());
    Ok(blueprint)
}

/// Names the first thing in a scenario that a real mediator cannot enact.
pub fn unplayable(scenario: &Scenario) -> Option<String> {
    scenario.mediators.iter().enumerate().find_map(|(index, mediator)| {
        let mut groups = [mediator.from, mediator.to].into_iter().map(|group| &scenario.groups[group]);
        let sleeper = groups.find(|group| group.connectivity.is_some() || group.network.is_some());
        let reason = sleeper.map(|Group { name, .. }| {
            format!("`{name}` is part of a mediator, which is always online; only `predict` takes its ON/OFF periods")
        });
        reason.or_else(|| blueprint(scenario, index).err())
    })
}

/// Gives each mediator that claims no `process` rate for converting the rate that this machine
/// reaches, on messages of the size that pass through it. Takes 20 ms for each.
pub fn calibrate(scenario: &mut Scenario) {
    for index in 0..scenario.mediators.len() {
        let (from, to) = (scenario.mediators[index].from, scenario.mediators[index].to);
        let passing =
            scenario.flows.iter().filter(|&&flow| scenario.route(flow).any(|leg| leg.to == from));
        let size = passing.map(|flow| scenario.groups[flow.from].payload).max();
        if let (None, Some(size), Ok(blueprint)) =
            (scenario.groups[to].service.process, size, blueprint(scenario, index))
        {
            let topic = scenario.groups[from].topic.for_device(0).replace(['+', '#'], "x");
            scenario.groups[to].service.process =
                rate_of(&blueprint, &Message::new(topic, vec![0; size]));
        }
    }
}

/// By the median, which a busy machine disturbs least.
fn rate_of(blueprint: &Blueprint, message: &Message) -> Option<f64> {
    let (mut bridge, end) = (Bridge::new(blueprint), Instant::now() + CALIBRATION);
    loop {
        bridge.handle(&mut Void, 0, News::Message(None, message.clone()));
        if Instant::now() >= end {
            let inside = &bridge.report("").routes[0].inside;
            return inside.percentiles().map(|times| times.p50.max(1e-9).recip());
        }
    }
}

/// Takes everything at once.
struct Void;

impl Ports for Void {
    type Ticket = ();

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn can_post(&self, _: usize) -> bool {
        true
    }

    fn post(&mut self, _: usize, _: Message, _: u64) -> Result<Posted, String> {
        Ok(Posted::Forgotten)
    }

    fn control(&mut self, _: usize, _: u64, _: Control) {}

    fn answer(&mut self, _: usize, (): (), _: Answer) -> Result<(), Unsent> {
        Ok(())
    }

    fn pause(&mut self, _: usize, _: bool) {}

    fn complain(&mut self, _: &str, _: String) {}
}

impl Mediator {
    /// One of a scenario's mediators, on closed links made for the devices of its two groups.
    /// `from` needs `manual_ack`. Must be called inside a tokio runtime.
    pub fn in_scenario(
        scenario: &Scenario,
        index: usize,
        from: Box<dyn Link>,
        to: Box<dyn Link>,
    ) -> Result<Self, Fault> {
        let blueprint = blueprint(scenario, index)
            .map_err(|reason| Fault::new(FaultKind::Misconfigured, reason))?;
        Ok(Self::over(blueprint, vec![from, to]))
    }

    /// Connects, and fails at the first fault. It does not wait for a server, which may be asleep.
    pub async fn connect(&mut self) -> Result<(), Fault> {
        let matters =
            |link: &super::links::Attached| link.duty == Duty::Inlet || link.style != Style::Direct;
        let fault = |this: &Self| {
            this.links.all.iter().filter(|link| matters(link)).find_map(|link| link.fault.clone())
        };
        self.links.want(Presence::Online);
        let settled = timeout(
            PATIENCE,
            self.work_until(|this| this.links.are_up(matters) || fault(this).is_some()),
        )
        .await;
        settled.map_err(|_| {
            Fault::new(FaultKind::Unreachable, format!("no connection within {PATIENCE:?}"))
        })?;
        fault(self).map_or(Ok(()), Err)
    }

    /// Removes the subscriptions that brokers would keep for a restart. Call after [`Mediator::run`].
    pub async fn forget(&mut self) {
        self.links.forget(|link| link.duty == Duty::Inlet).await;
    }
}
