//! Drives one device over its connection: connect, wait for the start, play, leave.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use ebbtide_connector::{
    Answer, Connection, Control, Endpoint, Event, Fault, FaultKind, Link, Message, Posted,
    Presence, Ticket, Unsent,
};
use ebbtide_spec::Protocol;
use ebbtide_spec::outcome::incident;
use tokio::sync::mpsc;
use tokio::time::{Sleep, sleep, sleep_until, timeout_at};

use crate::clock::Clock;
use crate::device::{Device, Moment, Outlet};
use crate::stage::{Stage, lock};
use crate::tally::{GroupTally, Tally, stage_at};

/// Rounds in one poll, after which the other devices get their turn.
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
    /// Never moves back, even when the clock is corrected.
    now: f64,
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
    ) -> Box<Self> {
        Box::new(Self {
            device,
            group,
            connection: Connection::new(link),
            endpoint,
            now: 0.0,
            presence: Presence::Online,
            peer_returned: f64::NEG_INFINITY,
            has_joined: false,
            connected: false,
            unreachable: false,
        })
    }

    /// Drops `preparing` once the device is ready for the start. The steps that run once are
    /// boxed, so that a playing device holds only what playing needs.
    pub async fn live(mut self: Box<Self>, troupe: Arc<Troupe>, preparing: mpsc::Sender<()>) {
        Box::pin(self.prepare(&troupe)).await;
        drop(preparing);
        let mut cues = troupe.stage.cue.subscribe();
        let leave_by = loop {
            let (clock, leave_by) = {
                let cue = cues.borrow_and_update();
                (cue.clock, cue.leave_by)
            };
            match (clock, leave_by) {
                (None, Some(leave_by)) => break leave_by,
                (Some(clock), Some(leave_by)) => {
                    self.finish(&troupe, &clock);
                    break leave_by;
                }
                (None, None) => tokio::select! {
                    _ = cues.changed() => {}
                    event = self.connection.get() => self.idle(&troupe, event),
                },
                (Some(clock), None) => {
                    let mut timer = pin!(sleep_until(clock.instant(0.0)));
                    let play =
                        poll_fn(|context| self.poll_play(&troupe, &clock, timer.as_mut(), context));
                    tokio::select! {
                        biased;
                        () = play => troupe.stage.stop(None),
                        _ = cues.changed() => {}
                    }
                }
            }
        };
        let late = || Fault::broken("the broker was too slow");
        let left = Box::pin(timeout_at(leave_by, self.leave(&troupe.stage))).await;
        if let Err(fault) = left.unwrap_or_else(|_| Err(late()))
            && self.endpoint.qos.is_reliable()
            && self.endpoint.protocol.has_broker()
        {
            lock(&troupe.tally).groups[self.group].incident(incident::SESSION_LEFT, &fault.reason);
        }
    }

    /// Every device connects once, so that subscriptions exist and bad settings show before the
    /// start. Those that begin offline then go away again.
    async fn prepare(&mut self, troupe: &Troupe) {
        let stage = &troupe.stage;
        self.presence = self.device.presence(0.0);
        self.has_joined = self.presence == Presence::Online;
        if let Some(peer) = self.device.peer() {
            self.peer_returned = peer.returned(0.0);
            if peer.is_away(0.0) {
                return self.connection.want(self.presence);
            }
        }
        let connect = async {
            let _turn = stage.turn().await;
            let mut early = Vec::new();
            self.connection.connect(|event| early.push(event)).await?;
            early.into_iter().chain([Event::Connected]).for_each(|event| self.idle(troupe, event));
            if self.presence != Presence::Online {
                self.connection.close().await;
                self.idle(troupe, Event::Closed);
            }
            Ok(())
        };
        let connected = tokio::select! {
            biased;
            () = stage.stopped() => return,
            connected = connect => connected,
        };
        if let Err(fault) = connected {
            stage.stop(Some(stage.describe(self.group, &self.endpoint.url, &fault)));
        }
    }

    fn idle(&mut self, troupe: &Troupe, event: Event) {
        let tally = &mut lock(&troupe.tally);
        self.handle(event, &mut Moment { now: 0.0, script: &troupe.stage.script, tally }, None);
    }

    /// Ready at the horizon.
    fn poll_play(
        &mut self,
        troupe: &Troupe,
        clock: &Clock,
        mut timer: Pin<&mut Sleep>,
        context: &mut Context,
    ) -> Poll<()> {
        let script = &troupe.stage.script;
        let mut moment = Moment { now: self.now, script, tally: &mut lock(&troupe.tally) };
        self.now = self.now.max(clock.now());
        for _ in 0..ROUNDS {
            if self.now >= script.horizon {
                return Poll::Ready(());
            }
            moment.now = self.now;
            let more =
                self.device.advance(&mut moment, &mut Wire(&mut self.connection, Some(clock)));
            // Polled before the presence changes, so that what was due before an outage gets out.
            if let Poll::Ready(event) = self.connection.poll_get(context) {
                // The bytes may have come after the clock was read.
                self.now = self.now.max(clock.now()).min(script.horizon);
                moment.now = self.now;
                self.handle(event, &mut moment, Some(clock));
                continue;
            }
            if !(self.follow_presence(&mut moment.tally.groups[self.group]) || more) {
                let wake = clock.instant(self.device.next_wake(self.now).min(script.horizon));
                if timer.deadline() != wake {
                    timer.as_mut().reset(wake);
                }
                if timer.as_mut().poll(context).is_pending() {
                    return Poll::Pending;
                }
            }
            self.now = self.now.max(clock.now());
        }
        // A device that is never idle still has to go offline on time.
        self.follow_presence(&mut moment.tally.groups[self.group]);
        context.waker().wake_by_ref();
        Poll::Pending
    }

    /// Returns whether the connection has something new to do.
    fn follow_presence(&mut self, tally: &mut GroupTally) -> bool {
        let presence = self.device.presence(self.now);
        let mut changed = std::mem::replace(&mut self.presence, presence) != presence;
        if let Some(peer) = self.device.peer() {
            let returned = peer.returned(self.now);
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

    fn finish(&mut self, troupe: &Troupe, clock: &Clock) {
        let script = &troupe.stage.script;
        let now = self.now.max(clock.now()).min(script.horizon);
        let tally = &mut *lock(&troupe.tally);
        (tally.earliest_cut, tally.latest_cut) =
            (tally.earliest_cut.min(now), tally.latest_cut.max(now));
        self.device.finish(&mut Moment { now, script, tally });
    }

    async fn leave(&mut self, stage: &Stage) -> Result<(), Fault> {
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
