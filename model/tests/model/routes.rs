//! Mediators, bridges and background traffic, against Jackson networks.

use crate::{assert_flow, assert_near, outcome, predict, scenario};

#[test]
fn a_chain_of_mediators_adds_its_stations() {
    // At 2 a second: receive 1/8, convert 1/3 and send 1/2; then a convert of 1/4 and two passes
    // of 1/16 through the broker, which carries 4 a second.
    let groups = [
        "name: p, role: publisher, count: 4, topic: 'in/{i}', rate: 0.5",
        "name: in-1, role: subscriber, topic: in/#, service: {process: 10}",
        "name: out-1, role: client, topic: bus, service: {process: 5, transmit: 4}",
        "name: in-2, role: server, topic: bus",
        "name: out-2, role: publisher, topic: out, service: {process: 6}",
        "name: s, role: subscriber, count: 3, topic: out",
    ];
    let spec = "brokers: [{name: b, service: {process: 20}}],
        mediators: [{name: one, from: in-1, to: out-1}, {name: two, from: in-2, to: out-2}]";
    let scenario = scenario(&groups, spec);
    let result = predict(&scenario, 1_000_000);
    assert_eq!((result.flows.len(), result.flows[0].label().as_str()), (1, "p → s"));
    assert_eq!(scenario.audience(scenario.flows[0], 2), 0..3);
    assert_eq!(outcome(&result, 0).counts.expected, 3 * result.groups[0].scheduled);
    assert_flow(&result, 0, 1.0, 1.0 / 8.0 + 1.0 / 3.0 + 0.5 + 0.25 + 2.0 / 16.0);
    let model = result.model.unwrap();
    let bottleneck = &model.stations[model.bottleneck.unwrap()];
    assert_eq!((bottleneck.station.as_str(), bottleneck.saturation_rate), ("send", Some(4.0)));
}

#[test]
fn a_mediator_holds_messages_only_if_its_next_leg_is_reliable() {
    for (qos, success, mean) in [(1, 1.0, 0.25), (0, 0.75, 0.0)] {
        let groups = [
            "name: p, role: publisher, topic: in, rate: 1",
            "name: in, role: subscriber, topic: in",
            &format!("name: out, role: client, topic: out, qos: {qos}"),
            "name: s, role: server, topic: out, connectivity: {online: 3s, offline: 1s}",
        ];
        let result =
            predict(&scenario(&groups, "mediators: [{name: m, from: in, to: out}]"), 1_000_000);
        assert_flow(&result, 0, success, mean);
        assert_eq!(result.flows[0].reliable, qos == 1);
    }
}

#[test]
fn a_route_passes_each_bridged_broker_once() {
    let groups = [
        "name: p, role: publisher, broker: a, topic: t, rate: 2",
        "name: near, role: subscriber, broker: a, topic: t",
        "name: middle, role: subscriber, broker: b, topic: t",
        "name: far, role: subscriber, broker: c, topic: t",
        "name: apart, role: subscriber, broker: d, topic: t",
    ];
    let spec = "brokers: [{name: a, service: {process: 10}}, {name: b, service: {process: 6}}, {name: c}, {name: d}],
        bridges: [{from: a, to: b, service: {transmit: 4}}, {from: b, to: a}, {from: d, to: a},
                  {from: b, to: c, qos: unreliable, network: {online: 3s, offline: 1s}}]";
    let result = predict(&scenario(&groups, spec), 1_000_000);
    assert_eq!(result.flows.len(), 3);
    assert_flow(&result, 0, 1.0, 0.125);
    assert_flow(&result, 1, 1.0, 0.875);
    assert_flow(&result, 2, 0.75, 0.875);
    let form = result.flows[1].estimate.as_ref().unwrap().closed_mean.unwrap();
    assert!(form.exact && (form.value - 0.875).abs() < 1e-9, "{form:?}");
}

#[test]
fn background_traffic_loads_a_broker_and_a_link() {
    let groups = [
        "name: p, role: publisher, topic: t, rate: 2, service: {transmit: 10}",
        "name: s, role: subscriber, topic: t",
    ];
    let spec = "brokers: [{name: b, service: {process: 20}}],
        background: [{broker: b, rate: 14}, {group: p, rate: 3}]";
    let result = predict(&scenario(&groups, spec), 1_000_000);
    assert_flow(&result, 0, 1.0, 0.2 + 0.25);
    let input = &result.model.as_ref().unwrap().stations[1];
    assert_near(input.utilization, 0.8, 1e-9);
    assert_near(input.waiting_time.unwrap(), 0.2, 0.03);
}

#[test]
fn a_mediator_takes_each_tuple_at_once() {
    let groups = [
        "name: w, role: writer, topic: in, rate: 1",
        "name: in, role: taker, topic: in, service: {process: 3}",
        "name: out, role: client, topic: out",
        "name: s, role: server, topic: out",
    ];
    let scenario = scenario(&groups, "mediators: [{name: m, from: in, to: out}]");
    assert_flow(&predict(&scenario, 500_000), 0, 1.0, 0.5);
    let stations = ebbtide_model::stations(&scenario).remove(0);
    assert!(stations.iter().map(|one| &one.station).eq(["receive", "convert", "send"]));
}
