//! Gives each device the state machines and the links that its role needs.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use ebbtide_connector::{Endpoint, Link, link, serve};
use ebbtide_proto::Listener;
use ebbtide_spec::{DeviceId, Interaction, Scenario};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::device::{Asker, Consumer, Device, Producer, Receiver, Script, Sender, Server};
use crate::mediating;
use crate::player::{Player, Troupe};
use crate::stage::{Directory, lock};
use crate::venues::Venues;

type Wired = (Box<dyn Link>, Arc<Endpoint>);

pub(crate) struct Cast<'a> {
    troupe: &'a Arc<Troupe>,
    script: &'a Script,
    venues: &'a Venues,
    tasks: &'a mut JoinSet<()>,
    preparing: mpsc::Sender<()>,
    players: Vec<Player>,
    /// The listening halves of mediators, until their other halves can dial.
    inlets: HashMap<usize, Box<dyn Link>>,
    /// By the group that dials and the device that listens.
    peers: HashMap<(usize, DeviceId), Vec<Arc<Endpoint>>>,
    /// By a consumer of streams, the producers that it dials.
    producers: Option<HashMap<DeviceId, Vec<DeviceId>>>,
}

impl<'a> Cast<'a> {
    pub fn new(
        troupe: &'a Arc<Troupe>,
        venues: &'a Venues,
        tasks: &'a mut JoinSet<()>,
        preparing: mpsc::Sender<()>,
    ) -> Self {
        let (script, inlets, peers) = (&troupe.stage.script, HashMap::new(), HashMap::new());
        let players = Vec::new();
        Self { troupe, script, venues, tasks, preparing, players, inlets, peers, producers: None }
    }

    /// Those cast since the last call.
    pub fn take_players(&mut self) -> Vec<Player> {
        std::mem::take(&mut self.players)
    }

    /// Casts a device if it listens.
    pub fn open_port(&mut self, id: DeviceId) -> Result<(), String> {
        let (script, address) = (self.script, self.venues.host.address);
        let group = &script.scenario.groups[id.group];
        if !group.wire.listens {
            return Ok(());
        }
        let failed =
            |fault| format!("a device of {} cannot listen on {address}: {fault}", group.name);
        let mut endpoint = Endpoint::for_server(script.vault(), id).map_err(failed)?;
        endpoint.manual_ack = group.mediator.is_some();
        let endpoint = Arc::new(endpoint);
        let link = serve(endpoint.clone(), (address, 0).into()).map_err(failed)?;
        let listener = |bound: std::net::SocketAddr| Listener {
            group: id.group as u32,
            device: id.index,
            address: bound.to_string(),
        };
        lock(&self.troupe.stage.listeners).extend(link.bound().map(listener));
        if group.mediator.is_some() {
            self.inlets.insert(id.group, link);
        } else if group.role.sends() {
            let producer = Producer::new(
                id,
                receivers(&script.scenario, id),
                script,
                &mut lock(&self.troupe.tally),
            );
            self.add(id, Box::new(producer), (link, endpoint));
        } else {
            self.add(id, receiving(id, script), (link, endpoint));
        }
        Ok(())
    }

    /// Casts a device unless it listens.
    pub async fn dial(&mut self, id: DeviceId, directory: &Directory) -> Result<(), String> {
        let (script, troupe) = (self.script, self.troupe);
        let group = &script.scenario.groups[id.group];
        if let Some(mediator) = group.mediator {
            return self.mediate(id, mediator, directory).await;
        } else if group.wire.listens {
            return Ok(());
        }
        if group.role.is_direct() && group.role.sends() {
            for peer in receivers(&script.scenario, id) {
                let wired = self.wire(id, Some(peer), directory, |_| {}).await?;
                let tally = &mut lock(&troupe.tally);
                match group.interaction.is_answered()
                    || script.scenario.groups[peer.group].wire.external
                {
                    true => {
                        self.add(id, Box::new(Asker::new(id, Some(peer), script, tally)), wired)
                    }
                    false => {
                        self.add(id, Box::new(Sender::new(id, Some(peer), script, tally)), wired)
                    }
                }
            }
        } else if group.role.is_direct() && group.interaction == Interaction::Stream {
            let receiver = Arc::new(Mutex::new(Receiver::new(id, script)));
            let producers =
                self.producers.get_or_insert_with(|| producers(&script.scenario)).remove(&id);
            for producer in producers.unwrap_or_default() {
                let wired = self.wire(id, Some(producer), directory, |_| {}).await?;
                self.add(
                    id,
                    Box::new(Consumer::new(id, producer, receiver.clone(), script)),
                    wired,
                );
            }
        } else {
            let wired = self.wire(id, None, directory, |_| {}).await?;
            let tally = &mut lock(&troupe.tally);
            let device: Box<dyn Device> = match group.role {
                role if role.sends() => Box::new(Sender::new(id, None, script, tally)),
                role if role.polls() => Box::new(Asker::new(id, None, script, tally)),
                _ => receiving(id, script),
            };
            self.add(id, device, wired);
        }
        Ok(())
    }

    /// The receiving half brings the sending half along, so that both are on one thread.
    async fn mediate(
        &mut self,
        id: DeviceId,
        index: usize,
        directory: &Directory,
    ) -> Result<(), String> {
        let scenario = &self.script.scenario;
        let outlet = DeviceId { group: scenario.mediators[index].to, index: 0 };
        if id == outlet {
            return Ok(());
        }
        let from = match self.inlets.remove(&id.group) {
            Some(listening) => listening,
            None => self.wire(id, None, directory, |endpoint| endpoint.manual_ack = true).await?.0,
        };
        let peer = receivers(scenario, outlet)
            .next()
            .filter(|_| scenario.groups[outlet.group].role.is_direct());
        let widen =
            |endpoint: &mut Endpoint| endpoint.window = endpoint.window.or(Some(mediating::WINDOW));
        let (to, _) = self.wire(outlet, peer, directory, widen).await?;
        self.tasks.spawn(mediating::host(
            index,
            from,
            to,
            self.troupe.clone(),
            self.preparing.clone(),
        ));
        Ok(())
    }

    /// A closed link from a device to its broker, or else to its peer.
    async fn wire(
        &mut self,
        id: DeviceId,
        peer: Option<DeviceId>,
        directory: &Directory,
        adjust: impl FnOnce(&mut Endpoint),
    ) -> Result<Wired, String> {
        let (stage, groups) = (&self.troupe.stage, &self.script.scenario.groups);
        let (mut endpoint, identity) =
            match peer.filter(|_| !groups[id.group].protocol.has_broker()) {
                Some(peer) if !groups[peer.group].wire.external => {
                    if !self.peers.contains_key(&(id.group, peer)) {
                        let unknown =
                            || format!("no agent says where {} listens", groups[peer.group].name);
                        let url = format!(
                            "{}://{}",
                            groups[peer.group].scheme(),
                            directory.get(&peer).ok_or_else(unknown)?
                        );
                        let ways = self
                            .venues
                            .ways_to(stage, id.group, &url.parse().map_err(|_| unknown())?)
                            .await?;
                        self.peers.insert((id.group, peer), ways);
                    }
                    self.venues.choose(stage, id, &self.peers[&(id.group, peer)])?
                }
                server => self.venues.connection_of(stage, id, server.unwrap_or(id).group)?,
            };
        if groups[id.group].mediator.is_some() {
            adjust(Arc::make_mut(&mut endpoint));
        }
        Ok((link(endpoint.clone(), identity), endpoint))
    }

    fn add(&mut self, id: DeviceId, device: Box<dyn Device>, (link, endpoint): Wired) {
        self.players.push(Player::new(id.group, device, link, endpoint));
    }
}

fn receiving(id: DeviceId, script: &Script) -> Box<dyn Device> {
    match script.scenario.groups[id.group].interaction.is_answered() {
        true => Box::new(Server::new(id, script)),
        false => Box::new(Receiver::new(id, script)),
    }
}

/// The devices at the other end of a sender's legs.
fn receivers(scenario: &Scenario, sender: DeviceId) -> impl Iterator<Item = DeviceId> {
    scenario.legs.iter().filter(move |leg| leg.from == sender.group).flat_map(move |leg| {
        scenario
            .reach(leg.from, leg.to, sender.index)
            .map(|index| DeviceId { group: leg.to, index })
    })
}

fn producers(scenario: &Scenario) -> HashMap<DeviceId, Vec<DeviceId>> {
    let mut producers = HashMap::<_, Vec<_>>::new();
    for (group, settings) in scenario.groups.iter().enumerate() {
        let count = if settings.wire.listens && settings.role.sends() { settings.count } else { 0 };
        for producer in (0..count).map(|index| DeviceId { group, index }) {
            receivers(scenario, producer)
                .for_each(|consumer| producers.entry(consumer).or_default().push(producer));
        }
    }
    producers
}
