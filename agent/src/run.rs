//! One run on this agent: its threads, its lease and its outcomes.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZero;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebbtide_proto::collected::Part;
use ebbtide_proto::{
    FlowStatus, GroupStatus, Ledgers, Listener, Overview, Phase, PrepareRequest, StageOutcome,
    StatusReply, unix_nanos,
};
use ebbtide_spec::{DeviceId, Role, Scenario};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use crate::clock::Clock;
use crate::crew::Crew;
use crate::device::Script;
use crate::player::Troupe;
use crate::stage::{Stage, lock};
use crate::tally::Tally;
use crate::venues::{Host, Venues};
use crate::{limits, probe};

/// Fewer threads wake less often, so one is added only for this many messages a second.
const MESSAGES_PER_THREAD: f64 = 40_000.0;
const SPANS_PER_MESSAGE: usize = 4096;

pub(crate) struct Run {
    pub stage: Arc<Stage>,
    /// One for each thread.
    tallies: Vec<Arc<Mutex<Tally>>>,
    progress: Mutex<Progress>,
}

struct Progress {
    /// How far the threads have come, whatever they have been told since.
    reached: Phase,
    renewed: Instant,
    round_trips: HashMap<u32, f64>,
}

impl Run {
    /// Returns at once; the run goes on in the background until it is stopped.
    pub fn begin(mut request: PrepareRequest, host: Host) -> Result<Arc<Self>, String> {
        let scenario = Scenario::parse(&request.scenario)
            .map_err(|problems| format!("the scenario is not valid here: {problems}"))?;
        let lease = Duration::try_from_secs_f64(request.lease_seconds)
            .map_err(|_| "the lease is not a duration")?;
        if request.shares.iter().any(|share| share.group as usize >= scenario.groups.len()) {
            return Err("a share names no group".into());
        }
        limits::check_descriptors(limits::sockets(&scenario, &request.shares))?;
        let devices = request.shares.iter().flat_map(|share| {
            let group = share.group as usize;
            share.devices(scenario.groups[group].count).map(move |index| DeviceId { group, index })
        });
        let devices: Vec<_> = devices.collect();
        let tally = |_| Arc::new(Mutex::new(Tally::new(&scenario)));
        let tallies = (0..threads(&scenario, devices.len())).map(tally).collect();
        let progress = Progress {
            reached: Phase::Preparing,
            renewed: Instant::now(),
            round_trips: HashMap::new(),
        };
        let script = Script::new(scenario, request.run, std::mem::take(&mut request.secrets));
        let stage =
            Stage::new(script.map_err(|fault| fault.reason)?, devices.len(), request.connect_rate);
        let run =
            Arc::new(Self { stage: Arc::new(stage), tallies, progress: Mutex::new(progress) });
        tokio::spawn(run.clone().hold_lease(lease));
        tokio::spawn(run.clone().conduct(request, host, devices));
        Ok(run)
    }

    async fn conduct(self: Arc<Self>, request: PrepareRequest, host: Host, devices: Vec<DeviceId>) {
        let venues = tokio::select! {
            () = self.stage.stopped() => Err("stopped".into()),
            venues = self.survey(&request, host) => venues,
        };
        match venues {
            Ok(venues) => self.play(Arc::new(venues), devices).await,
            Err(failure) => self.stage.stop(Some(failure)),
        }
        lock(&self.progress).reached = Phase::Finished;
    }

    /// Finds the brokers, and probes them before any device could get a probe's message.
    async fn survey(&self, request: &PrepareRequest, host: Host) -> Result<Venues, String> {
        let venues = Venues::find(&self.stage, request, host).await?;
        let groups = &self.stage.script.scenario.groups;
        let probes = request.probes.iter().filter_map(|&broker| {
            let mut here = request.shares.iter().map(|share| share.group as usize);
            let group = here.find(|&n| {
                groups[n].broker == broker as usize && groups[n].role == Role::Publisher
            })?;
            let (endpoint, identity) =
                venues.connection_of(&self.stage, DeviceId { group, index: 0 }, group).ok()?;
            Some(async move {
                let round_trip =
                    probe::round_trip(&endpoint, &identity, request.run, broker as usize).await;
                Some((broker, round_trip?.as_secs_f64()))
            })
        });
        let round_trips = futures::future::join_all(probes).await;
        lock(&self.progress).round_trips = round_trips.into_iter().flatten().collect();
        Ok(venues)
    }

    async fn play(&self, venues: Arc<Venues>, devices: Vec<DeviceId>) {
        // Nothing is ever sent: each channel closes when the last holder drops its end.
        let ((binding, bound), (preparing, prepared)) = (mpsc::channel(1), mpsc::channel(1));
        let mut threads = Vec::new();
        for (number, tally) in self.tallies.iter().enumerate() {
            let crew = Crew {
                devices: devices.iter().copied().skip(number).step_by(self.tallies.len()).collect(),
                venues: venues.clone(),
                troupe: Arc::new(Troupe { stage: self.stage.clone(), tally: tally.clone() }),
                binding: binding.clone(),
                preparing: preparing.clone(),
            };
            let (done, ended) = oneshot::channel();
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let started = runtime.and_then(|runtime| {
                std::thread::Builder::new().name(format!("devices-{number}")).spawn(move || {
                    runtime.block_on(crew.work());
                    done.send(())
                })
            });
            match started {
                Ok(_) => threads.push(ended),
                Err(error) => self.stage.stop(Some(format!("cannot start a thread: {error}"))),
            }
        }
        drop((binding, preparing, devices));
        for (mut holders, phase) in [(bound, Phase::Listening), (prepared, Phase::Ready)] {
            holders.recv().await;
            lock(&self.progress).reached = phase;
        }
        for ended in threads {
            if ended.await.is_err() {
                self.stage.fail("a thread of the agent crashed".into());
            }
        }
        self.stage.stopped().await;
    }

    pub fn introduce(&self, listeners: &[Listener]) -> Result<(), &'static str> {
        let entry = |listener: &Listener| {
            let device = DeviceId { group: listener.group as usize, index: listener.device };
            Some((device, listener.address.parse::<SocketAddr>().ok()?))
        };
        let directory =
            listeners.iter().map(entry).collect::<Option<_>>().ok_or("an address is malformed")?;
        self.stage.cue.send_if_modified(|cue| {
            cue.directory.is_none() && cue.directory.replace(Arc::new(directory)).is_none()
        });
        Ok(())
    }

    /// An agent can aim load at any host, so it does not go on without its controller.
    async fn hold_lease(self: Arc<Self>, lease: Duration) {
        let lapse = async {
            while lock(&self.progress).renewed.elapsed() < lease {
                sleep(Duration::from_millis(250)).await;
            }
        };
        tokio::select! {
            () = self.stage.stopped() => {}
            () = lapse => {
                let silence = format!("its controller was silent for {} s", lease.as_secs_f64());
                self.stage.stop(Some(format!("the agent stopped, because {silence}")));
            }
        }
    }

    pub fn start(&self, unix_nanos: i64) -> Result<(), &'static str> {
        let clock = Clock::starting_at(unix_nanos, self.stage.script.scenario.time_scale);
        let clock = clock.ok_or("the start is too far from now")?;
        match self.phase() {
            Phase::Ready | Phase::Running => {
                self.stage.cue.send_modify(|cue| cue.clock = Some(clock))
            }
            phase if phase < Phase::Ready => return Err("the devices are not ready"),
            _ => {}
        }
        Ok(())
    }

    pub fn phase(&self) -> Phase {
        let (progress, cue) = (lock(&self.progress), self.stage.cue.borrow());
        match progress.reached {
            Phase::Finished => Phase::Finished,
            _ if cue.leave_by.is_some() => Phase::Stopping,
            _ if cue.clock.is_some() => Phase::Running,
            Phase::Listening if cue.directory.is_some() => Phase::Connecting,
            reached => reached,
        }
    }

    /// Also renews the lease.
    pub fn status(&self) -> StatusReply {
        lock(&self.progress).renewed = Instant::now();
        let (phase, cue) = (self.phase(), self.stage.cue.borrow().clone());
        let scenario = &self.stage.script.scenario;
        let mut status = StatusReply {
            phase: phase.into(),
            unix_nanos: unix_nanos(),
            start_unix_nanos: cue.clock.map(|clock| clock.unix_nanos),
            failure: cue.failure,
            groups: vec![GroupStatus::default(); scenario.groups.len()],
            flows: vec![FlowStatus::default(); scenario.flows.len()],
            ..StatusReply::default()
        };
        if (Phase::Listening..=Phase::Ready).contains(&phase) {
            status.listeners = lock(&self.stage.listeners).clone();
        }
        for tally in self.tallies.iter().map(|tally| lock(tally)) {
            let groups = tally.groups.iter().map(|group| &group.status);
            status.add(groups, tally.flows.iter().map(|flow| &flow.status), tally.busy_until);
        }
        status
    }

    /// Each thread's outcomes come apart, since the controller merges those of agents anyway.
    pub fn outcomes(&self) -> Vec<Part> {
        let mut parts = Vec::new();
        let round_trips = lock(&self.progress).round_trips.clone();
        let mut overview =
            Overview { earliest_cut: f64::INFINITY, round_trips, ..Overview::default() };
        for tally in self.tallies.iter().map(|tally| lock(tally)) {
            overview.earliest_cut = overview.earliest_cut.min(tally.earliest_cut);
            overview.latest_cut = overview.latest_cut.max(tally.latest_cut);
            overview.longest_stall = overview.longest_stall.max(tally.longest_stall);
            parts.extend(
                tally.groups.iter().enumerate().map(|(n, group)| Part::Group(group.outcome(n))),
            );
            parts.extend(
                tally.flows.iter().enumerate().map(|(n, flow)| Part::Flow(flow.outcome(n))),
            );
            overview.busiest_thread = overview.busiest_thread.max(tally.busy_share);
            parts.extend(tally.mediators.iter().cloned().map(Part::Mediator));
            parts.extend((0..).zip(&tally.connects).map(|(stage, times)| {
                let [connect_time, reconnect_time] =
                    times.each_ref().map(|times| Some(times.into()));
                Part::Stage(StageOutcome { stage, connect_time, reconnect_time })
            }));
            let (mut ledgers, mut spans) = (Vec::new(), 0);
            for piece in tally.ledgers.iter().flat_map(|pair| pair.pieces(SPANS_PER_MESSAGE)) {
                spans += piece.starts.len();
                ledgers.push(piece);
                if spans >= SPANS_PER_MESSAGE {
                    parts.push(Part::Ledgers(Ledgers { ledgers: std::mem::take(&mut ledgers) }));
                    spans = 0;
                }
            }
            parts.push(Part::Ledgers(Ledgers { ledgers }));
        }
        parts.push(Part::Overview(overview));
        parts
    }
}

fn threads(scenario: &Scenario, devices: usize) -> usize {
    let born = |group: &ebbtide_spec::Group| group.rate * f64::from(group.count);
    let received = scenario.flows.iter().map(|&flow| {
        born(&scenario.groups[flow.from]) * scenario.audience(flow, 0).len().max(1) as f64
    });
    let messages: f64 = scenario.groups.iter().map(born).chain(received).sum();
    let fleet: f64 = scenario.groups.iter().map(|group| f64::from(group.count)).sum();
    let ours = messages * scenario.time_scale.factor() * devices as f64 / fleet;
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    ((ours / MESSAGES_PER_THREAD).ceil() as usize).min(devices).clamp(1, cores)
}
