//! CPU for each message, with the generator on one core and the broker on the other.

use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};

use crate::broker::Broker;
use crate::ebbtide::{Agent, Run};
use crate::median;
use crate::process::{Core, Process};

const CLIENTS: usize = 1000;
const RATE: usize = 10;
const PAYLOAD: usize = 284;
/// The messages before the measurement and in it, and a run that outlasts both.
const SETTLING: f64 = 10_000.0;
const MEASURED: f64 = 35_000.0;
const SECONDS: usize = 20;

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    Floor,
    Ebbtide,
    Mqttwrk,
    EmqttBench,
    /// A publishing agent and a subscribing one, in one run.
    AgentPair,
}

#[derive(Clone, Copy)]
struct Cost {
    /// Of CPU, for each message.
    micros: f64,
    kernel_micros: f64,
    megabytes: f64,
}

pub fn compare(rounds: usize) -> Result<()> {
    let installed = |program| Command::new(program).arg("--help").output().is_ok();
    let contenders = [
        (Contender::Floor, &["bare socket"][..], true),
        (Contender::Ebbtide, &["ebbtide"], true),
        (Contender::Mqttwrk, &["mqttwrk"], installed("mqttwrk")),
        (Contender::EmqttBench, &["emqtt_bench"], installed("emqtt_bench")),
        (Contender::AgentPair, &["ebbtide agent, publishing", "ebbtide agent, receiving"], true),
    ];
    for (_, names, _) in contenders.iter().filter(|(.., installed)| !installed) {
        println!("{} is not on PATH, and is left out", names[0]);
    }
    let contenders: Vec<_> = contenders.into_iter().filter(|(.., installed)| *installed).collect();
    let names: Vec<_> = contenders.iter().flat_map(|(_, names, _)| *names).copied().collect();
    for qos in [0, 1] {
        let mut samples = vec![Vec::new(); names.len()];
        for _ in 0..rounds {
            let costs = contenders.iter().map(|&(contender, ..)| measure(contender, qos));
            let costs = costs.collect::<Result<Vec<_>>>()?.concat();
            samples.iter_mut().zip(costs).for_each(|(samples, cost)| samples.push(cost));
        }
        print_table(qos, &names, &samples);
    }
    Ok(())
}

/// Ratios are taken within each round, since the machine's speed drifts between rounds.
fn print_table(qos: u8, names: &[&str], samples: &[Vec<Cost>]) {
    println!(
        "\nQoS {qos}{:>30}{:>15}{:>9}{:>11}{:>8}{:>6}",
        "µs a message", "range", "× floor", "× mqttwrk", "kernel", "MB"
    );
    for (name, costs) in names.iter().zip(samples) {
        let each = |figure: fn(&Cost) -> f64| costs.iter().map(figure);
        let times = |other: &str| match names.iter().position(|name| *name == other) {
            Some(other) => {
                let pairs = costs.iter().zip(&samples[other]);
                format!("{:.2}", median(pairs.map(|(ours, theirs)| ours.micros / theirs.micros)))
            }
            None => "-".into(),
        };
        let micros = each(|cost| cost.micros);
        let (least, most) =
            (micros.clone().fold(f64::MAX, f64::min), micros.clone().fold(0.0, f64::max));
        println!(
            "{name:<26}{:>9.1}{:>15}{:>9}{:>11}{:>7.0}%{:>6.0}",
            median(micros.clone()),
            format!("{least:.1} to {most:.1}"),
            times(names[0]),
            times("mqttwrk"),
            100.0 * each(|cost| cost.kernel_micros).sum::<f64>() / micros.sum::<f64>(),
            median(each(|cost| cost.megabytes)),
        );
    }
}

fn measure(contender: Contender, qos: u8) -> Result<Vec<Cost>> {
    let broker = Broker::start(Core::Broker)?;
    let port = broker.port;
    let peer = |program: &std::ffi::OsStr, arguments: String| {
        let process = Process::spawn(Core::Generator.command(program).args(arguments.split(' ')))?;
        steady_cost(&broker, &[&process])
    };
    match contender {
        Contender::Floor => peer(
            std::env::current_exe()?.as_os_str(),
            format!("floor {port} {CLIENTS} {RATE} {PAYLOAD} {qos} {SECONDS}"),
        ),
        Contender::Mqttwrk => peer(
            "mqttwrk".as_ref(),
            format!(
                "bench -S 127.0.0.1 -P {port} -p {CLIENTS} -r {RATE} -m {PAYLOAD} -n {} -k 600 --publish-qos {qos}",
                RATE * SECONDS
            ),
        ),
        Contender::EmqttBench => peer(
            "emqtt_bench".as_ref(),
            format!(
                "pub -h 127.0.0.1 -p {port} -c {CLIENTS} -i 1 -I {} -s {PAYLOAD} -q {qos} -t bench/%i -L {}",
                1000 / RATE,
                CLIENTS * RATE * SECONDS
            ),
        ),
        Contender::Ebbtide => {
            let run = Run::start(Core::Generator, spec(&broker, vec![publishers(qos)]), &[])?;
            steady_cost(&broker, &[&run.process])
        }
        Contender::AgentPair => {
            let agents = [Agent::start(Core::Generator)?, Agent::start(Core::Generator)?];
            let subscribers = json!({
                "name": "subscribers", "role": "subscriber", "count": CLIENTS, "topic": "bench/{i}",
                "qos": qos, "agents": 1,
            });
            let spec = spec(&broker, vec![publishers(qos), subscribers]);
            let _run = Run::start(Core::Generator, spec, &agents.each_ref())?;
            steady_cost(&broker, &agents.each_ref().map(|agent| &agent.process))
        }
    }
}

fn publishers(qos: u8) -> Value {
    json!({
        "name": "publishers", "role": "publisher", "count": CLIENTS, "topic": "bench/{i}", "qos": qos,
        "rate": RATE, "arrivals": "periodic", "payload": PAYLOAD,
    })
}

/// With no warm-up, every message is counted and so bears all the accounting.
fn spec(broker: &Broker, groups: Vec<Value>) -> Value {
    let brokers = [json!({"name": "mosquitto", "url": broker.url()})];
    json!({"duration": format!("{SECONDS}s"), "warmup": "0s", "brokers": brokers, "groups": groups})
}

fn steady_cost(broker: &Broker, processes: &[&Process]) -> Result<Vec<Cost>> {
    let mut counter = broker.counter()?;
    let usages = || processes.iter().map(|process| process.usage()).collect::<Vec<_>>();
    let (first, before) = (counter.reaches(SETTLING)?, usages());
    let (last, after) = (counter.reaches(first + MEASURED)?, usages());
    let micros = |seconds: f64| 1e6 * seconds / (last - first);
    let costs = before.iter().zip(after).map(|(before, after)| Cost {
        micros: micros(after.cpu_seconds - before.cpu_seconds),
        kernel_micros: micros(after.kernel_seconds - before.kernel_seconds),
        megabytes: after.resident_bytes / 1e6,
    });
    Ok(costs.collect())
}
