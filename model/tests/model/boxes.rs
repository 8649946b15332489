//! The QoS algebra, and fitting.

use ebbtide_model::algebra::Quality;
use ebbtide_model::fit::fit;
use ebbtide_spec::periods::Distribution;
use ebbtide_spec::plan::Key;

use crate::{assert_near, outcome, predict, scenario};

fn leg(success_rate: f64, reliable: bool) -> Quality {
    Quality::stated(success_rate, Distribution::Exponential { mean: 1.0 }, reliable)
}

#[track_caller]
fn assert_quality(quality: &Quality, success_rate: f64, mean: f64, reliable: bool) {
    assert_near(quality.success_rate(), success_rate, 0.005);
    assert_near(quality.response_time().unwrap().mean, mean, 0.01);
    assert_eq!(quality.is_reliable(), reliable);
}

#[test]
fn legs_compose_as_independent_exponentials_do() {
    let (sure, lossy) = (leg(1.0, true), leg(0.5, false));
    assert_quality(&sure.then(&lossy), 0.5, 2.0, false);
    assert_quality(&sure.all_of(&sure), 1.0, 1.5, true);
    // One third of the successes have both branches to choose from.
    assert_quality(&lossy.first_of(&lossy), 0.75, 5.0 / 6.0, false);
    // The sum of two is Erlang: 1 − 3/e² of them take under 2 s.
    let (late, in_time) = ((-2.0_f64).exp(), 1.0 - 3.0 * (-2.0_f64).exp());
    assert_quality(&sure.then(&sure).within(2.0), in_time, (2.0 - 10.0 * late) / in_time, true);
    let never = sure.within(0.0);
    assert!(never.then(&sure).response_time().is_none());
    assert_quality(&never.first_of(&lossy), 0.5, 1.0, true);
}

#[test]
fn an_earlier_result_serves_as_a_leg() {
    let groups = [
        "name: p, role: publisher, topic: t, rate: 1, service: {process: 2}",
        "name: s, role: subscriber, topic: t",
    ];
    let recorded =
        Quality::recorded(outcome(&predict(&scenario(&groups, ""), 1_000_000), 0), true).unwrap();
    assert_quality(&recorded.all_of(&leg(0.9, true)), 0.9, 1.5, true);
}

fn draw(form: &str, count: usize, seed: u64) -> Vec<f64> {
    let (distribution, mut draws) = (Distribution::parse(form).unwrap(), Key::new(seed).stream());
    (0..count).map(|_| distribution.sample(&mut draws)).collect()
}

#[test]
fn a_fit_recovers_each_distribution_and_can_be_pasted() {
    for form in [
        "exponential(40s)",
        "fixed(3s)",
        "uniform(5s, 25s)",
        "lognormal(30s, 20s)",
        "weibull(10s, 0.7)",
        "pareto(4s, 2.5)",
    ] {
        let best = fit(&draw(form, 20_000, 1))[0].distribution;
        let (pasted, truth) = (
            Distribution::parse(&format!("{best:.4}")).unwrap(),
            Distribution::parse(form).unwrap(),
        );
        assert_eq!(std::mem::discriminant(&pasted), std::mem::discriminant(&truth), "{best}");
        for seconds in [2.0, 5.0, 10.0, 20.0, 50.0] {
            assert!((pasted.cdf(seconds) - truth.cdf(seconds)).abs() < 0.01, "{best} for {form}");
        }
    }
    assert!(fit(&[1.0, 2.0, 3.0, 0.0, 0.0]).is_empty());
}

#[test]
fn the_p_value_rejects_a_wrong_shape_and_seldom_the_right_one() {
    let two_peaks = [draw("uniform(1s, 2s)", 100, 1), draw("uniform(50s, 60s)", 100, 2)].concat();
    assert!(fit(&two_peaks)[0].p_value() < 0.01);
    let rejected =
        (0..40).filter(|&seed| fit(&draw("lognormal(30s, 40s)", 100, seed))[0].p_value() < 0.05);
    assert!(rejected.count() <= 5);
}
