//! A run's progress, for Prometheus to scrape.

use std::convert::Infallible;
use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use ebbtide_controller::{Progress, Stage};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::exit::{Failure, note};

const MAX_CONNECTIONS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);

/// The scenario's name, and how its run stands.
type Latest = Option<(String, Progress)>;

pub struct Metrics(watch::Sender<Latest>);

/// A port alone means loopback.
pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
    let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
    address.map_err(|_| "give a port such as 9464, or an address such as 0.0.0.0:9464")
}

impl Metrics {
    /// Serves for as long as the runtime runs.
    pub async fn serve(address: SocketAddr) -> Result<Self, Failure> {
        let refuse =
            |error| Failure::NoResult(format!("cannot serve metrics on {address}: {error}"));
        let listener = TcpListener::bind(address).await.map_err(refuse)?;
        note(format_args!("Metrics: http://{}/metrics", listener.local_addr().map_err(refuse)?));
        let (sender, latest) = watch::channel(None);
        tokio::spawn(accept(listener, latest));
        Ok(Self(sender))
    }

    pub fn show(&self, scenario: &str, progress: Progress) {
        self.0.send_replace(Some((scenario.into(), progress)));
    }
}

async fn accept(listener: TcpListener, latest: watch::Receiver<Latest>) {
    let mut scrapes = JoinSet::new();
    loop {
        if scrapes.len() >= MAX_CONNECTIONS {
            scrapes.join_next().await;
        }
        let Ok((socket, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let latest = latest.clone();
        let answer = service_fn(move |request| {
            let (status, body) = match request.uri().path() {
                "/metrics" => (StatusCode::OK, render(&latest.borrow())),
                _ => (StatusCode::NOT_FOUND, "try /metrics\n".into()),
            };
            let response = Response::builder().status(status);
            let response =
                response.header("content-type", "text/plain; version=0.0.4; charset=utf-8");
            std::future::ready(Ok::<_, Infallible>(response.body(body).unwrap_or_default()))
        });
        let scrape =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), answer);
        scrapes.spawn(timeout(PATIENCE, scrape));
    }
}

/// The number of series does not depend on the scenario.
fn render(latest: &Latest) -> String {
    let Some((name, progress)) = latest else { return String::new() };
    let name = name.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let mut text = String::new();
    let mut family = |metric: &str, help: &str, samples: &[(&str, f64)]| {
        let kind = if metric.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP ebbtide_{metric} {help}\n# TYPE ebbtide_{metric} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(text, "ebbtide_{metric}{{scenario=\"{name}\"{labels}}} {value}");
        }
    };
    let phases = [
        (",phase=\"connecting\"", Stage::Connecting),
        (",phase=\"warming_up\"", Stage::WarmingUp),
        (",phase=\"measuring\"", Stage::Measuring),
        (",phase=\"draining\"", Stage::Draining),
        (",phase=\"collecting\"", Stage::Collecting),
    ];
    let phases = phases.map(|(label, stage)| (label, f64::from(stage == progress.stage)));
    family("run_phase", "1 for the phase that the run is in.", &phases);
    for (metric, help, value) in [
        ("run_phase_elapsed_seconds", "Scenario time in this phase.", progress.elapsed),
        ("run_devices", "Devices in the scenario.", progress.devices as f64),
        ("run_devices_connected", "Devices that are connected.", progress.connected as f64),
        ("run_sent_total", "Messages born in the window and sent.", progress.sent as f64),
        ("run_delivered_total", "Their deliveries that came in time.", progress.delivered as f64),
    ] {
        family(metric, help, &[("", value)]);
    }
    text
}
