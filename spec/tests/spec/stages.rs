//! A load that changes in stages.

use ebbtide_spec::{DeviceId, Scenario};

use crate::{assert_refused, scenario};

const FLEET: [&str; 2] = [
    "name: p, role: publisher, topic: t, count: 10, rate: 100, arrivals: periodic",
    "name: s, role: subscriber, topic: t, count: 10",
];

/// How many of a group's devices are present at each of these times.
fn present<const N: usize>(scenario: &Scenario, group: usize, times: [f64; N]) -> [usize; N] {
    let gate = |index| scenario.plan(DeviceId { group, index }, 1e3).presence();
    times.map(|time| (0..10).filter(|&index| gate(index).seek(time)).count())
}

#[test]
fn births_follow_the_stages_rates() {
    let stages = "stages: [{ramp: 20s, rate: 2}, {spike: 10s, rate: 5}, {hold: 10s}, {ramp: 10s, rate: 0}, {soak: 10s, rate: 1, name: night}]";
    let (scenario, mut counts) = (scenario(&FLEET, &format!("warmup: 10s\n{stages}")), [0_i32; 8]);
    let births = scenario.plan(DeviceId { group: 0, index: 0 }, 80.0).births();
    births.for_each(|birth| counts[(birth.time / 10.0) as usize] += 1);
    let expected = [0, 500, 1500, 5000, 2000, 1000, 1000, 1000];
    assert!(
        counts.iter().zip(expected).all(|(found, count)| (found - count).abs() <= 1),
        "{counts:?}"
    );
    assert!((scenario.mean_load() - 11.0 / 6.0).abs() < 1e-9);
    let [first, last] = [&scenario.stages[0], &scenario.stages[4]];
    assert_eq!((first.name.as_str(), first.rate), ("ramp 1", (0.0, 2.0)));
    assert_eq!((last.name.as_str(), last.span.clone()), ("night", 60.0..70.0));
}

#[test]
fn devices_come_and_go_and_number_only_the_messages_that_they_bear() {
    let stages = "warmup: 0\nstages: [{ramp: 20s, devices: 1}, {hold: 20s, devices: 0.3}, {spike: 20s, devices: 0.8}]";
    let scenario = scenario(&FLEET, stages);
    assert_eq!(
        present(&scenario, 0, [0.0, 1.0, 9.0, 19.0, 30.0, 50.0, 70.0]),
        [0, 1, 5, 10, 3, 8, 3]
    );
    assert_eq!(present(&scenario, 1, [0.0, 30.0]), [10, 10]);
    let births: Vec<_> =
        scenario.plan(DeviceId { group: 0, index: 5 }, f64::INFINITY).births().collect();
    assert!(births.len().abs_diff(3000) <= 1 && births[0].time >= 10.0);
    assert!(births.iter().zip(0..).all(|(birth, sequence)| birth.sequence == sequence));
}

#[test]
fn the_warm_up_plays_the_first_level_unless_that_is_a_spike() {
    for (kind, devices) in [("hold", 5), ("spike", 10), ("ramp", 0)] {
        let spec = format!("warmup: 5s\nstages: [{{{kind}: 1m, devices: 0.5}}]");
        assert_eq!(present(&scenario(&FLEET, &spec), 0, [1.0]), [devices], "{kind}");
    }
}

#[test]
fn the_connect_rate_slows_joins_but_not_departures() {
    // Two a second of wall time are one a second of scenario time.
    let stages =
        "stages: [{hold: 20s, devices: 0.2}, {hold: 20s, devices: 1}, {hold: 20s, devices: 0.1}]";
    let scenario = scenario(&FLEET, &format!("warmup: 0\ntimeScale: 2\nconnectRate: 2\n{stages}"));
    assert_eq!(present(&scenario, 0, [1.0, 20.5, 23.5, 27.5, 39.0, 40.5]), [2, 3, 6, 10, 10, 1]);
}

#[test]
fn stages_give_the_duration_or_must_agree_with_it() {
    let text =
        crate::file(&FLEET, "stages: [{hold: 1m}, {hold: 30s}]").replace("  duration: 60s\n", "");
    assert_eq!(Scenario::parse(&text).unwrap().duration, 90.0);
    let neither = text.replace("stages: [{hold: 1m}, {hold: 30s}]", "");
    assert!(
        Scenario::parse(neither).unwrap_err().to_string().contains("spec.duration: is missing")
    );
    assert_refused(&FLEET, "stages: [{hold: 10s}]", "duration", "the stages take 10.0 s");
    assert_refused(&FLEET, "stages: [{hold: 1m, ramp: 1m}]", "stages[0]", "one of");
    assert_refused(&FLEET, "stages: [{hold: 1m, rate: 0}]", "stages", "no stage has any load");
}
