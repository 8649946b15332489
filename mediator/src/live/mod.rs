//! Puts a bridge on real links.

mod dial;
mod hosted;
mod links;
mod metrics;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};

use ebbtide_connector::{Connection, Fault, Link, Presence};
pub use hosted::{calibrate, unplayable};
pub use links::Notice;
use links::{Duty, Links};
use tokio::time::{Instant, Sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::blueprint::Blueprint;
use crate::bridge::{Bridge, Report};

/// Events taken from one link before the others get their turn.
const BATCH: usize = 64;
/// Turns before other tasks get theirs.
const ROUNDS: usize = 32;

/// A running bridge. It works only while one of its futures is polled, on whichever thread that is.
pub struct Mediator {
    blueprint: Blueprint,
    bridge: Bridge<Links>,
    links: Links,
    metrics: Option<Connection>,
    alarm: Pin<Box<Sleep>>,
}

impl Mediator {
    /// Reads secrets, looks hosts up and binds the listeners. Files are relative to `directory`.
    pub async fn bind(blueprint: Blueprint, directory: &Path) -> Result<Self, Fault> {
        let links = dial::links(&blueprint, directory).await?;
        let metrics = blueprint.metrics.map(metrics::listen).transpose()?;
        Ok(Self { metrics, ..Self::over(blueprint, links) })
    }

    /// `links` holds one for each of the blueprint's ports.
    fn over(blueprint: Blueprint, links: Vec<Box<dyn Link>>) -> Self {
        let (bridge, links) = (Bridge::new(&blueprint), Links::new(&blueprint, links));
        Self {
            blueprint,
            bridge,
            links,
            metrics: None,
            alarm: Box::pin(sleep_until(Instant::now())),
        }
    }

    /// Hears of connections, and at most once a second of each route's trouble.
    pub fn on_notice(&mut self, listener: impl FnMut(Notice) + Send + 'static) {
        self.links.listener = Box::new(listener);
    }

    /// Each endpoint that the mediator listens at, by name.
    pub fn listeners(&self) -> impl Iterator<Item = (&str, SocketAddr)> {
        self.links
            .all
            .iter()
            .filter_map(|link| Some((link.endpoint.as_str(), link.connection.bound()?)))
    }

    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics.as_ref()?.bound()
    }

    pub fn report(&self) -> Report {
        self.bridge.report(&self.blueprint.name)
    }

    /// Works until every source is connected or listened to. It keeps trying through faults,
    /// except one in our own settings. Cancel-safe.
    pub async fn start(&mut self) -> Result<(), Fault> {
        self.links.want(Presence::Online);
        self.work_until(|this| {
            this.links.misconfigured.is_some() || this.links.are_up(|link| link.duty == Duty::Inlet)
        })
        .await;
        self.links.misconfigured.take().map_or(Ok(()), Err)
    }

    /// Works until `stop`. Then it takes nothing new, passes on what it holds for as long as the
    /// file's `drain` allows, and says goodbye. [`Mediator::report`] tells what was still held.
    pub async fn run(&mut self, stop: &CancellationToken) {
        self.links.want(Presence::Online);
        self.links.all.iter_mut().for_each(|link| link.connection.retry_now());
        stop.run_until_cancelled(self.work_until(|_| false)).await;
        self.bridge.drain(&mut self.links);
        let _ =
            timeout(self.blueprint.limits.drain, self.work_until(|this| this.bridge.held() == 0))
                .await;
        self.bridge.give_up(&mut self.links);
        // What a source had already sent comes out during its goodbye, and may still go on.
        for duty in [Duty::Inlet, Duty::Outlet] {
            let theirs = self.links.all.iter_mut().filter(|link| link.duty == duty);
            theirs.for_each(|link| link.connection.want(Presence::Asleep));
            self.work_until(|this| {
                this.links.all.iter().all(|link| link.duty != duty || link.connection.is_closed())
            })
            .await;
        }
        self.links.forget(|link| link.duty == Duty::Outlet).await;
    }

    async fn work_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        poll_fn(|context| {
            self.work(context);
            if is_done(self) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Returns once every link and the alarm will wake `context`.
    fn work(&mut self, context: &mut Context) {
        self.serve_metrics(context);
        for _ in 0..ROUNDS {
            self.links.is_stirred = false;
            for port in 0..self.links.all.len() {
                for _ in 0..BATCH {
                    let Poll::Ready(news) = self.links.poll(port, context) else { break };
                    news.into_iter()
                        .for_each(|news| self.bridge.handle(&mut self.links, port, news));
                }
            }
            self.bridge.advance(&mut self.links);
            if !self.links.is_stirred && !self.alarm_rings(context) {
                return;
            }
        }
        context.waker().wake_by_ref();
    }

    fn alarm_rings(&mut self, context: &mut Context) -> bool {
        self.bridge.deadline().is_some_and(|deadline| {
            if self.alarm.deadline() != deadline {
                self.alarm.as_mut().reset(deadline);
            }
            self.alarm.as_mut().poll(context).is_ready()
        })
    }
}
