//! Timers for state machines that only name their next deadline.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::time::{Instant, Sleep, sleep_until};

/// Only ever moved earlier while it runs, which spares most messages a reset.
#[derive(Default)]
pub(crate) struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    /// Ready once `deadline` has come.
    pub fn poll(&mut self, context: &mut Context, deadline: Option<Instant>) -> Poll<()> {
        let Some(deadline) = deadline else { return Poll::Pending };
        let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if deadline < sleep.deadline() {
            sleep.as_mut().reset(deadline);
        }
        loop {
            ready!(sleep.as_mut().poll(context));
            if sleep.deadline() >= deadline {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(deadline);
        }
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
