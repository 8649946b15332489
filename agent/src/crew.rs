//! One thread's devices, and the heartbeat that watches the thread.

use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use ebbtide_spec::DeviceId;
use ebbtide_spec::outcome::Series;
use futures::FutureExt;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::cast::Cast;
use crate::player::Troupe;
use crate::scheduler::Scheduler;
use crate::stage::{Stage, lock};
use crate::venues::Venues;

const HEARTBEAT: Duration = Duration::from_millis(20);

pub(crate) struct Crew {
    pub devices: Vec<DeviceId>,
    pub venues: Arc<Venues>,
    pub troupe: Arc<Troupe>,
    /// Dropped once the crew's servers have their ports.
    pub binding: mpsc::Sender<()>,
    /// Dropped once its devices are ready for the start.
    pub preparing: mpsc::Sender<()>,
}

impl Crew {
    pub async fn work(self) {
        let troupe = self.troupe.clone();
        let stage = &troupe.stage;
        let (mut scheduler, mut tasks) = (Scheduler::new(&troupe), JoinSet::new());
        tasks.spawn(heartbeat(troupe.clone()));
        let perform = async {
            // Held until a failure is known, so that the run is never seen as ready.
            let preparing = self.preparing.clone();
            if let Err(failure) = self.prepare(&mut scheduler, &mut tasks).await {
                stage.stop(Some(failure));
            }
            drop(preparing);
            tokio::select! {
                () = scheduler.play() => {}
                () = async { join_all(&mut tasks, stage).await; pending().await } => {}
            }
        };
        // The other devices can still remove their sessions.
        if AssertUnwindSafe(perform).catch_unwind().await.is_err() {
            stage.fail("a device crashed".into());
        }
        let by = stage.cue.borrow().leave_by.unwrap_or_else(Instant::now);
        for player in scheduler.into_players() {
            tasks.spawn(player.leave(troupe.clone(), by));
        }
        join_all(&mut tasks, stage).await;
    }

    async fn prepare(
        self,
        scheduler: &mut Scheduler<'_>,
        tasks: &mut JoinSet<()>,
    ) -> Result<(), String> {
        let Self { devices, venues, troupe, binding, preparing } = self;
        let mut cast = Cast::new(&troupe, &venues, tasks, preparing);
        devices.iter().try_for_each(|&device| cast.open_port(device))?;
        drop(binding);
        scheduler.admit(cast.take_players()).await;
        let dial_all = async {
            let mut cues = troupe.stage.cue.subscribe();
            let cue = cues.wait_for(|cue| cue.directory.is_some() || cue.leave_by.is_some()).await;
            if let Some(directory) = cue.ok().and_then(|cue| cue.directory.clone()) {
                for &device in &devices {
                    cast.dial(device, &directory).await?;
                }
            }
            Ok::<_, String>(())
        };
        scheduler.idle_during(dial_all).await?;
        scheduler.admit(cast.take_players()).await;
        Ok(())
    }
}

async fn join_all(tasks: &mut JoinSet<()>, stage: &Stage) {
    while let Some(ended) = tasks.join_next().await {
        if let Err(panic) = ended {
            stage.fail(format!("a device crashed: {panic}"));
        }
    }
}

/// Measures how long the thread goes without running and how busy it is, and samples the devices
/// online.
async fn heartbeat(troupe: Arc<Troupe>) {
    let (stage, script) = (&troupe.stage, &troupe.stage.script);
    let mut cues = stage.cue.subscribe();
    let started = cues.wait_for(|cue| cue.clock.is_some() || cue.leave_by.is_some()).await;
    let Some(clock) = started.ok().and_then(|cue| cue.clock) else { return };
    let step = Series::for_scenario(&script.scenario).step;
    let (mut due, mut window_opened) = (clock.instant(0.0), None);
    loop {
        sleep_until(due).await;
        let mut tally = lock(&troupe.tally);
        tally.longest_stall = tally.longest_stall.max(due.elapsed().as_secs_f64());
        if cues.borrow().leave_by.is_some() {
            return;
        }
        let now = clock.now();
        for group in &mut tally.groups {
            let steps = (now.min(script.horizon) / step).round() as usize;
            group.activity.online.counts.resize(steps, group.status.connected);
        }
        if script.window.contains(&now) {
            let busy = Handle::current().metrics().worker_total_busy_duration(0);
            let (opened, busy_before) = *window_opened.get_or_insert((Instant::now(), busy));
            tally.busy_share =
                (busy - busy_before).div_duration_f64(opened.elapsed().max(HEARTBEAT));
        } else if now >= script.horizon {
            return stage.stop(None);
        }
        due = Instant::now() + HEARTBEAT;
    }
}
