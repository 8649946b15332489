//! Drives one device over its connection: connect, wait for the start, play, leave.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use ebbtide_connector::{
    Answer, Connection, Control, Endpoint, Event, Fault, FaultKind, Link, Message, Posted,
    Presence, Ticket, Unsent,
};
use ebbtide_spec::Protocol;
use ebbtide_spec::outcome::incident;
use tokio::time::{Instant, sleep, timeout_at};

use crate::clock::Clock;
use crate::device::{Device, Moment, Outlet};
use crate::prefetch::prefetch;
use crate::stage::{Stage, lock};
use crate::tally::{GroupTally, Tally, stage_at};

/// Rounds in one turn, after which the other devices get theirs.
const ROUNDS: usize = 256;
pub(crate) const STRAGGLERS: Duration = Duration::from_millis(250);

/// What the players of one thread share.
pub(crate) struct Troupe {
    pub stage: Arc<Stage>,
    pub tally: Arc<Mutex<Tally>>,
}

pub(crate) struct Player {
    device: Box<dyn Device>,
    group: usize,
    connection: Connection,
    endpoint: Arc<Endpoint>,
    presence: Presence,
    peer_returned: f64,
    /// Whether the device has been connected in the run itself, and not only for its preparation.
    has_joined: bool,
    /// What this device adds to its group's gauges.
    connected: bool,
    unreachable: bool,
}

impl Player {
    pub fn new(
        group: usize,
        device: Box<dyn Device>,
        link: Box<dyn Link>,
        endpoint: Arc<Endpoint>,
    ) -> Self {
        Self {
            device,
            group,
            connection: Connection::new(link),
            endpoint,
            presence: Presence::Online,
            peer_returned: f64::NEG_INFINITY,
            has_joined: false,
            connected: false,
            unreachable: false,
        }
    }

    /// Every device connects once, so that subscriptions exist and bad settings show before the
    /// start. Those that begin offline then go away again.
    pub async fn prepared(mut self, troupe: &Troupe) -> Self {
        let stage = &troupe.stage;
        self.presence = self.device.presence(0.0);
        self.has_joined = self.presence == Presence::Online;
        if let Some(peer) = self.device.peer() {
            self.peer_returned = peer.returned(0.0);
            if peer.is_away(0.0) {
                self.connection.want(self.presence);
                return self;
            }
        }
        let connect = async {
            let _turn = stage.turn().await;
            let mut early = Vec::new();
            self.connection.connect(|event| early.push(event)).await?;
            early
                .into_iter()
                .chain([Event::Connected])
                .for_each(|event| self.handle_early(troupe, event));
            if self.presence != Presence::Online {
                self.connection.close().await;
                self.handle_early(troupe, Event::Closed);
            }
            Ok(())
        };
        let connected = tokio::select! {
            biased;
            () = stage.stopped() => Ok(()),
            connected = connect => connected,
        };
        if let Err(fault) = connected {
            stage.stop(Some(stage.describe(self.group, &self.endpoint.url, &fault)));
        }
        self
    }

    /// A turn before the start.
    pub fn idle(&mut self, troupe: &Troupe, context: &mut Context) {
        for _ in 0..ROUNDS {
            let Poll::Ready(event) = self.connection.poll_get(context) else { return };
            self.handle_early(troupe, event);
        }
        context.waker().wake_by_ref();
    }

    fn handle_early(&mut self, troupe: &Troupe, event: Event) {
        let tally = &mut lock(&troupe.tally);
        self.handle(event, &mut Moment { now: 0.0, script: &troupe.stage.script, tally }, None);
    }

    pub fn prefetch(&self) {
        prefetch(&*self.device);
        prefetch(self.connection.link());
    }

    /// Best a while after [`Player::prefetch`], since it reads what that fetches.
    pub fn prefetch_parts(&self) {
        self.device.prefetch_parts();
    }

    /// Posts what is due, and returns whether more is.
    pub fn post(&mut self, moment: &mut Moment, clock: &Clock) -> bool {
        self.device.advance(moment, &mut Wire(&mut self.connection, Some(clock)))
    }

    /// Writes what was posted, for a player that was not woken. An event calls for a whole turn.
    pub fn write(&mut self, context: &mut Context) -> Poll<Event> {
        self.connection.poll_posted(context)
    }

    /// When the next turn is due, or `None` if the connection has something new to do. `moment`
    /// must be that of the posting, and what was posted must be written: it gets out before an
    /// outage.
    pub fn rest(&mut self, moment: &mut Moment) -> Option<f64> {
        self.device.written(moment.now, &Wire(&mut self.connection, None));
        (!self.follow_presence(moment)).then(|| self.device.next_wake(moment.now))
    }

    /// Moves `moment` on, since the bytes may have come after the clock was read.
    pub fn receive(&mut self, event: Event, moment: &mut Moment, clock: &Clock) {
        moment.catch_up(clock);
        self.handle(event, moment, Some(clock));
    }

    /// A whole turn, which moves `moment` on. Returns when the next is due.
    pub fn play(&mut self, moment: &mut Moment, clock: &Clock, context: &mut Context) -> f64 {
        for _ in 0..ROUNDS {
            if !moment.catch_up(clock) {
                return f64::INFINITY;
            }
            let more = self.post(moment, clock);
            match self.connection.poll_get(context) {
                Poll::Ready(event) => self.receive(event, moment, clock),
                Poll::Pending => match self.rest(moment) {
                    Some(due) if !more => return due,
                    _ => {}
                },
            }
        }
        // A device that is never idle still has to go offline on time.
        self.follow_presence(moment);
        context.waker().wake_by_ref();
        f64::INFINITY
    }

    /// Returns whether the connection has something new to do.
    fn follow_presence(&mut self, moment: &mut Moment) -> bool {
        let (now, tally) = (moment.now, &mut moment.tally.groups[self.group]);
        let presence = self.device.presence(now);
        let mut changed = std::mem::replace(&mut self.presence, presence) != presence;
        if let Some(peer) = self.device.peer() {
            let returned = peer.returned(now);
            if std::mem::replace(&mut self.peer_returned, returned) != returned {
                changed = true;
                // Starting afresh spares the wait for a retransmission timer.
                if peer.connectionless {
                    self.connection.want(Presence::Cut);
                }
            }
            if changed {
                self.connection.retry_now();
            }
        }
        if changed {
            // A listener's goodbye can wait long for clients that are gone, and must not keep the
            // port shut once it is wanted again.
            if self.connection.bound().is_some() && !self.connection.is_connected() {
                self.connection.want(Presence::Cut);
            }
            self.connection.want(presence);
            self.update_gauges(self.unreachable && presence == Presence::Online, tally);
        }
        changed
    }

    fn update_gauges(&mut self, unreachable: bool, tally: &mut GroupTally) {
        let gauges = [
            (&mut self.connected, self.connection.is_connected(), &mut tally.status.connected),
            (&mut self.unreachable, unreachable, &mut tally.status.unreachable),
        ];
        for (was, is, gauge) in gauges {
            *gauge = *gauge + u64::from(is) - u64::from(std::mem::replace(was, is));
        }
    }

    /// There is no clock before the start.
    fn handle(&mut self, event: Event, moment: &mut Moment, clock: Option<&Clock>) {
        let tally = &mut moment.tally.groups[self.group];
        match event {
            Event::Connected => {
                let seconds = self.connection.opened().elapsed().as_secs_f64();
                tally.activity.connect_time.record(seconds);
                self.update_gauges(false, tally);
                if clock.is_some() {
                    let again = std::mem::replace(&mut self.has_joined, true);
                    if let Some(stage) = stage_at(&moment.script.scenario, moment.now) {
                        moment.tally.connects[stage][usize::from(again)].record(seconds);
                    }
                }
            }
            Event::Closed => self.update_gauges(false, tally),
            Event::Failed(fault) => {
                let planned = self.device.peer().is_some_and(|peer| peer.is_away(moment.now));
                match fault.kind {
                    FaultKind::Exhausted => tally.incident(incident::HOST_EXHAUSTED, &fault.reason),
                    _ if planned => {}
                    _ if self.connected => {
                        tally.incident(incident::CONNECTION_DROPPED, &fault.reason)
                    }
                    _ => tally.incident(incident::CONNECT_FAILED, &fault.reason),
                }
                self.update_gauges(fault.kind == FaultKind::Unreachable && !planned, tally);
            }
            Event::Retransmitted { .. } => tally.activity.retransmitted += 1,
            Event::SessionNotKept => tally.incident(incident::SESSION_NOT_KEPT, "none present"),
            Event::Downgraded { level } => {
                tally.incident(incident::QOS_DOWNGRADED, &format!("QoS {level}"))
            }
            event => self.device.handle(event, moment, &mut Wire(&mut self.connection, clock)),
        }
    }

    pub fn finish(&mut self, moment: &mut Moment) {
        self.device.finish(moment);
    }

    pub async fn leave(mut self, troupe: Arc<Troupe>, by: Instant) {
        let late = || Fault::broken("the broker was too slow");
        let left = timeout_at(by, self.forget(&troupe.stage)).await;
        if let Err(fault) = left.unwrap_or_else(|_| Err(late()))
            && self.endpoint.qos.is_reliable()
            && self.endpoint.protocol.has_broker()
        {
            lock(&troupe.tally).groups[self.group].incident(incident::SESSION_LEFT, &fault.reason);
        }
    }

    async fn forget(&mut self, stage: &Stage) -> Result<(), Fault> {
        if !self.connection.is_connected() {
            self.connection.want(Presence::Cut);
        }
        // Other devices stop a moment later, and must not find their peer or their tuples gone.
        if self.connection.bound().is_some() || self.endpoint.protocol == Protocol::Redis {
            sleep(STRAGGLERS).await;
        }
        self.connection.close().await;
        let _turn = stage.turn().await;
        // Many agents leaving at once can overflow a broker's listen backlog.
        if self.connection.forget().await.is_ok() {
            return Ok(());
        }
        self.connection.forget().await
    }
}

struct Wire<'a>(&'a mut Connection, Option<&'a Clock>);

impl Outlet for Wire<'_> {
    fn can_post(&self) -> bool {
        self.0.can_post()
    }

    fn post(&mut self, mut message: Message, deadline: f64, tag: u64) -> Result<Posted, String> {
        message.expires =
            self.1.filter(|_| deadline.is_finite()).map(|clock| clock.instant(deadline));
        self.0.post(message, tag)
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) -> Result<(), Unsent> {
        self.0.answer(ticket, answer)
    }

    fn control(&mut self, tag: u64, control: Control) {
        self.0.control(tag, control);
    }
}
