//! The load at which a target saturates, from how its delay grows at low loads.

/// The search for the knee goes up to this many times the highest load given.
const REACH: f64 = 100.0;
const CANDIDATES: i32 = 2000;

/// Fits `delay = fixed + 1 / (knee - load)`, a continuous station behind a pure delay, by least
/// squares. `None` with fewer than three points, or if the delay does not visibly grow.
pub(super) fn fit(points: &[(f64, f64)]) -> Option<f64> {
    let highest =
        points.iter().map(|(load, _)| *load).reduce(f64::max).filter(|_| points.len() >= 3)?;
    let error = |knee: f64| {
        let fixed = || points.iter().map(move |(load, delay)| delay - (knee - load).recip());
        let mean = fixed().sum::<f64>() / points.len() as f64;
        fixed().map(|fixed| (fixed - mean).powi(2)).sum::<f64>()
    };
    let candidates =
        (1..=CANDIDATES).map(|n| highest * REACH.powf(f64::from(n) / f64::from(CANDIDATES)));
    let knee = candidates.min_by(|&a, &b| error(a).total_cmp(&error(b)))?;
    // The curve has to explain the points clearly better than a flat line does.
    (error(knee) < 0.5 * error(f64::INFINITY)).then_some(knee)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_gives_its_knee_and_noise_gives_none() {
        let queue = [100.0, 200.0, 400.0].map(|load| (load, 0.003 + 1.0 / (1000.0 - load)));
        assert!((fit(&queue).unwrap() - 1000.0).abs() < 5.0);
        assert_eq!(fit(&queue[..2]), None);
        assert_eq!(fit(&[(100.0, 0.0031), (200.0, 0.0029), (400.0, 0.0030)]), None);
    }
}
