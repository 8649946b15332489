//! Plays the players that are due in three passes: all post, all write, and all rest.
//!
//! A system call between two messages would push the code for them out of the cache, and work
//! between two writes would let the peer fall asleep.

use std::task::Poll;

use super::agenda::Agenda;
use super::wakers::PlayerWaker;
use crate::clock::Clock;
use crate::device::Moment;
use crate::player::Player;

struct Turn {
    index: u32,
    /// Where its messages end among the tally's held lags.
    lags_end: usize,
}

#[derive(Default)]
pub(super) struct Batch {
    turns: Vec<Turn>,
}

impl Batch {
    pub fn add(&mut self, index: u32) {
        if self.turns.iter().all(|turn| turn.index != index) {
            self.turns.push(Turn { index, lags_end: 0 });
        }
    }

    /// Leaves the batch empty. A player with more to do is woken, and so gets a whole turn.
    pub fn play(
        &mut self,
        players: &mut [(Player, PlayerWaker)],
        moment: &mut Moment,
        clock: &Clock,
        agenda: &mut Agenda,
    ) {
        if self.turns.is_empty() || !moment.catch_up(clock) {
            return self.turns.clear();
        }
        let posted = moment.now;
        moment.tally.holds_lags = true;
        for turn in &mut self.turns {
            let (player, waker) = &mut players[turn.index as usize];
            if player.post(moment, clock) {
                waker.wake();
            }
            turn.lags_end = moment.tally.held_lags.len();
        }
        moment.tally.holds_lags = false;

        let mut lags_start = 0;
        self.turns.retain(|&Turn { index, lags_end }| {
            // A message lags until its own write.
            moment.catch_up(clock);
            let waited = moment.script.wall_seconds(moment.now - posted);
            let lags = std::mem::replace(&mut lags_start, lags_end)..lags_end;
            moment.tally.held_lags[lags].iter_mut().for_each(|(_, lag)| *lag += waited);
            let (player, waker) = &mut players[index as usize];
            let Poll::Ready(event) = player.write(&mut waker.context()) else { return true };
            player.receive(event, moment, clock);
            waker.wake();
            false
        });
        moment.tally.record_held_lags();

        let then = &mut Moment { now: posted, script: moment.script, tally: moment.tally };
        for Turn { index, .. } in self.turns.drain(..) {
            let (player, waker) = &mut players[index as usize];
            match player.rest(then) {
                Some(due) => agenda.book(index, due),
                None => waker.wake(),
            }
        }
    }
}
