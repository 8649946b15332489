//! Timers for state machines that only name their next deadline.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::task::coop::has_budget_remaining;
use tokio::time::{Instant, Sleep, sleep_until};

/// Only ever moved earlier while it runs, which spares most messages a reset.
#[derive(Default)]
pub(crate) struct Alarm {
    sleep: Option<Pin<Box<Sleep>>>,
    /// When the sleep rings, and whom it wakes. Knowing that spares most polls a cache miss.
    armed: Option<(Instant, Waker)>,
}

impl Alarm {
    /// Ready once `deadline` has come.
    pub fn poll(&mut self, context: &mut Context, deadline: Option<Instant>) -> Poll<()> {
        let Some(deadline) = deadline else { return Poll::Pending };
        if let Some((rings, waker)) = &self.armed
            && *rings <= deadline
            && waker.will_wake(context.waker())
            && Instant::now() < *rings
        {
            return Poll::Pending;
        }
        self.armed = None;
        let sleep = self.sleep.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if deadline < sleep.deadline() {
            sleep.as_mut().reset(deadline);
        }
        while sleep.as_mut().poll(context).is_ready() {
            if sleep.deadline() >= deadline {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(deadline);
        }
        // A task that is out of budget is pending without having armed anything.
        self.armed = has_budget_remaining().then(|| (sleep.deadline(), context.waker().clone()));
        Poll::Pending
    }
}

/// The times at which tags run out.
#[derive(Default)]
pub(crate) struct Deadlines {
    due: BTreeSet<(Instant, u64)>,
    alarm: Alarm,
}

impl Deadlines {
    pub fn insert(&mut self, at: Option<Instant>, tag: u64) {
        self.due.extend(at.map(|at| (at, tag)));
    }

    pub fn remove(&mut self, at: Option<Instant>, tag: u64) {
        if let Some(at) = at {
            self.due.remove(&(at, tag));
        }
    }

    pub fn poll(&mut self, context: &mut Context) -> Poll<u64> {
        ready!(self.alarm.poll(context, self.due.first().map(|first| first.0)));
        self.due.pop_first().map_or(Poll::Pending, |(_, tag)| Poll::Ready(tag))
    }
}
