//! Gives the players of one thread their turns, from a single task.
//!
//! A player gets a turn when its connection wakes it, or when the agenda has it due. A task and a
//! timer for each would cost more memory and time than the player itself.

mod agenda;
mod batch;
mod timer;
mod wakers;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::task::coop::has_budget_remaining;
use tokio::task::yield_now;

use self::agenda::Agenda;
use self::batch::Batch;
use self::timer::Timer;
use self::wakers::{PlayerWaker, Woken};
use crate::clock::Clock;
use crate::device::Moment;
use crate::player::{Player, Troupe};
use crate::prefetch::prefetch;
use crate::stage::{HANDSHAKES, lock};

/// The longest that a message waits for others to share its beat. A longer gap saves CPU; this one
/// leaves room for the wake-up within 2 ms of send lag.
const LONGEST_GAP: Duration = Duration::from_micros(1250);
/// Turns in a row, after which the sockets and the thread's other tasks are looked at.
const TURNS: usize = 64;

/// The wall time between the beats of a thread whose devices send this many messages a second.
pub fn beat_gap(rate: f64) -> Duration {
    Duration::try_from_secs_f64(agenda::BATCH / rate)
        .map_or(LONGEST_GAP, |gap| gap.min(LONGEST_GAP))
}

/// Why a player gets a turn.
#[derive(Clone, Copy)]
enum Cause {
    Woken,
    /// Only the time has come, so its connection has nothing to read.
    Due,
}

pub(crate) struct Scheduler<'a> {
    troupe: &'a Troupe,
    players: Vec<(Player, PlayerWaker)>,
    woken: Arc<Woken>,
    /// First come, first served. The wakers and the agenda each hold a player back while it waits.
    turns: VecDeque<(u32, Cause)>,
    batch: Batch,
    /// Never moves back, even when the clock is corrected.
    now: f64,
}

impl<'a> Scheduler<'a> {
    pub fn new(troupe: &'a Troupe) -> Self {
        let (players, turns) = (Vec::new(), VecDeque::new());
        Self { troupe, players, woken: Arc::default(), turns, batch: Batch::default(), now: 0.0 }
    }

    /// Prepares players for the start, a few at a time.
    pub async fn admit(&mut self, players: Vec<Player>) {
        let troupe = self.troupe;
        self.players.reserve_exact(players.len());
        let prepare = |player: Player| player.prepared(troupe);
        let mut prepared = stream::iter(players).map(prepare).buffer_unordered(HANDSHAKES);
        while let Some(player) = self.idle_during(prepared.next()).await {
            let waker = PlayerWaker::new(self.players.len() as u32, self.woken.clone());
            waker.wake();
            self.players.push((player, waker));
        }
    }

    /// Keeps the connections of the admitted players alive, before the start.
    pub async fn idle_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| {
            // First, so that a flood of early messages cannot use up the task's budget before it.
            if let done @ Poll::Ready(_) = work.as_mut().poll(context) {
                return done;
            }
            self.take_woken(context);
            while has_budget_remaining()
                && let Some((index, _)) = self.turns.pop_front()
            {
                let (player, waker) = &mut self.players[index as usize];
                waker.rearm();
                player.idle(self.troupe, &mut waker.context());
            }
            if !self.turns.is_empty() {
                context.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await
    }

    /// Waits for the start, and plays until the run stops.
    pub async fn play(&mut self) {
        let stage = &self.troupe.stage;
        let mut cues = stage.cue.subscribe();
        let started = cues.wait_for(|cue| cue.clock.is_some() || cue.leave_by.is_some());
        let Some(mut clock) = self.idle_during(started).await.ok().and_then(|cue| cue.clock) else {
            return;
        };
        let gap = stage.script.scenario.time_scale.to_scenario(LONGEST_GAP);
        let (mut agenda, mut timer) = (Agenda::new(self.players.len(), gap), Timer::new());
        self.players.iter().for_each(|(_, waker)| waker.wake());
        while cues.borrow().leave_by.is_none() {
            tokio::select! {
                biased;
                _ = cues.changed() => clock = cues.borrow().clock.unwrap_or(clock),
                () = self.play_to_horizon(&clock, &mut agenda, &mut timer) => stage.stop(None),
            }
        }
        self.finish(&clock);
    }

    pub fn into_players(self) -> impl Iterator<Item = Player> {
        self.players.into_iter().map(|(player, _)| player)
    }

    /// Cancel-safe.
    async fn play_to_horizon(&mut self, clock: &Clock, agenda: &mut Agenda, timer: &mut Timer) {
        let horizon = self.troupe.stage.script.horizon;
        loop {
            poll_fn(|context| {
                self.take_woken(context);
                match self.turns.is_empty() {
                    true => timer.poll(context, clock.instant(agenda.next_beat().min(horizon))),
                    false => Poll::Ready(()),
                }
            })
            .await;
            self.now = self.now.max(clock.now());
            if self.now >= horizon {
                return;
            }
            agenda.beat(self.now, |index| self.turns.push_back((index, Cause::Due)));
            self.give_turns(clock, agenda);
            if !self.turns.is_empty() || !self.woken.is_empty() || agenda.next_beat() <= clock.now()
            {
                yield_now().await;
            }
        }
    }

    fn take_woken(&mut self, context: &Context) {
        self.woken.take(context, |index| self.turns.push_back((index, Cause::Woken)));
    }

    /// Each pass follows the pointers that the one before has fetched.
    fn prefetch_turns(&self) {
        let next =
            || self.turns.iter().take(TURNS).map(|&(index, _)| &self.players[index as usize]);
        next().for_each(prefetch);
        next().for_each(|(player, _)| player.prefetch());
        next().for_each(|(player, _)| player.prefetch_parts());
    }

    fn give_turns(&mut self, clock: &Clock, agenda: &mut Agenda) {
        self.prefetch_turns();
        let (script, tally) = (&self.troupe.stage.script, &mut *lock(&self.troupe.tally));
        let mut moment = Moment { now: self.now, script, tally };
        for _ in (0..TURNS).take_while(|_| has_budget_remaining()) {
            match self.turns.pop_front() {
                Some((index, Cause::Woken)) => {
                    let (player, waker) = &mut self.players[index as usize];
                    waker.rearm();
                    agenda.book(index, player.play(&mut moment, clock, &mut waker.context()));
                }
                Some((index, Cause::Due)) => self.batch.add(index),
                None => break,
            }
        }
        self.batch.play(&mut self.players, &mut moment, clock, agenda);
        self.now = moment.now;
    }

    fn finish(&mut self, clock: &Clock) {
        let (script, tally) = (&self.troupe.stage.script, &mut *lock(&self.troupe.tally));
        let mut moment = Moment { now: self.now, script, tally };
        moment.catch_up(clock);
        if !self.players.is_empty() {
            (moment.tally.earliest_cut, moment.tally.latest_cut) = (moment.now, moment.now);
        }
        self.players.iter_mut().for_each(|(player, _)| player.finish(&mut moment));
    }
}
