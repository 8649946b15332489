//! Closed forms, for Poisson arrivals and exponential service. Times are seconds, rates per second.

/// The mean response time of a continuous station (M/M/1). `None` if it is unstable.
pub fn continuous(rate: f64, service: f64) -> Option<f64> {
    interrupted(rate, service, 1.0, 0.0)
}

/// The mean response time of a hold station whose ON and OFF periods are exponential, with these
/// means. `None` if it is unstable.
pub fn hold(rate: f64, service: f64, on: f64, off: f64) -> Option<f64> {
    interrupted(rate, service, on / (on + off), off)
}

/// A hold station that is ON for `share` of the time, and else for `remaining_off` more on average.
pub(crate) fn interrupted(rate: f64, service: f64, share: f64, remaining_off: f64) -> Option<f64> {
    let stretched = service / share;
    let response = ((1.0 - share) * remaining_off + stretched) / (1.0 - rate * stretched);
    (rate * stretched < 1.0 && response.is_finite()).then_some(response)
}

/// The share of arrivals that a continuous station with this capacity (M/M/1/K) admits, and their
/// mean response time.
pub fn bounded(rate: f64, service: f64, capacity: u32) -> (f64, f64) {
    let (load, places) = (rate * service, f64::from(capacity));
    if (load - 1.0).abs() < 1e-6 {
        return (places / (places + 1.0), service * (places + 1.0) / 2.0);
    }
    // A load and its inverse mirror each other, which keeps the powers from overflowing.
    let light = load.min(load.recip());
    let power = light.powf(places);
    let ahead = light / (1.0 - light) - places * power / (1.0 - power);
    let (admitted, ahead) = match load < 1.0 {
        true => ((1.0 - power) / (1.0 - power * light), ahead),
        false => (light * (1.0 - power) / (1.0 - power * light), places - 1.0 - ahead),
    };
    (admitted, service * (ahead + 1.0))
}

/// The chance that a message's lifetime overlaps a listening period, when periods of a fixed
/// `length` start at random, `every` so often on average.
pub fn listening(length: f64, every: f64, lifetime: f64) -> f64 {
    -(-(length + lifetime) / every).exp_m1()
}
