//! One thread's devices, and the heartbeat that watches the thread.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebbtide_connector::Endpoint;
use ebbtide_spec::outcome::Series;
use ebbtide_spec::{DeviceId, Role};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::device::{PublisherDevice, SubscriberDevice};
use crate::player::Player;
use crate::stage::{Stage, lock};
use crate::tally::Tally;

const HEARTBEAT: Duration = Duration::from_millis(20);

/// By group.
pub(crate) type Endpoints = HashMap<usize, Arc<Endpoint>>;

pub(crate) struct Crew {
    pub devices: Vec<DeviceId>,
    pub endpoints: Endpoints,
    pub stage: Arc<Stage>,
    pub tally: Arc<Mutex<Tally>>,
    pub preparing: mpsc::Sender<()>,
}

impl Crew {
    pub async fn work(self) {
        let Self { devices, endpoints, stage, tally, preparing } = self;
        let script = &stage.script;
        let mut players = JoinSet::new();
        for id in devices {
            let (endpoint, preparing) = (endpoints[&id.group].clone(), preparing.clone());
            match script.scenario.groups[id.group].role {
                Role::Publisher => {
                    let device = PublisherDevice::new(id, script, &mut lock(&tally));
                    players.spawn(
                        Player::new(id, device, endpoint, stage.clone(), tally.clone())
                            .live(preparing),
                    )
                }
                _ => {
                    let device = SubscriberDevice::new(id, script);
                    players.spawn(
                        Player::new(id, device, endpoint, stage.clone(), tally.clone())
                            .live(preparing),
                    )
                }
            };
        }
        drop(preparing);
        let heartbeat = tokio::spawn(heartbeat(stage.clone(), tally));
        while let Some(ended) = players.join_next().await {
            if let Err(panic) = ended {
                stage.fail(format!("a device crashed: {panic}"));
            }
        }
        let _ = heartbeat.await;
    }
}

/// Measures how long the thread goes without running, and samples the devices online.
async fn heartbeat(stage: Arc<Stage>, tally: Arc<Mutex<Tally>>) {
    let mut cues = stage.cue.subscribe();
    let started = cues.wait_for(|cue| cue.clock.is_some() || cue.leave_by.is_some()).await;
    let Some(clock) = started.ok().and_then(|cue| cue.clock) else { return };
    let step = Series::for_scenario(&stage.script.scenario).step;
    let mut due = clock.instant(0.0);
    loop {
        sleep_until(due).await;
        let mut tally = lock(&tally);
        tally.longest_stall = tally.longest_stall.max(due.elapsed().as_secs_f64());
        if cues.borrow().leave_by.is_some() {
            return;
        }
        let now = clock.now();
        for group in &mut tally.groups {
            let steps = (now.min(stage.script.horizon) / step).round() as usize;
            group.activity.online.counts.resize(steps, group.status.connected);
        }
        if now >= stage.script.horizon {
            return stage.stop(None);
        }
        due = Instant::now() + HEARTBEAT;
    }
}
