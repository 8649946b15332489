//! The connections of a mediator, as the ports of its bridge.

use std::collections::HashMap;
use std::fmt;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use ebbtide_connector::{
    Answer, Connection, Control, Event, Fault, FaultKind, Link, Message, Posted, Presence, Ticket,
    Unsent,
};
use tokio::time::{Instant, timeout};

use crate::blueprint::Blueprint;
use crate::bridge::{Fate, News, Port, Ports, Wiring};
use crate::file::Style;

const QUIET: Duration = Duration::from_secs(1);
const FORGETTING: Duration = Duration::from_secs(2);

/// A line for the operator's log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    /// A route, or a route's link to an endpoint.
    pub subject: String,
    pub text: String,
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.subject, self.text)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Duty {
    Inlet,
    Outlet,
}

pub(super) struct Attached {
    pub connection: Connection,
    pub duty: Duty,
    pub style: Style,
    pub endpoint: String,
    pub route: String,
    pub failures: u64,
    /// Since the link was last up.
    pub fault: Option<Fault>,
}

pub(super) struct Links {
    pub all: Vec<Attached>,
    /// Whether a link has been touched, and so must be polled again.
    pub is_stirred: bool,
    pub misconfigured: Option<Fault>,
    pub listener: Box<dyn FnMut(Notice) + Send>,
    last_notices: HashMap<String, Instant>,
}

impl Links {
    pub fn new(blueprint: &Blueprint, links: Vec<Box<dyn Link>>) -> Self {
        let attach = |(port, link): (Port, _)| {
            let (route, duty) = match port {
                Port::Inlet(routes) => (&blueprint.routes[routes[0]], Duty::Inlet),
                Port::Outlet(route) => (&blueprint.routes[route], Duty::Outlet),
            };
            let end = if duty == Duty::Inlet { &route.inlet } else { &route.outlet };
            let (endpoint, style) =
                (blueprint.sites[end.site].file.name.clone(), end.protocol.style());
            let (connection, route) = (Connection::new(link), route.name.clone());
            Attached { connection, duty, style, endpoint, route, failures: 0, fault: None }
        };
        let all = Wiring::new(&blueprint.routes).ports.into_iter().zip(links).map(attach).collect();
        Self {
            all,
            is_stirred: false,
            misconfigured: None,
            listener: Box::new(drop),
            last_notices: HashMap::new(),
        }
    }

    pub fn want(&mut self, presence: Presence) {
        self.all.iter_mut().for_each(|link| link.connection.want(presence));
    }

    pub fn are_up(&self, matters: impl Fn(&Attached) -> bool) -> bool {
        self.all.iter().all(|link| !matters(link) || link.connection.is_connected())
    }

    /// Removes sessions from brokers. A tuple space is others' too, and is left as it is.
    pub async fn forget(&mut self, chosen: impl Fn(&Attached) -> bool) {
        let kept = |link: &&mut Attached| {
            link.style == Style::Broker && link.fault.is_none() && chosen(link)
        };
        for link in self.all.iter_mut().filter(kept) {
            // A session that stays behind expires in time.
            let _ = timeout(FORGETTING, link.connection.forget()).await;
        }
    }

    pub fn poll(&mut self, port: usize, context: &mut Context) -> Poll<Option<News<Ticket>>> {
        let link = &mut self.all[port];
        let event = ready!(link.connection.poll_get(context));
        self.is_stirred = true;
        let (news, text) = match event {
            Event::Connected => (Some(News::Up), link.fault.take().map(|_| "connected".into())),
            Event::Failed(fault) => {
                link.failures += 1;
                if fault.kind == FaultKind::Misconfigured {
                    self.misconfigured =
                        Some(Fault::new(fault.kind, format!("`{}`: {fault}", link.endpoint)));
                }
                let is_new = link.fault.replace(fault.clone()).is_none_or(|last| last != fault);
                (Some(News::Down), is_new.then(|| format!("{fault}; will keep trying")))
            }
            Event::SessionNotKept => {
                (None, Some("the broker lost the session, and any messages in it".into()))
            }
            Event::Downgraded { level } => {
                (None, Some(format!("the broker grants only QoS {level}")))
            }
            event => (news_of(event), None),
        };
        if let Some(text) = text {
            let way = if link.duty == Duty::Inlet { "from" } else { "to" };
            let subject = format!("{} {way} {}", link.route, link.endpoint);
            // The backoff between tries keeps these few.
            (self.listener)(Notice { subject, text });
        }
        Poll::Ready(news)
    }

    fn touch(&mut self, port: usize) -> &mut Connection {
        self.is_stirred = true;
        &mut self.all[port].connection
    }
}

fn news_of(event: Event) -> Option<News<Ticket>> {
    Some(match event {
        Event::Received(message) => News::Message(None, message),
        Event::Asked { ticket, message } => News::Message(Some(ticket), message),
        Event::Abandoned { ticket } => News::Abandoned(ticket),
        Event::Confirmed { tag } => News::Posted(tag, Fate::Confirmed),
        Event::Replied { tag, message } => News::Posted(tag, Fate::Replied(message)),
        Event::Ended { tag } => News::Posted(tag, Fate::Ended),
        Event::TimedOut { tag } => News::Posted(tag, Fate::TimedOut),
        Event::Declined { tag, status, message } => {
            News::Posted(tag, Fate::Declined(status, message))
        }
        Event::Refused { tag, reason } => News::Posted(tag, Fate::Refused(reason)),
        _ => return None,
    })
}

impl Ports for Links {
    type Ticket = Ticket;

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn can_post(&self, port: usize) -> bool {
        self.all[port].connection.can_post()
    }

    fn post(&mut self, port: usize, message: Message, tag: u64) -> Result<Posted, String> {
        self.touch(port).post(message, tag)
    }

    fn control(&mut self, port: usize, tag: u64, control: Control) {
        self.touch(port).control(tag, control);
    }

    fn answer(&mut self, port: usize, ticket: Ticket, answer: Answer) -> Result<(), Unsent> {
        let sent = self.all[port].connection.answer(ticket, answer);
        self.is_stirred |= sent.is_ok();
        sent
    }

    fn pause(&mut self, port: usize, paused: bool) {
        self.touch(port).pause(paused);
    }

    fn complain(&mut self, subject: &str, text: String) {
        let now = Instant::now();
        if self.last_notices.get(subject).is_none_or(|&last| now >= last + QUIET) {
            self.last_notices.insert(subject.into(), now);
            (self.listener)(Notice { subject: subject.into(), text });
        }
    }
}
