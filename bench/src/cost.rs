//! CPU for each message, with the generator on one core and the broker on the other.

use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};

use crate::broker::Broker;
use crate::ebbtide::{Agent, Run};
use crate::process::{Core, Process};

const CLIENTS: usize = 1000;
const RATE: usize = 10;
const PAYLOAD: usize = 284;
/// The messages before the measurement and in it, and a run that outlasts both.
const SETTLING: f64 = 15_000.0;
const MEASURED: f64 = 75_000.0;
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

/// Microseconds of CPU for each message, and resident megabytes.
type Cost = (f64, f64);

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
    let names: Vec<_> = contenders.iter().flat_map(|(_, names, _)| *names).collect();
    for qos in [0, 1] {
        let mut samples = vec![Vec::new(); names.len()];
        for _ in 0..rounds {
            let costs = contenders.iter().map(|&(contender, ..)| measure(contender, qos));
            let costs = costs.collect::<Result<Vec<_>>>()?.concat();
            samples.iter_mut().zip(costs).for_each(|(samples, cost)| samples.push(cost));
        }
        println!("\nQoS {qos}{:>30}{:>16}{:>10}{:>10}", "µs a message", "range", "× floor", "MB");
        samples.iter_mut().for_each(|samples| samples.sort_by(|a, b| a.0.total_cmp(&b.0)));
        for (name, costs) in names.iter().zip(&samples) {
            let ((cpu, memory), floor) = (costs[rounds / 2], samples[0][rounds / 2].0);
            let range = format!("{:.1} to {:.1}", costs[0].0, costs[rounds - 1].0);
            println!("{name:<26}{cpu:>9.1}{range:>16}{:>10.2}{memory:>10.0}", cpu / floor);
        }
    }
    Ok(())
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
    let costs = before.iter().zip(after).map(|(before, after)| {
        (
            1e6 * (after.cpu_seconds - before.cpu_seconds) / (last - first),
            after.resident_bytes / 1e6,
        )
    });
    Ok(costs.collect())
}
