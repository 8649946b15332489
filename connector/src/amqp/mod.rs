//! AMQP 0-9-1, on the codec that lapin uses.
//!
//! Messages go through a topic exchange, and each receiving device consumes from one queue. Topics
//! map to routing keys as in RabbitMQ's MQTT plugin, so both kinds of client meet on `amq.topic`.

pub(crate) mod content;
pub(crate) mod session;

use std::sync::Arc;

use session::Session;
use tokio::time::Instant;

use crate::carrier::Carrier;
use crate::redial::{Dialer, Line, Redial};
use crate::transport::dial;
use crate::{Endpoint, Identity, Link};

pub(crate) fn link(endpoint: Arc<Endpoint>, identity: Identity) -> Box<dyn Link> {
    let qos = endpoint.qos;
    Redial::link(Site { endpoint, identity: Arc::new(identity), dialed: false }, qos)
}

struct Site {
    endpoint: Arc<Endpoint>,
    identity: Arc<Identity>,
    dialed: bool,
}

impl Site {
    fn line(&self, wiping: bool) -> Box<dyn Line> {
        let (endpoint, identity) = (self.endpoint.clone(), self.identity.clone());
        let session = Session::new(endpoint, identity, wiping, Instant::now());
        Carrier::line(session, dial(&self.endpoint, &self.identity))
    }
}

impl Dialer for Site {
    fn dial(&mut self) -> Box<dyn Line> {
        self.dialed = true;
        self.line(false)
    }

    fn wipe(&mut self) -> Option<Box<dyn Line>> {
        (self.dialed && self.endpoint.qos.is_reliable()).then(|| self.line(true))
    }
}
