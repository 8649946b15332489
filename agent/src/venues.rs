//! Where an agent's devices connect to, and from.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ebbtide_connector::{Endpoint, Identity};
use ebbtide_proto::PrepareRequest;
use ebbtide_spec::DeviceId;
use url::Url;

use crate::limits;
use crate::stage::Stage;

/// This agent's own addresses.
pub(crate) struct Host {
    /// Where its servers listen.
    pub address: IpAddr,
    pub sources: Vec<IpAddr>,
}

/// The brokers, and the servers that are not ours.
pub(crate) struct Venues {
    pub host: Host,
    /// By the group that dials and the group whose url it is: one for each address and source.
    endpoints: HashMap<(usize, usize), Vec<Arc<Endpoint>>>,
    /// By group. Dividing by it numbers this agent's devices without gaps.
    steps: HashMap<usize, u32>,
}

impl Venues {
    pub async fn find(stage: &Stage, request: &PrepareRequest, host: Host) -> Result<Self, String> {
        let scenario = &stage.script.scenario;
        let mut venues = Self { host, endpoints: HashMap::new(), steps: HashMap::new() };
        let mut connections = HashMap::new();
        for share in &request.shares {
            let (group, settings) = (share.group as usize, &scenario.groups[share.group as usize]);
            venues.steps.insert(group, share.step.max(1));
            let servers = scenario
                .legs
                .iter()
                .filter(|leg| leg.from == group && scenario.groups[leg.to].wire.external);
            for owner in
                servers.map(|leg| leg.to).chain(settings.protocol.has_broker().then_some(group))
            {
                let url = request.urls.get(owner).and_then(|url| url.parse::<Url>().ok());
                let url =
                    url.ok_or_else(|| format!("the controller gave no url for {}", settings.name))?;
                let further = &scenario.groups[owner].wire.endpoints;
                let mut endpoints = Vec::new();
                for url in [&url].into_iter().chain(further) {
                    endpoints.extend(venues.ways_to(stage, group, url).await?);
                }
                venues.endpoints.insert((group, owner), endpoints);
                // A bound source has one range of ports for all addresses.
                let ways = if venues.host.sources.is_empty() {
                    1 + further.len()
                } else {
                    venues.host.sources.len()
                };
                let total = connections.entry(url.to_string()).or_insert(0);
                *total += share.devices(settings.count).len() as u64;
                limits::check_ports(*total, ways, url.as_str())?;
            }
        }
        Ok(venues)
    }

    /// One endpoint for each source address.
    pub async fn ways_to(
        &self,
        stage: &Stage,
        group: usize,
        url: &Url,
    ) -> Result<Vec<Arc<Endpoint>>, String> {
        let found =
            Endpoint::for_group(stage.script.vault(), group, url.clone(), stage.script.run).await;
        let endpoint = found.map_err(|fault| stage.describe(group, url, &fault))?;
        let sources = self.host.sources.iter().copied().map(Some);
        let from = |source| {
            let mut endpoint = endpoint.clone();
            endpoint.source = source;
            Arc::new(endpoint)
        };
        Ok(sources.chain(self.host.sources.is_empty().then_some(None)).map(from).collect())
    }

    /// How a device reaches the url of the group `owner`, which for a broker is its own group.
    pub fn connection_of(
        &self,
        stage: &Stage,
        device: DeviceId,
        owner: usize,
    ) -> Result<(Arc<Endpoint>, Identity), String> {
        let ways =
            self.endpoints.get(&(device.group, owner)).ok_or("a device has nowhere to connect")?;
        self.choose(stage, device, ways)
    }

    pub fn choose(
        &self,
        stage: &Stage,
        device: DeviceId,
        ways: &[Arc<Endpoint>],
    ) -> Result<(Arc<Endpoint>, Identity), String> {
        let number = device.index / self.steps.get(&device.group).unwrap_or(&1);
        let endpoint = ways[number as usize % ways.len()].clone();
        match Identity::for_device(stage.script.vault(), device, &endpoint, stage.script.run) {
            Ok(identity) => Ok((endpoint, identity)),
            Err(fault) => Err(stage.describe(device.group, &endpoint.url, &fault)),
        }
    }
}
