//! Live runs against the paired prediction, and against an independent simulation's figures.

use crate::support::{Ended, Mosquitto, run, steadily};

fn assert_near(ended: &Ended, success_gap: f64, reference: f64) {
    let (measured, predicted) = (ended.measured("successRate"), ended.predicted("successRate"));
    assert_eq!(ended.code, 0);
    assert!((measured - predicted).abs() <= success_gap, "{measured} against {predicted}");
    assert!((measured - reference).abs() <= 0.03, "{measured} against {reference}");
    let ratio = ended.measured("responseTime/mean") / ended.predicted("responseTime/mean");
    assert!((ratio - 1.0).abs() <= 0.05, "{ratio}");
}

fn short_runs(brokers: &str) {
    for (qos, reference) in [("reliable", 0.680), ("unreliable", 0.382)] {
        let ended = run(&format!(
            "duration: 12s\n{brokers}\ngroups:
            - {{name: cars, role: publisher, count: 500, topic: 'traffic/{{i}}', rate: 2,
                lifetime: 3s, connectivity: {{online: 4s, offline: 4s}}}}
            - {{name: apps, role: subscriber, count: 500, topic: 'traffic/{{i}}', qos: {qos},
                connectivity: {{online: 1.5s, offline: 1.5s}}}}"
        ));
        assert_near(&ended, 0.01, reference);
    }
}

#[test]
fn short_runs_on_mosquitto_match_the_model() {
    steadily(|| {
        short_runs(&Mosquitto::start("").brokers());
    });
}

#[test]
fn short_runs_on_the_embedded_broker_match_the_model() {
    steadily(|| {
        short_runs("");
    });
}

#[test]
fn the_first_published_row_runs_live_under_a_time_scale() {
    steadily(|| {
        let broker = Mosquitto::start("");
        let ended = run(&format!(
            "duration: 300s\ntimeScale: 10\nexpiry: exit\n{}\ngroups:
            - {{name: cars, role: publisher, count: 60, topic: 'traffic/{{i}}', rate: 2, lifetime: 10s,
                connectivity: {{online: 40s, offline: 40s}}, service: {{process: 64, transmit: 32}}}}
            - {{name: apps, role: subscriber, count: 60, topic: 'traffic/{{i}}',
                connectivity: {{online: 15s, offline: 15s}}, service: {{process: 64, transmit: 32}}}}",
            broker.brokers()
        ));
        assert_near(&ended, 0.02, 0.411);
    });
}

#[test]
fn the_quickstart_passes() {
    steadily(|| {
        let text = include_str!("../../../scenarios/quickstart.yaml");
        let ended = run(text.split_once("\nspec:\n").unwrap().1);
        assert_eq!(ended.code, 0);
        assert!(ended.output.contains("measured") && ended.output.contains("predicted"));
        assert!(ended.measured("expired") > 0.0);
    });
}
