//! Benchmarks of the generator against Mosquitto on loopback. Linux only; see docs/performance.md.

mod broker;
mod capacity;
mod cost;
mod ebbtide;
mod fleet;
mod floor;
mod lag;
mod process;
mod throttled;

use clap::Parser;

/// Run it through scripts/bench, which builds what it measures.
#[derive(Parser)]
enum Benchmark {
    /// CPU for each message: Ebbtide, its peers and a bare socket, in turn.
    Cost {
        /// The median of this many rounds is shown.
        #[arg(long, default_value_t = 7)]
        rounds: usize,
    },
    /// Resident memory for each connected device.
    Memory,
    /// Resident memory over a long run with churn.
    Soak {
        #[arg(long, default_value_t = 10)]
        minutes: u32,
    },
    /// CPU and memory for each mobile device, at each fleet size.
    Scale {
        #[arg(default_values_t = [10_000, 100_000])]
        devices: Vec<u32>,
    },
    /// The generator's top rate, and its send lag at half of that.
    Lag {
        /// The median of this many rounds is shown.
        #[arg(long, default_value_t = 7)]
        rounds: usize,
    },
    /// The load that a search finds and the knee that it predicts, for each target.
    Capacity {
        #[arg(default_values = ["steady", "random", "mosquitto", "rumqttd"])]
        targets: Vec<capacity::Target>,
    },
    #[command(hide = true)]
    Floor(floor::Load),
    #[command(hide = true)]
    Sink,
    #[command(hide = true)]
    Timer,
}

fn main() -> anyhow::Result<()> {
    rlimit::increase_nofile_limit(u64::MAX)?;
    match Benchmark::parse() {
        Benchmark::Cost { rounds } => cost::compare(rounds.max(1)),
        Benchmark::Memory => fleet::memory(),
        Benchmark::Soak { minutes } => fleet::soak(minutes),
        Benchmark::Scale { devices } => devices.into_iter().try_for_each(fleet::scale),
        Benchmark::Lag { rounds } => lag::measure(rounds.max(1)),
        Benchmark::Capacity { targets } => targets.into_iter().try_for_each(capacity::search),
        Benchmark::Floor(load) => floor::publish(&load),
        Benchmark::Sink => lag::sink(),
        Benchmark::Timer => lag::timer(),
    }
}

fn median(samples: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<_> = samples.collect();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}
