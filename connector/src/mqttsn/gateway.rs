//! A transparent gateway: each MQTT-SN client gets an MQTT connection of its own.

use std::collections::HashMap;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::Bytes;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::bridge::{Bridge, Upstream};
use super::packet::{CONGESTION, NOT_SUPPORTED, Packet};
use crate::datagram::Port;
use crate::{Endpoint, Fault, FaultKind, Protocol};

const MAX_CLIENTS: usize = 65_536;
/// Packets that wait for one client's bridge. Further ones are dropped, as the network might.
const INBOX: usize = 1024;

/// Serves MQTT-SN clients from an MQTT broker.
pub struct Gateway {
    port: Arc<Port>,
    address: SocketAddr,
    upstream: Arc<Upstream>,
    clients: HashMap<Bytes, Client>,
    by_address: HashMap<SocketAddr, Bytes>,
    bridges: JoinSet<Bytes>,
}

struct Client {
    address: SocketAddr,
    /// `None` says that another client now has the address.
    inbox: Sender<(SocketAddr, Option<Packet>)>,
}

impl Gateway {
    /// Binds at once. `broker` gives the login, and the timing of the gateway's own retries.
    pub fn bind(address: SocketAddr, broker: Endpoint) -> Result<Self, Fault> {
        if !matches!(broker.protocol, Protocol::Mqtt5 | Protocol::Mqtt311) {
            return Err(Fault::new(FaultKind::Misconfigured, "a gateway needs an MQTT broker"));
        }
        let (port, address) = Port::listen(address)?;
        Ok(Self {
            port: Arc::new(port),
            address,
            upstream: Arc::new(Upstream::new(broker)),
            clients: HashMap::new(),
            by_address: HashMap::new(),
            bridges: JoinSet::new(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Never returns. To drop it is to cut every client off.
    pub async fn run(mut self) {
        loop {
            let mut heard = None;
            poll_fn(|context| {
                while let Poll::Ready(Some(ended)) = self.bridges.poll_join_next(context) {
                    ended.into_iter().for_each(|client_id| self.remove_if_ended(&client_id));
                }
                self.port.poll_receive(context, |from, datagram| {
                    heard = Packet::decode(datagram).map(|packet| (from, packet));
                })
            })
            .await;
            if let Some((from, packet)) = heard
                && let Some(reply) = self.route(from, packet)
            {
                self.port.send(from, &reply.encode()).await;
            }
        }
    }

    fn remove_if_ended(&mut self, client_id: &Bytes) {
        if self.clients.get(client_id).is_some_and(|client| client.inbox.is_closed())
            && let Some(client) = self.clients.remove(client_id)
            && self.by_address.get(&client.address) == Some(client_id)
        {
            self.by_address.remove(&client.address);
        }
    }

    /// Passes the packet to its client's bridge, or else returns the gateway's own reply.
    fn route(&mut self, from: SocketAddr, packet: Packet) -> Option<Packet> {
        match &packet {
            Packet::SearchGateway { .. } => return Some(Packet::GatewayInfo { gateway: 1 }),
            Packet::Connect { client_id, .. } => {
                self.remove_if_ended(client_id);
                let Some(name) =
                    str::from_utf8(client_id).ok().filter(|name| (1..=255).contains(&name.len()))
                else {
                    return Some(Packet::ConnAck { code: NOT_SUPPORTED });
                };
                if !self.clients.contains_key(client_id) {
                    if self.clients.len() >= MAX_CLIENTS {
                        return Some(Packet::ConnAck { code: CONGESTION });
                    }
                    let (inbox, packets) = mpsc::channel(INBOX);
                    let bridge = Bridge::new(self.upstream.clone(), name.into(), Instant::now());
                    self.bridges.spawn(carry(
                        bridge,
                        packets,
                        self.port.clone(),
                        client_id.clone(),
                    ));
                    self.clients.insert(client_id.clone(), Client { address: from, inbox });
                }
                self.locate(client_id, from);
            }
            Packet::PingReq { client_id } => self.locate(client_id, from),
            _ => {}
        }
        match self.by_address.get(&from).and_then(|client_id| self.clients.get(client_id)) {
            Some(client) => _ = client.inbox.try_send((from, Some(packet))),
            // Answering that too would let two gateways keep each other busy.
            None if matches!(packet, Packet::Disconnect { .. }) => {}
            None => return Some(Packet::Disconnect { sleep: None }),
        }
        None
    }

    fn locate(&mut self, client_id: &Bytes, address: SocketAddr) {
        let Some(client) = self.clients.get_mut(client_id) else { return };
        let old = std::mem::replace(&mut client.address, address);
        if self.by_address.get(&old) == Some(client_id) {
            self.by_address.remove(&old);
        }
        let displaced = self.by_address.insert(address, client_id.clone());
        if let Some(other) = displaced.and_then(|other| self.clients.get(&other)) {
            let _ = other.inbox.try_send((address, None));
        }
    }
}

async fn carry(
    mut bridge: Bridge,
    mut packets: Receiver<(SocketAddr, Option<Packet>)>,
    port: Arc<Port>,
    client_id: Bytes,
) -> Bytes {
    let mut address = None;
    while !bridge.is_over() {
        poll_fn(|context| {
            if bridge.poll(context).is_pending() {
                if !bridge.wants_input() {
                    return Poll::Pending;
                }
                match ready!(packets.poll_recv(context)) {
                    Some((from, Some(packet))) => {
                        address = Some(from);
                        bridge.handle_packet(packet, Instant::now());
                    }
                    _ => {
                        address = None;
                        bridge.displace();
                    }
                }
            }
            Poll::Ready(())
        })
        .await;
        while let Some(packet) = bridge.outbox().pop_front() {
            if let Some(to) = address {
                port.send(to, &packet.encode()).await;
            }
        }
    }
    client_id
}
