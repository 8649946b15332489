//! The most that one core can publish on time, and how punctual it is at half of that.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use anyhow::Result;
use ebbtide_spec::outcome::Histogram;
use serde_json::json;

use crate::ebbtide::Run;
use crate::process::Core;

const CLIENTS: usize = 1000;
/// The top rate is the highest at which the 99th percentile of send lag stays below this.
const KEEPING_UP: f64 = 0.02;

pub fn measure() -> Result<()> {
    let (mut kept, mut missed) = (10_000.0_f64, 640_000.0);
    while missed / kept > 1.1 {
        let rate = (kept * missed).sqrt();
        *if send_lag(rate)? < KEEPING_UP { &mut kept } else { &mut missed } = rate;
    }
    println!("top rate: {kept:.0} messages a second; at half of it:");
    send_lag(kept / 2.0).map(drop)
}

fn send_lag(rate: f64) -> Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let spec = json!({
        "duration": "5s", "warmup": "1s", "drain": "1s",
        "brokers": [{"name": "sink", "url": format!("mqtt://{}", listener.local_addr()?)}],
        "groups": [{
            "name": "publishers", "role": "publisher", "count": CLIENTS, "topic": "bench/{i}", "qos": 0,
            "rate": rate / CLIENTS as f64,
        }],
    });
    std::thread::spawn(move || sink(&listener));
    let result = Run::start(Core::Generator, spec, &[])?.result()?;
    let lag: Histogram =
        serde_json::from_value(result["groups"][0]["activity"]["sendLag"].clone())?;
    let (p99, max) = (lag.quantile(0.99), lag.max());
    println!("{rate:>8.0} a second: send lag p99 {:.2} ms, max {:.2} ms", 1e3 * p99, 1e3 * max);
    // What the sink or the generator held back shows in no lag.
    Ok(if result["groups"][0]["sent"] == result["groups"][0]["scheduled"] {
        p99
    } else {
        f64::INFINITY
    })
}

/// Accepts each client and throws its bytes away, since Mosquitto saturates before the generator.
fn sink(listener: &TcpListener) -> std::io::Result<()> {
    let mut space = vec![0; 1 << 18];
    let mut clients = Vec::new();
    while clients.len() < CLIENTS {
        let (mut client, _) = listener.accept()?;
        let _connect = client.read(&mut space)?;
        client.write_all(&[0x20, 3, 0, 0, 0]).and(client.set_nonblocking(true))?;
        clients.push(client);
    }
    while !clients.is_empty() {
        clients.retain_mut(|client| !matches!(client.read(&mut space), Ok(0)));
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
