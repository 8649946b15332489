//! The simulator's speed and memory: `cargo bench -p ebbtide-model`.
//!
//! Times are CPU time, so that other work on the machine disturbs them little. It ends with code 1
//! if a target is missed.

use std::fs;
use std::process::ExitCode;
use std::time::Instant;

use ebbtide_model::longrun::{self, Length, Options};
use ebbtide_model::paired;
use ebbtide_spec::Scenario;

const SIX_STATIONS: &str = include_str!("../../scenarios/papers/publish-subscribe.yaml");

const FLEET: &str = "
apiVersion: ebbtide.dev/v1
kind: Scenario
metadata: {name: fleet}
spec:
  duration: 60s
  brokers: [{name: edge, service: {process: 1000000}}]
  groups:
    - {name: cars, role: publisher, count: 100000, topic: 'traffic/{i}', rate: 1, lifetime: 30s,
       connectivity: {online: 80s, offline: 20s}, service: {process: 64, transmit: 32}}
    - {name: apps, role: subscriber, count: 100000, topic: 'traffic/{i}',
       connectivity: {online: 80s, offline: 20s}, service: {process: 1e6, transmit: 1e6}}
";

/// CPU seconds so far, and the most megabytes that were resident.
fn usage() -> (f64, f64) {
    let read = |file| fs::read_to_string(file).expect("the benchmark needs Linux's /proc");
    let (stat, status) = (read("/proc/self/stat"), read("/proc/self/status"));
    let number = |word: &str| word.parse::<f64>().ok();
    // After the name come the state and ten more fields, then user and system time in hundredths.
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let ticks: f64 = fields.skip(11).take(2).filter_map(number).sum();
    let peak = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
    (ticks / 100.0, peak.and_then(number).expect("a peak in kB") * 1024.0 / 1e6)
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let before = usage().0;
    (work(), usage().0 - before)
}

fn main() -> ExitCode {
    let scenario = Scenario::parse(SIX_STATIONS).expect("a valid scenario");
    let mut met = true;
    for messages in [10_000_000, 50_000_000] {
        let options = Options::new(Length::Messages(messages)).with_threads(1);
        let (result, seconds) = timed(|| longrun::predict(&scenario, &options));
        let (rate, megabytes) = (result.groups[0].scheduled as f64 / seconds / 1e6, usage().1);
        println!(
            "six stations, {messages} messages on one core: {rate:.1} million a second \
             (target 10), {megabytes:.1} MB (target under 100)"
        );
        met &= rate >= 10.0 && megabytes < 100.0;
    }

    let (options, start) = (Options::new(Length::Messages(20_000_000)), Instant::now());
    let (_, seconds) = timed(|| longrun::predict(&scenario, &options));
    let busy = seconds / start.elapsed().as_secs_f64();
    println!("six stations on every core: {busy:.1} of {} cores busy", options.threads);

    let fan_in =
        FLEET.replace("subscriber, count: 100000, topic: 'traffic/{i}'", "subscriber, topic: '#'");
    for (shape, text) in [("as many subscribers", FLEET), ("one subscriber", &fan_in)] {
        let fleet = Scenario::parse(text).expect("a valid scenario");
        let (paired, seconds) = timed(|| paired::predict(&fleet, fleet.horizon(), &[], |_, _| {}));
        println!(
            "paired, 100,000 publishers and {shape}, {} messages counted in {} s with warm-up and \
             drain: {seconds:.1} s (target under 10), {:.0} MB",
            paired.scheduled[0],
            fleet.horizon(),
            usage().1
        );
        met &= seconds < 10.0;
    }
    ExitCode::from(u8::from(!met))
}
