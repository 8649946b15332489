//! The client, without I/O.
//!
//! A message id may not come round again within 247 s between two ports, which alone would allow
//! 265 messages a second. So the client moves on to a new *lane*, a socket of its own, before the
//! ids of the last one run out.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use coap_lite::{CoapOption, MessageType, Packet};
use tokio::time::Instant;

use super::messaging::{Heard, Layer};
use super::packet::{self, BLOCK_OF, Block, CONTINUE, ONE_WAY, REQUEST_TAG};
use crate::datagram::OUTBOX_LIMIT;
use crate::{Endpoint, Event, Kind, MAX_MESSAGE, Message, Posted};

/// The messages each way after which a lane is left. The other ids are for transfers under way.
const LANE_MESSAGES: u32 = 40_000;
const MAX_EXCHANGES: usize = 8192;
/// RFC 7967: no response of any class is wanted.
const NO_RESPONSE: u64 = 26;
/// The owner of messages whose fate does not matter.
const NOBODY: u64 = 0;

pub(crate) type Lane = u32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    OneWay,
    Request,
    Observation {
        confirmed: bool,
    },
    /// The later blocks of one notification.
    Remainder,
}

struct Exchange {
    tag: u64,
    purpose: Purpose,
    lane: Lane,
    /// Without payload or block options.
    request: Packet,
    body: Bytes,
    /// The block of the body that was sent last.
    upload: Block,
    /// The first block of the response, and all of its body so far.
    download: Option<(Packet, Vec<u8>)>,
    /// Whether the owner has a timeout of its own.
    timed: bool,
    give_up: Option<Instant>,
}

pub(crate) struct Client {
    endpoint: Arc<Endpoint>,
    layer: Layer<Lane>,
    lane: Lane,
    sent: u32,
    received: u32,
    /// The lanes that were left, with when each may be closed.
    retired: VecDeque<Instant>,
    last_token: u64,
    exchanges: HashMap<u64, Exchange>,
    patience: BTreeSet<(Instant, u64)>,
    pub events: VecDeque<Event>,
}

impl Client {
    pub fn new(endpoint: Arc<Endpoint>, seed: u64, now: Instant) -> Self {
        let mut layer = Layer::new(&endpoint, seed, now);
        Self {
            last_token: layer.random.u64(1..1 << 63),
            endpoint,
            layer,
            lane: 0,
            sent: 0,
            received: 0,
            retired: VecDeque::new(),
            exchanges: HashMap::new(),
            patience: BTreeSet::new(),
            events: VecDeque::new(),
        }
    }

    pub fn outbox(&mut self) -> &mut VecDeque<(Lane, Bytes)> {
        &mut self.layer.outbox
    }

    /// The lanes that need a socket.
    pub fn lanes(&self) -> std::ops::RangeInclusive<Lane> {
        self.lane - self.retired.len() as Lane..=self.lane
    }

    pub fn has_room(&self) -> bool {
        self.layer.has_window(self.lane) && self.layer.outbox.len() < OUTBOX_LIMIT
    }

    pub fn is_idle(&self) -> bool {
        self.layer.is_idle() && self.exchanges.is_empty()
    }

    pub fn send(&mut self, message: &Message, tag: u64, now: Instant) -> Result<Posted, String> {
        self.change_lane_if_spent(now);
        let verb = match (message.kind(), &message.details().verb) {
            (Kind::Read | Kind::Take, _) => return Err("CoAP has no read or take".into()),
            (Kind::Open, None) if !message.payload.is_empty() => "FETCH",
            _ => message.verb(),
        };
        let reliable = self.endpoint.qos.is_reliable();
        let mut request = packet::new(packet::kind(reliable), packet::verb_code(verb)?, &[]);
        if let Some(url::Host::Domain(host)) = self.endpoint.url.host()
            && host.parse::<std::net::IpAddr>().is_err()
        {
            request.add_option(CoapOption::UriHost, host.into());
        }
        packet::write_address(&mut request, self.endpoint.url.path(), message)?;
        packet::write_details(&mut request, message, now);
        let purpose = match message.kind() {
            Kind::OneWay => {
                request.add_option(ONE_WAY, Vec::new());
                Purpose::OneWay
            }
            Kind::Open => {
                request.set_observe_value(0);
                Purpose::Observation { confirmed: false }
            }
            _ => Purpose::Request,
        };
        let token = self.name(&mut request);
        if message.payload.len() > Block::FIRST.size {
            request.add_option(REQUEST_TAG, token.to_be_bytes().into());
        } else if purpose == Purpose::OneWay && !reliable {
            packet::set_number(&mut request, CoapOption::NoResponse, NO_RESPONSE);
            request.payload = message.payload.to_vec();
            self.transmit(self.lane, &mut request, NOBODY, now)?;
            return Ok(Posted::Forgotten);
        }
        let exchange = Exchange {
            tag,
            purpose,
            lane: self.lane,
            request,
            body: message.payload.clone(),
            upload: Block::FIRST,
            download: None,
            timed: purpose == Purpose::Request && message.expires.is_some(),
            give_up: None,
        };
        self.advance(token, exchange, now).map(|()| Posted::Unconfirmed).map_err(Into::into)
    }

    fn name(&mut self, request: &mut Packet) -> u64 {
        self.last_token += 1;
        request.set_token(self.last_token.to_be_bytes().into());
        self.last_token
    }

    fn transmit(
        &mut self,
        lane: Lane,
        packet: &mut Packet,
        owner: u64,
        now: Instant,
    ) -> Result<(), &'static str> {
        self.sent += u32::from(lane == self.lane);
        self.layer.send(lane, packet, owner, now).map(drop)
    }

    /// Sends the exchange's next request, and files it.
    fn advance(
        &mut self,
        token: u64,
        mut exchange: Exchange,
        now: Instant,
    ) -> Result<(), &'static str> {
        let mut request = exchange.request.clone();
        if let Some((first, body)) = &exchange.download {
            let size = Block::read(first, CoapOption::Block2).unwrap_or(Block::FIRST).size;
            Block { offset: body.len(), size, more: false }.write(&mut request, CoapOption::Block2);
            request.clear_option(CoapOption::Observe);
            if let Some(etag) = first.get_first_option(CoapOption::ETag) {
                request.add_option(BLOCK_OF, etag.clone());
            }
        } else if exchange.body.len() > Block::FIRST.size {
            exchange.upload.more =
                exchange.upload.fill(&mut request, CoapOption::Block1, &exchange.body);
            packet::set_number(&mut request, CoapOption::Size1, exchange.body.len() as u64);
        } else {
            request.payload = exchange.body.to_vec();
        }
        self.transmit(exchange.lane, &mut request, token, now)?;
        self.file(token, exchange, !packet::is_confirmable(&request), now);
        Ok(())
    }

    /// `unguarded` says that no retransmission timer will end the exchange if the server is silent.
    fn file(&mut self, token: u64, mut exchange: Exchange, unguarded: bool, now: Instant) {
        let waits = !exchange.timed && exchange.purpose != Purpose::Observation { confirmed: true };
        exchange.give_up = (unguarded && waits).then(|| now + self.layer.longest_wait());
        self.patience.extend(exchange.give_up.map(|at| (at, token)));
        self.exchanges.insert(token, exchange);
    }

    fn withdraw(&mut self, token: u64) -> Option<Exchange> {
        let exchange = self.exchanges.remove(&token)?;
        exchange.give_up.inspect(|&at| _ = self.patience.remove(&(at, token)));
        Some(exchange)
    }

    fn fail(&mut self, token: u64, reason: &str, now: Instant) {
        if let Some(exchange) = self.withdraw(token) {
            self.layer.cancel(exchange.lane, token, now);
            self.report(exchange.tag, exchange.purpose, reason);
        }
    }

    /// A notification that cannot be completed is lost, but its stream goes on.
    fn report(&mut self, tag: u64, purpose: Purpose, reason: &str) {
        if purpose != Purpose::Remainder {
            self.events.push_back(Event::Refused { tag, reason: reason.into() });
        }
    }

    fn tokens(&self, wanted: impl Fn(&Exchange) -> bool) -> Vec<u64> {
        self.exchanges
            .iter()
            .filter(|(_, exchange)| wanted(exchange))
            .map(|(&token, _)| token)
            .collect()
    }

    /// Ends an exchange from our side, and tells the server if it is an observation.
    fn stop(&mut self, token: u64, now: Instant) -> Option<Exchange> {
        let exchange = self.withdraw(token)?;
        self.layer.cancel(exchange.lane, token, now);
        if let Purpose::Observation { .. } = exchange.purpose {
            let mut request = exchange.request.clone();
            request.set_observe_value(1);
            // If this fails, the reset that answers the next notification does as well.
            let _ = self.transmit(exchange.lane, &mut request, NOBODY, now);
        }
        Some(exchange)
    }

    pub fn cancel(&mut self, tag: u64, now: Instant) {
        for token in self.tokens(|exchange| exchange.tag == tag) {
            self.stop(token, now);
        }
    }

    /// One-way messages get to finish.
    pub fn leave(&mut self, now: Instant) {
        for token in self.tokens(|exchange| exchange.purpose != Purpose::OneWay) {
            self.stop(token, now);
        }
    }

    fn change_lane_if_spent(&mut self, now: Instant) {
        while self.retired.pop_front_if(|closes| *closes <= now).is_some() {}
        if self.sent.max(self.received) < LANE_MESSAGES {
            return;
        }
        self.retired.push_back(now + self.layer.lifetime());
        (self.lane, self.sent, self.received) = (self.lane + 1, 0, 0);
        // The server's ids for notifications run out just as ours do.
        for token in self.tokens(|exchange| matches!(exchange.purpose, Purpose::Observation { .. }))
        {
            if let Some(exchange) = self.stop(token, now) {
                self.proceed(
                    token,
                    Exchange { lane: self.lane, upload: Block::FIRST, ..exchange },
                    now,
                );
            }
        }
    }

    fn proceed(&mut self, token: u64, exchange: Exchange, now: Instant) {
        let (tag, purpose) = (exchange.tag, exchange.purpose);
        if let Err(reason) = self.advance(token, exchange, now) {
            self.report(tag, purpose, reason);
        }
    }

    pub fn handle_datagram(&mut self, lane: Lane, datagram: &[u8], now: Instant) {
        match self.layer.receive(lane, datagram, now) {
            Some(Heard::Reset(_, Some(token))) => {
                self.fail(token, "the server answered with a reset", now)
            }
            Some(Heard::Acknowledged(token, ack)) if packet::code(&ack) == 0 => {
                if let Some(exchange) = self.withdraw(token) {
                    self.file(token, exchange, true, now);
                }
            }
            Some(Heard::Acknowledged(token, ack)) => self.hear(token, lane, ack, now),
            Some(Heard::Fresh(response)) => {
                self.received += u32::from(lane == self.lane);
                let token = response.get_token().try_into().map_or(NOBODY, u64::from_be_bytes);
                let known = packet::code(&response) >= 64 && self.exchanges.contains_key(&token);
                let id = response.header.message_id;
                match (known, packet::is_confirmable(&response)) {
                    (true, true) => self.layer.reply_empty(lane, id, MessageType::Acknowledgement),
                    (true, false) => {}
                    (false, _) => return self.layer.reply_empty(lane, id, MessageType::Reset),
                }
                self.hear(token, lane, response, now);
                self.change_lane_if_spent(now);
            }
            Some(Heard::Reset(_, None)) | None => {}
        }
    }

    fn hear(&mut self, token: u64, lane: Lane, mut response: Packet, now: Instant) {
        let Some(mut exchange) = self.withdraw(token) else { return };
        let (tag, code) = (exchange.tag, packet::code(&response));
        let status = packet::status(code);
        let notifies = status < 300 && packet::number(&response, CoapOption::Observe).is_some();
        if lane != exchange.lane && !notifies {
            // The answer to our leaving the old lane.
            return self.file(token, exchange, true, now);
        } else if !notifies {
            // A separate response stands in for an acknowledgement that was lost.
            self.layer.cancel(exchange.lane, token, now);
        }
        if status >= 400 && exchange.purpose != Purpose::Remainder {
            let message = packet::read(&response, response.payload.clone(), now);
            return self.events.push_back(Event::Declined { tag, status, message });
        } else if status >= 400 {
            return;
        } else if std::mem::take(&mut exchange.upload.more) {
            // The server may ask for smaller blocks.
            let Block { offset, size, .. } = exchange.upload;
            let asked = Block::read(&response, CoapOption::Block1).map_or(size, |block| block.size);
            exchange.upload = Block { offset: offset + size, size: size.min(asked), more: false };
            return self.proceed(token, exchange, now);
        } else if code == CONTINUE {
            return self.report(tag, exchange.purpose, "the server wants a block after the last");
        }
        let payload = std::mem::take(&mut response.payload);
        match exchange.purpose {
            Purpose::OneWay => self.events.push_back(Event::Confirmed { tag }),
            Purpose::Request | Purpose::Remainder => {
                self.gather(token, exchange, response, payload, now)
            }
            Purpose::Observation { confirmed } => {
                self.events.extend((!confirmed).then_some(Event::Confirmed { tag }));
                exchange.purpose = Purpose::Observation { confirmed: true };
                let more =
                    Block::read(&response, CoapOption::Block2).is_some_and(|block| block.more);
                if !payload.is_empty() && self.exchanges.len() < MAX_EXCHANGES {
                    let mut request = exchange.request.clone();
                    let (token, purpose) = (self.name(&mut request), Purpose::Remainder);
                    let body = Bytes::new();
                    let item =
                        Exchange { request, purpose, lane, body, download: None, ..exchange };
                    self.gather(token, item, response, payload, now);
                }
                match notifies || more {
                    true => self.file(token, exchange, false, now),
                    false => self.events.push_back(Event::Ended { tag }),
                }
            }
        }
    }

    /// Adds a block to the response, and asks for the next or hands the whole over.
    fn gather(
        &mut self,
        token: u64,
        mut exchange: Exchange,
        response: Packet,
        payload: Vec<u8>,
        now: Instant,
    ) {
        let block = Block::read(&response, CoapOption::Block2).unwrap_or(Block::FIRST);
        let etag = response.get_first_option(CoapOption::ETag).cloned();
        let (first, mut body) = exchange.download.take().unwrap_or((response, Vec::new()));
        let fits = block.offset == body.len() && (!block.more || payload.len() == block.size);
        if !fits
            || etag.is_some_and(|etag| {
                first.get_first_option(CoapOption::ETag).is_some_and(|own| *own != etag)
            })
        {
            return self.report(
                exchange.tag,
                exchange.purpose,
                "the response changed between its blocks",
            );
        } else if body.len() + payload.len() > MAX_MESSAGE {
            return self.report(
                exchange.tag,
                exchange.purpose,
                "the response is larger than 17 MiB",
            );
        }
        body.extend(payload);
        if block.more {
            exchange.download = Some((first, body));
            self.proceed(token, exchange, now);
        } else {
            let message = packet::read(&first, body, now);
            self.events.push_back(Event::Replied { tag: exchange.tag, message });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.layer.deadline().into_iter().chain(self.patience.first().map(|first| first.0)).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((token, again)) = self.layer.handle_timeout(now) {
            match self.exchanges.get(&token) {
                Some(&Exchange { tag, purpose: Purpose::OneWay | Purpose::Request, .. })
                    if again =>
                {
                    self.events.push_back(Event::Retransmitted { tag });
                }
                _ if again => {}
                _ => self.fail(token, "no acknowledgement came, even after retransmission", now),
            }
        }
        while let Some(&(_, token)) = self.patience.first().filter(|first| first.0 <= now) {
            self.patience.pop_first();
            self.fail(token, "no response came", now);
        }
    }
}
