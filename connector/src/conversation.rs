//! Requests and replies over a broker that carries a reply address and a correlation.
//!
//! An error reply has its status in the header `ebbtide-status`.

use std::collections::{HashMap, HashSet, VecDeque};
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::time::Instant;

use crate::alarm::Deadlines;
use crate::{
    Answer, Control, Event, Identity, Kind, Link, Message, Posted, RESERVED_TAGS, Ticket, Unsent,
};

const STATUS: &str = "ebbtide-status";
/// Requests awaited, and requests owed a reply.
const MAX_OPEN: usize = 4096;
/// Sets our tickets apart from the broker link's.
const OURS: u64 = 1 << 63;

struct Asker {
    reply_to: String,
    correlation: Option<Bytes>,
    /// The request's own acknowledgement, which follows the reply.
    receipt: Option<Ticket>,
}

pub(crate) struct Conversation {
    link: Box<dyn Link>,
    reply_topic: Option<String>,
    responds: bool,
    /// Starts our correlations, so that a reply to an earlier process matches nothing.
    nonce: String,
    awaited: HashMap<u64, Option<Instant>>,
    /// Requests that the broker has yet to confirm, which it may do after they have ended.
    unconfirmed: HashSet<u64>,
    deadlines: Deadlines,
    askers: HashMap<Ticket, Asker>,
    replies: VecDeque<(Message, Option<Ticket>)>,
    asked: u64,
    replied: u16,
    paused: bool,
}

impl Conversation {
    /// Leaves the link of a device that neither asks nor responds as it is.
    pub fn over(identity: Identity, link: impl FnOnce(Identity) -> Box<dyn Link>) -> Box<dyn Link> {
        if identity.reply_topic.is_none() && !identity.responds {
            return link(identity);
        }
        Box::new(Self {
            reply_topic: identity.reply_topic.clone(),
            responds: identity.responds,
            link: link(identity),
            nonce: format!("{:08x}-", fastrand::u32(..)),
            awaited: HashMap::new(),
            unconfirmed: HashSet::new(),
            deadlines: Deadlines::default(),
            askers: HashMap::new(),
            replies: VecDeque::new(),
            asked: 0,
            replied: 0,
            paused: false,
        })
    }

    fn settle(&mut self, tag: u64) -> bool {
        self.awaited.remove(&tag).map(|expires| self.deadlines.remove(expires, tag)).is_some()
    }

    fn send_replies(&mut self) {
        while self.link.can_post()
            && let Some((reply, receipt)) = self.replies.pop_front()
        {
            self.replied = self.replied.wrapping_add(1);
            let answer = match self.link.post(reply, RESERVED_TAGS + u64::from(self.replied)) {
                Ok(_) => Answer::Accept,
                Err(reason) => Answer::refuse(400, reason),
            };
            self.acknowledge(receipt, answer);
        }
    }

    fn acknowledge(&mut self, receipt: Option<Ticket>, answer: Answer) {
        if let Some(receipt) = receipt {
            // If the connection has ended since, the broker sends the message again.
            let _ = self.link.answer(receipt, answer);
        }
    }

    fn hear(&mut self, message: Message, receipt: Option<Ticket>) -> Option<Event> {
        let details = message.details();
        let ours = details.correlation.as_ref().filter(|_| details.reply_to.is_none());
        if let Some(digits) = ours.and_then(|data| data.strip_prefix(self.nonce.as_bytes())) {
            self.acknowledge(receipt, Answer::Accept);
            let tag = str::from_utf8(digits).ok()?.parse().ok().filter(|&tag| self.settle(tag))?;
            return Some(match message.header(STATUS).and_then(|status| status.parse().ok()) {
                Some(status @ 400..) => Event::Declined { tag, status, message },
                _ => Event::Replied { tag, message },
            });
        }
        Some(match (details.reply_to.clone().filter(|_| self.responds), receipt) {
            (Some(reply_to), _) => {
                self.asked += 1;
                let (ticket, correlation) =
                    (Ticket(OURS | self.asked), details.correlation.clone());
                self.askers.insert(ticket, Asker { reply_to, correlation, receipt });
                Event::Asked { ticket, message: message.of_kind(Kind::Request) }
            }
            (None, Some(ticket)) => Event::Asked { ticket, message },
            (None, None) => Event::Received(message),
        })
    }
}

impl Link for Conversation {
    fn open(&mut self) {
        self.link.open();
    }

    fn close(&mut self) {
        self.send_replies();
        self.link.close();
    }

    fn cut(&mut self) {
        self.link.cut();
    }

    fn forget(&mut self) -> bool {
        self.link.forget()
    }

    fn can_post(&self) -> bool {
        self.link.can_post() && self.awaited.len() < MAX_OPEN
    }

    fn post(&mut self, message: Message, tag: u64) -> Result<Posted, String> {
        if message.kind() != Kind::Request {
            return self.link.post(message, tag);
        }
        let reply_to = self.reply_topic.clone().ok_or("a request needs a topic for replies")?;
        let expires = message.expires;
        let request = message.with(|details| {
            (details.kind, details.reply_to) = (Kind::OneWay, Some(reply_to));
            details.correlation = Some(format!("{}{tag}", self.nonce).into());
        });
        if self.link.post(request, tag)? == Posted::Unconfirmed {
            self.unconfirmed.insert(tag);
        }
        self.awaited.insert(tag, expires);
        self.deadlines.insert(expires, tag);
        Ok(Posted::Unconfirmed)
    }

    fn control(&mut self, tag: u64, control: Control) {
        if control != Control::Close || !self.settle(tag) {
            self.link.control(tag, control);
        }
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Unsent> {
        let Some(asker) = self.askers.remove(&ticket) else {
            return self.link.answer(ticket, answer);
        };
        let mut reply = match answer {
            Answer::Reply(message) => message,
            Answer::Accept | Answer::End => Message::new("", ""),
            Answer::Refuse { status, message } => {
                message.with(|details| details.headers.push((STATUS.into(), status.to_string())))
            }
        };
        reply.topic = asker.reply_to.into();
        let reply = reply.with(|details| {
            (details.kind, details.is_reply, details.reply_to) = (Kind::OneWay, true, None);
            details.correlation = asker.correlation;
        });
        self.replies.push_back((reply, asker.receipt));
        Ok(())
    }

    fn pause(&mut self, paused: bool) {
        self.paused = paused;
    }

    fn poll_get(&mut self, context: &mut Context) -> Poll<Event> {
        loop {
            self.send_replies();
            // Replies wait for the broker's acknowledgements, so they must not stop the reading.
            self.link.pause(self.paused || self.askers.len() >= MAX_OPEN);
            let Poll::Ready(event) = self.link.poll_get(context) else { break };
            let event = match event {
                // The asker times out, as it would if the broker had dropped the request.
                Event::Received(_) if self.replies.len() >= 16 * MAX_OPEN => None,
                Event::Received(message) => self.hear(message, None),
                Event::Asked { ticket, message } => self.hear(message, Some(ticket)),
                Event::Confirmed { tag }
                | Event::Retransmitted { tag }
                | Event::Refused { tag, .. }
                    if tag >= RESERVED_TAGS =>
                {
                    None
                }
                Event::Confirmed { tag } if self.unconfirmed.remove(&tag) => None,
                Event::Refused { tag, .. } if self.unconfirmed.remove(&tag) => {
                    self.settle(tag).then_some(event)
                }
                event => Some(event),
            };
            if let Some(event) = event {
                return Poll::Ready(event);
            }
        }
        self.deadlines.poll(context).map(|tag| {
            self.awaited.remove(&tag);
            Event::TimedOut { tag }
        })
    }
}
