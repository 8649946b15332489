//! A tuple space on Redis 6 or later.
//!
//! A tuple is a topic and a payload, and a template is a topic filter. One script, `space.lua`, does
//! every operation atomically. A read or take that finds nothing waits in the space, and the write
//! that matches it pushes the tuple to the waiter's channel.

pub(crate) mod resp;
pub(crate) mod session;

use std::sync::{Arc, Mutex};

use session::{Ledger, Session};
use tokio::time::Instant;

use crate::carrier::Carrier;
use crate::redial::{Dialer, Line, Redial};
use crate::transport::dial;
use crate::{Endpoint, Identity, Link};

pub(crate) fn link(endpoint: Arc<Endpoint>, identity: Identity) -> Box<dyn Link> {
    let qos = endpoint.qos;
    Redial::link(Site { endpoint, identity, ledger: Arc::default(), dialed: false }, qos)
}

struct Site {
    endpoint: Arc<Endpoint>,
    identity: Identity,
    ledger: Arc<Mutex<Ledger>>,
    dialed: bool,
}

impl Site {
    fn line(&self, wiping: bool) -> Box<dyn Line> {
        let (endpoint, ledger) = (self.endpoint.clone(), self.ledger.clone());
        let session = Session::new(endpoint, &self.identity, ledger, wiping, Instant::now());
        Carrier::line(session, dial(&self.endpoint, &self.identity))
    }
}

impl Dialer for Site {
    fn dial(&mut self) -> Box<dyn Line> {
        self.dialed = true;
        self.line(false)
    }

    /// Empties the whole space.
    fn wipe(&mut self) -> Option<Box<dyn Line>> {
        self.dialed.then(|| self.line(true))
    }
}
