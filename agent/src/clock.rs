//! Scenario time on this agent.

use std::time::Duration;

use ebbtide_spec::TimeScale;
use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Clock {
    /// Time zero, as the controller named it on this agent's clock.
    pub unix_nanos: i64,
    zero: Instant,
    scale: TimeScale,
}

impl Clock {
    pub fn starting_at(unix_nanos: i64, scale: TimeScale) -> Option<Self> {
        let zero = ebbtide_proto::instant_at(unix_nanos)?;
        let plausible = zero < std::time::Instant::now() + Duration::from_secs(3600);
        plausible.then(|| Self { unix_nanos, zero: zero.into(), scale })
    }

    /// Zero until the run starts.
    pub fn now(&self) -> f64 {
        self.scale.to_scenario(Instant::now() - self.zero)
    }

    /// Rounded up, so that [`Clock::now`] has reached `time` at that instant.
    pub fn instant(&self, time: f64) -> Instant {
        self.zero + self.scale.to_wall(time) + Duration::from_nanos(1)
    }
}
