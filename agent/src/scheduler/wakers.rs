//! A waker for each player, so that one task can tell which of its connections have news.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};

use futures::task::AtomicWaker;

use crate::stage::lock;

/// The players that were woken. Each is listed once until its next turn, which bounds the list.
#[derive(Default)]
pub(super) struct Woken {
    players: Mutex<Vec<u32>>,
    task: AtomicWaker,
}

impl Woken {
    /// Empties the list, and wakes this task when it next grows.
    pub fn take(&self, context: &Context, each: impl FnMut(u32)) {
        self.task.register(context.waker());
        lock(&self.players).drain(..).for_each(each);
    }

    pub fn is_empty(&self) -> bool {
        lock(&self.players).is_empty()
    }
}

struct Bell {
    player: u32,
    listed: AtomicBool,
    woken: Arc<Woken>,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.listed.swap(true, Ordering::AcqRel) {
            lock(&self.woken.players).push(self.player);
            self.woken.task.wake();
        }
    }
}

pub(super) struct PlayerWaker {
    bell: Arc<Bell>,
    waker: Waker,
}

impl PlayerWaker {
    pub fn new(player: u32, woken: Arc<Woken>) -> Self {
        let bell = Arc::new(Bell { player, listed: AtomicBool::new(false), woken });
        Self { waker: bell.clone().into(), bell }
    }

    pub fn context(&self) -> Context<'_> {
        Context::from_waker(&self.waker)
    }

    pub fn wake(&self) {
        self.waker.wake_by_ref();
    }

    /// Call it before a woken player's turn, so that news during the turn lists it again.
    pub fn rearm(&self) {
        self.bell.listed.swap(false, Ordering::AcqRel);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_player_is_listed_once_until_it_is_rearmed() {
        let woken = Arc::new(Woken::default());
        let [first, second] = [0, 1].map(|player| PlayerWaker::new(player, woken.clone()));
        let wake_all = || {
            [&second, &first, &second].iter().for_each(|player| player.wake());
            let mut listed = Vec::new();
            woken.take(&Context::from_waker(Waker::noop()), |player| listed.push(player));
            listed
        };
        assert_eq!(wake_all(), [1, 0]);
        first.rearm();
        assert_eq!(wake_all(), [0]);
    }
}
