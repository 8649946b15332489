//! One run on this agent: its threads, its lease and its outcomes.

use std::collections::HashMap;
use std::num::NonZero;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebbtide_proto::collected::Part;
use ebbtide_proto::{
    FlowStatus, GroupStatus, Ledgers, Overview, Phase, PrepareRequest, StatusReply, unix_nanos,
};
use ebbtide_spec::{DeviceId, Scenario};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use crate::clock::Clock;
use crate::crew::{Crew, Endpoints};
use crate::device::Script;
use crate::stage::{Stage, lock};
use crate::tally::Tally;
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
    ready: bool,
    finished: bool,
    renewed: Instant,
    round_trips: HashMap<u32, f64>,
}

impl Run {
    /// Returns at once; the run goes on in the background until it is stopped.
    pub fn begin(request: PrepareRequest) -> Result<Arc<Self>, String> {
        let scenario = Scenario::parse(&request.scenario)
            .map_err(|problems| format!("the scenario is not valid here: {problems}"))?;
        let lease = Duration::try_from_secs_f64(request.lease_seconds)
            .map_err(|_| "the lease is not a duration")?;
        let (mut devices, mut count) = (Vec::new(), 0);
        for share in &request.shares {
            let group = share.group as usize;
            let size = scenario.groups.get(group).ok_or("a share names no group")?.count;
            count += share.devices(size).len() as u64;
            limits::check_descriptors(count)?;
            devices.extend(share.devices(size).map(|index| DeviceId { group, index }));
        }
        let tally = |_| Arc::new(Mutex::new(Tally::new(&scenario)));
        let tallies = (0..threads(&scenario, devices.len())).map(tally).collect();
        let progress = Progress {
            ready: false,
            finished: false,
            renewed: Instant::now(),
            round_trips: HashMap::new(),
        };
        let stage = Arc::new(Stage::new(Script::new(scenario, request.run), devices.len()));
        let run = Arc::new(Self { stage, tallies, progress: Mutex::new(progress) });
        tokio::spawn(run.clone().hold_lease(lease));
        tokio::spawn(run.clone().conduct(request, devices));
        Ok(run)
    }

    async fn conduct(self: Arc<Self>, request: PrepareRequest, devices: Vec<DeviceId>) {
        let endpoints = tokio::select! {
            () = self.stage.stopped() => Err("stopped".into()),
            endpoints = self.survey(&request, &devices) => endpoints,
        };
        match endpoints {
            Ok(endpoints) => self.play(endpoints, devices).await,
            Err(failure) => self.stage.stop(Some(failure)),
        }
        lock(&self.progress).finished = true;
    }

    /// Finds the brokers, and probes them before any device could get a probe's message.
    async fn survey(
        &self,
        request: &PrepareRequest,
        devices: &[DeviceId],
    ) -> Result<Endpoints, String> {
        let scenario = &self.stage.script.scenario;
        let (mut endpoints, mut connections) = (Endpoints::new(), HashMap::new());
        for share in devices.chunk_by(|a, b| a.group == b.group) {
            let endpoint = self.stage.endpoint(share[0].group, request).await?;
            *connections.entry(endpoint.url.to_string()).or_insert(0) += share.len() as u64;
            endpoints.insert(share[0].group, endpoint);
        }
        connections.iter().try_for_each(|(peer, &count)| limits::check_ports(count, peer))?;
        let probes = request.probes.iter().filter_map(|&broker| {
            let on_broker = |group: &&usize| scenario.groups[**group].broker == broker as usize;
            let endpoint = &endpoints[endpoints.keys().filter(on_broker).min()?];
            Some(async move {
                let round_trip = probe::round_trip(endpoint, request.run, broker as usize).await;
                Some((broker, round_trip?.as_secs_f64()))
            })
        });
        let round_trips = futures::future::join_all(probes).await;
        lock(&self.progress).round_trips = round_trips.into_iter().flatten().collect();
        Ok(endpoints)
    }

    async fn play(&self, endpoints: Endpoints, devices: Vec<DeviceId>) {
        // Nothing is ever sent: the channel closes when the last device drops its end.
        let (preparing, mut prepared) = mpsc::channel(1);
        let mut threads = Vec::new();
        for (number, tally) in self.tallies.iter().enumerate() {
            let crew = Crew {
                devices: devices.iter().copied().skip(number).step_by(self.tallies.len()).collect(),
                endpoints: endpoints.clone(),
                stage: self.stage.clone(),
                tally: tally.clone(),
                preparing: preparing.clone(),
            };
            let (done, ended) = oneshot::channel();
            let started = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .and_then(|runtime| {
                    let thread = std::thread::Builder::new().name(format!("devices-{number}"));
                    thread.spawn(move || {
                        runtime.block_on(crew.work());
                        done.send(())
                    })
                });
            match started {
                Ok(_) => threads.push(ended),
                Err(error) => self.stage.stop(Some(format!("cannot start a thread: {error}"))),
            }
        }
        drop((preparing, devices));
        prepared.recv().await;
        lock(&self.progress).ready = true;
        for ended in threads {
            if ended.await.is_err() {
                self.stage.fail("a thread of the agent crashed".into());
            }
        }
        self.stage.stopped().await;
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
            Phase::Preparing => return Err("the devices are not ready"),
            _ => {}
        }
        Ok(())
    }

    pub fn phase(&self) -> Phase {
        let (progress, cue) = (lock(&self.progress), self.stage.cue.borrow());
        match (cue.leave_by, cue.clock) {
            _ if progress.finished => Phase::Finished,
            (Some(_), _) => Phase::Stopping,
            (None, Some(_)) => Phase::Running,
            (None, None) if progress.ready => Phase::Ready,
            (None, None) => Phase::Preparing,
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
            busy_until: 0.0,
        };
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
