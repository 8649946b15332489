//! What every protocol offers.

use std::io;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::time::Instant;

/// One device's end of a protocol. It outlives its connections, and keeps a reliable session's
/// state between them.
///
/// Only [`Link::poll_get`] does I/O, so call it after every other method until it is pending.
pub trait Link: Send {
    /// Starts to connect a closed link. Ends in [`Event::Connected`] or [`Event::Failed`].
    fn open(&mut self);

    /// Starts to say goodbye on a connected link. Ends in [`Event::Closed`] or [`Event::Failed`].
    fn close(&mut self);

    /// Closes at once, without a goodbye and without an event.
    fn cut(&mut self);

    /// Starts to remove what the peer keeps for a closed link, and returns false if there is
    /// nothing. Otherwise ends in [`Event::Closed`] or [`Event::Failed`].
    fn forget(&mut self) -> bool;

    /// Whether the link is connected and has room. When room returns, `poll_get` is woken.
    fn can_post(&self) -> bool;

    /// Sends a message, or says why the peer would not take it. Needs [`Link::can_post`].
    fn post(&mut self, message: Message, tag: u64) -> Result<Posted, String>;

    fn poll_get(&mut self, context: &mut Context) -> Poll<Event>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    pub topic: Bytes,
    pub payload: Bytes,
    /// Passed to the peer where the protocol can.
    pub expires: Option<Instant>,
}

impl Message {
    pub fn new(topic: impl Into<Bytes>, payload: impl Into<Bytes>) -> Self {
        Self { topic: topic.into(), payload: payload.into(), expires: None }
    }

    pub fn expiring(self, expires: Option<Instant>) -> Self {
        Self { expires, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Posted {
    /// Nothing more will be heard of the message.
    Forgotten,
    /// Its tag will come back in [`Event::Confirmed`] or [`Event::Refused`].
    Unconfirmed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Ready to post, and subscribed.
    Connected,
    Closed,
    /// The link closed, or never opened, against our will.
    Failed(Fault),
    Received(Message),
    Confirmed {
        tag: u64,
    },
    Refused {
        tag: u64,
        reason: String,
    },
    Retransmitted {
        tag: u64,
    },
    /// The peer had forgotten a session that it should have kept.
    SessionNotKept,
    /// The peer grants only this QoS level, which is less than was asked for.
    Downgraded {
        level: u8,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Fault {
    pub kind: FaultKind,
    /// Free of addresses and ids, so that like faults can be counted together.
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultKind {
    /// No connection came about.
    Unreachable,
    /// This machine is out of descriptors or ports.
    Exhausted,
    /// The peer does not accept the login.
    Unauthorized,
    /// The peer turned the connection or the subscription down for another reason.
    Rejected,
    /// An open connection ended, fell silent or broke the protocol.
    Broken,
}

impl Fault {
    pub fn new(kind: FaultKind, reason: impl Into<String>) -> Self {
        Self { kind, reason: reason.into() }
    }

    pub fn broken(reason: impl ToString) -> Self {
        Self::new(FaultKind::Broken, reason.to_string())
    }

    /// Tells this machine's limits from the peer's absence.
    pub fn connecting(error: &io::Error) -> Self {
        const ENFILE: i32 = 23;
        const EMFILE: i32 = 24;
        match (error.kind(), error.raw_os_error()) {
            (_, Some(ENFILE | EMFILE)) => {
                Self::new(FaultKind::Exhausted, "out of file descriptors")
            }
            (io::ErrorKind::AddrNotAvailable | io::ErrorKind::AddrInUse, _) => {
                Self::new(FaultKind::Exhausted, "out of local ports")
            }
            _ => Self::new(FaultKind::Unreachable, error.to_string()),
        }
    }
}
