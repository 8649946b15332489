//! Drives one device over its connection: connect, wait for the start, play, leave.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use bytes::Bytes;
use ebbtide_connector::{
    Connection, Endpoint, Event, Fault, FaultKind, Message, Posted, Presence, link,
};
use ebbtide_spec::DeviceId;
use ebbtide_spec::outcome::incident;
use tokio::sync::mpsc;
use tokio::time::{Sleep, sleep_until, timeout_at};

use crate::clock::Clock;
use crate::device::{Device, Moment, Outlet};
use crate::stage::{Stage, lock};
use crate::tally::{GroupTally, Tally};

/// Rounds in one poll, after which the other devices get their turn.
const ROUNDS: usize = 256;

pub(crate) struct Player<D> {
    device: D,
    group: usize,
    connection: Connection,
    endpoint: Arc<Endpoint>,
    stage: Arc<Stage>,
    tally: Arc<Mutex<Tally>>,
    /// Never moves back, even when the clock is corrected.
    now: f64,
    presence: Presence,
    /// What this device adds to its group's gauges.
    connected: bool,
    unreachable: bool,
}

impl<D: Device> Player<D> {
    pub fn new(
        id: DeviceId,
        device: D,
        endpoint: Arc<Endpoint>,
        stage: Arc<Stage>,
        tally: Arc<Mutex<Tally>>,
    ) -> Box<Self> {
        let connection = Connection::new(link(endpoint.clone(), stage.identity(id)));
        let (group, now, connected, unreachable) = (id.group, 0.0, false, false);
        let presence = Presence::Online;
        Box::new(Self {
            device,
            group,
            connection,
            endpoint,
            stage,
            tally,
            now,
            presence,
            connected,
            unreachable,
        })
    }

    /// Drops `preparing` once the device is ready for the start. The steps that run once are
    /// boxed, so that a waiting device holds only what playing needs.
    pub async fn live(mut self: Box<Self>, preparing: mpsc::Sender<()>) {
        Box::pin(self.prepare()).await;
        drop(preparing);
        let mut cues = self.stage.cue.subscribe();
        let leave_by = loop {
            let (clock, leave_by) = {
                let cue = cues.borrow_and_update();
                (cue.clock, cue.leave_by)
            };
            match (clock, leave_by) {
                (None, Some(leave_by)) => break leave_by,
                (Some(clock), Some(leave_by)) => {
                    self.finish(&clock);
                    break leave_by;
                }
                (None, None) => tokio::select! {
                    _ = cues.changed() => {}
                    event = self.connection.get() => self.idle(event),
                },
                (Some(clock), None) => {
                    let mut timer = pin!(sleep_until(clock.instant(0.0)));
                    tokio::select! {
                        biased;
                        () = poll_fn(|context| self.poll_play(&clock, timer.as_mut(), context)) => {
                            self.stage.stop(None);
                        }
                        _ = cues.changed() => {}
                    }
                }
            }
        };
        let late = || Fault::broken("the broker was too slow");
        let left = Box::pin(timeout_at(leave_by, self.leave())).await;
        if let Err(fault) = left.unwrap_or_else(|_| Err(late()))
            && self.endpoint.qos.is_reliable()
        {
            lock(&self.tally).groups[self.group].incident(incident::SESSION_LEFT, &fault.reason);
        }
    }

    /// Every device connects once, so that subscriptions exist and bad settings show before the
    /// start. Those that begin offline then go away again.
    async fn prepare(&mut self) {
        let stage = self.stage.clone();
        let connect = async {
            let _turn = stage.handshakes.acquire().await;
            let mut early = Vec::new();
            self.connection.connect(|event| early.push(event)).await?;
            early.into_iter().for_each(|event| self.idle(event));
            self.idle(Event::Connected);
            self.presence = self.device.presence(0.0);
            if self.presence != Presence::Online {
                self.connection.close().await;
                self.idle(Event::Closed);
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

    fn idle(&mut self, event: Event) {
        let tally = self.tally.clone();
        let stage = self.stage.clone();
        self.handle(
            event,
            &mut Moment { now: 0.0, script: &stage.script, tally: &mut lock(&tally) },
        );
    }

    /// Ready at the horizon.
    fn poll_play(
        &mut self,
        clock: &Clock,
        mut timer: Pin<&mut Sleep>,
        context: &mut Context,
    ) -> Poll<()> {
        let (stage, tally) = (self.stage.clone(), self.tally.clone());
        let mut moment = Moment { now: self.now, script: &stage.script, tally: &mut lock(&tally) };
        for _ in 0..ROUNDS {
            self.now = self.now.max(clock.now());
            if self.now >= stage.script.horizon {
                return Poll::Ready(());
            }
            moment.now = self.now;
            let more = self.device.advance(&mut moment, &mut Wire(&mut self.connection, clock));
            // Polled before the presence changes, so that what was due before an outage gets out.
            if let Poll::Ready(event) = self.connection.poll_get(context) {
                // The bytes may have come after the clock was read.
                self.now = self.now.max(clock.now()).min(stage.script.horizon);
                moment.now = self.now;
                self.handle(event, &mut moment);
                continue;
            }
            if self.follow_presence(&mut moment.tally.groups[self.group]) || more {
                continue;
            }
            let wake = clock.instant(self.device.next_wake(self.now).min(stage.script.horizon));
            if timer.deadline() != wake {
                timer.as_mut().reset(wake);
            }
            if timer.as_mut().poll(context).is_pending() {
                return Poll::Pending;
            }
        }
        // A device that is never idle still has to go offline on time.
        self.follow_presence(&mut moment.tally.groups[self.group]);
        context.waker().wake_by_ref();
        Poll::Pending
    }

    /// Returns whether the presence changed.
    fn follow_presence(&mut self, tally: &mut GroupTally) -> bool {
        let presence = self.device.presence(self.now);
        let changed = std::mem::replace(&mut self.presence, presence) != presence;
        if changed {
            self.connection.want(presence);
        }
        self.update_gauges(self.unreachable && presence == Presence::Online, tally);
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

    fn handle(&mut self, event: Event, moment: &mut Moment) {
        let tally = &mut moment.tally.groups[self.group];
        match event {
            Event::Received(message) => self.device.received(&message.payload, moment),
            Event::Confirmed { tag } => self.device.answered(tag, None, moment),
            Event::Refused { tag, reason } => self.device.answered(tag, Some(&reason), moment),
            Event::Retransmitted { .. } => tally.activity.retransmitted += 1,
            Event::Connected => {
                tally
                    .activity
                    .connect_time
                    .record(self.connection.opened().elapsed().as_secs_f64());
                self.update_gauges(false, tally);
            }
            Event::Closed => self.update_gauges(false, tally),
            Event::Failed(fault) => {
                let kind = match fault.kind {
                    FaultKind::Exhausted => incident::HOST_EXHAUSTED,
                    _ if self.connected => incident::CONNECTION_DROPPED,
                    _ => incident::CONNECT_FAILED,
                };
                tally.incident(kind, &fault.reason);
                self.update_gauges(fault.kind == FaultKind::Unreachable, tally);
            }
            Event::SessionNotKept => tally.incident(incident::SESSION_NOT_KEPT, "none present"),
            Event::Downgraded { level } => {
                tally.incident(incident::QOS_DOWNGRADED, &format!("QoS {level}"));
            }
            _ => {}
        }
    }

    fn finish(&mut self, clock: &Clock) {
        let script = &self.stage.script;
        let now = self.now.max(clock.now()).min(script.horizon);
        let tally = &mut *lock(&self.tally);
        (tally.earliest_cut, tally.latest_cut) =
            (tally.earliest_cut.min(now), tally.latest_cut.max(now));
        self.device.finish(&mut Moment { now, script, tally });
    }

    async fn leave(&mut self) -> Result<(), Fault> {
        if !self.connection.is_connected() {
            self.connection.want(Presence::Cut);
        }
        self.connection.close().await;
        let _turn = self.stage.handshakes.acquire().await;
        self.connection.forget().await
    }
}

struct Wire<'a>(&'a mut Connection, &'a Clock);

impl Outlet for Wire<'_> {
    fn can_post(&self) -> bool {
        self.0.can_post()
    }

    fn post(
        &mut self,
        topic: Bytes,
        payload: Bytes,
        deadline: f64,
        tag: u64,
    ) -> Result<Posted, String> {
        let expires = deadline.is_finite().then(|| self.1.instant(deadline));
        self.0.post(Message::new(topic, payload).expiring(expires), tag)
    }
}
