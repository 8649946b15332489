//! What every protocol offers.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};

use crate::Message;

/// Tags from here up are the connector's own.
pub const RESERVED_TAGS: u64 = u64::MAX - 0xFFFF;

/// One device's end of a protocol. It outlives its connections, and keeps a reliable session's
/// state between them.
///
/// Only polling does I/O, so call [`Link::poll_get`] after every other method until it is pending.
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

    /// Sends a message, or says why the peer would not take it. Needs [`Link::can_post`], and
    /// a tag that is not in use.
    fn post(&mut self, message: Message, tag: u64) -> Result<Posted, String>;

    /// Steers the stream that was opened with this tag, connected or not. [`Control::Close`] also
    /// gives up on a request.
    fn control(&mut self, _tag: u64, _control: Control) {}

    /// Answers an [`Event::Asked`].
    fn answer(&mut self, _ticket: Ticket, _answer: Answer) -> Result<(), Unsent> {
        Err(Unsent::Gone)
    }

    /// Stops or resumes reading, which pushes back on the peer. Events already read still come.
    fn pause(&mut self, _paused: bool) {}

    /// Where a serving link listens. It keeps the address while it is closed.
    fn bound(&self) -> Option<SocketAddr> {
        None
    }

    fn poll_get(&mut self, context: &mut Context) -> Poll<Event>;

    /// A cheaper `poll_get`, for when the last one was pending with this waker, which has not been
    /// woken since.
    fn poll_posted(&mut self, context: &mut Context) -> Poll<Event> {
        self.poll_get(context)
    }
}

/// Names something that a peer asked, for as long as its connection lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(crate) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    Suspend,
    Resume,
    Close,
}

/// Every answer uses its ticket up, except that a stream's lasts until `Refuse` or `End`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// Acknowledges a message, or opens a stream. To a request, it is an empty reply.
    Accept,
    /// The reply to a request, or one item of a stream. Its topic is not used.
    Reply(Message),
    /// The protocol's nearest error to an HTTP status from 400 to 599. The message's payload
    /// goes along where the protocol has room.
    Refuse { status: u16, message: Message },
    /// Ends a stream.
    End,
}

impl Answer {
    pub fn refuse(status: u16, reason: impl Into<String>) -> Self {
        Self::Refuse { status, message: Message::new("", reason.into()) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unsent {
    #[error("the peer that asked is gone")]
    Gone,
    /// The ticket is still good.
    #[error("the peer takes its answers too slowly")]
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Posted {
    /// Nothing more will be heard of the message.
    Forgotten,
    /// Its tag will come back. [`Event::Refused`] or [`Event::Declined`] can end anything, and:
    ///
    /// - a one-way message ends in [`Event::Confirmed`];
    /// - a request, read or take ends in [`Event::Replied`] or [`Event::TimedOut`];
    /// - a stream gives `Confirmed` each time it opens, then its items, and perhaps
    ///   [`Event::Ended`]. It is opened again after every reconnect.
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
    /// A message that needs no answer.
    Received(Message),
    /// A message that waits for [`Link::answer`]. A serving link gives all its messages this way.
    Asked {
        ticket: Ticket,
        message: Message,
    },
    /// The peer no longer waits: it left, or closed or suspended its stream.
    Abandoned {
        ticket: Ticket,
    },
    /// A reply, a tuple, or an item of a server's stream.
    Replied {
        tag: u64,
        message: Message,
    },
    /// The server ended the stream.
    Ended {
        tag: u64,
    },
    TimedOut {
        tag: u64,
    },
    /// The server answered with an error, numbered as in HTTP.
    Declined {
        tag: u64,
        status: u16,
        message: Message,
    },
    Confirmed {
        tag: u64,
    },
    /// The broker turned the message down, or the protocol gave up on it.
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
    /// Our own settings cannot work, as with a key that does not fit its certificate.
    Misconfigured,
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
