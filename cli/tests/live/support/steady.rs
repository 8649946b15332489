//! Live tests share the cores, and real time does not wait for them.

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::RwLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::Ended;

/// Seconds for which an agent did not run.
const STALL: f64 = 0.02;
const SIGNS: [&str; 4] =
    ["generator-behind", "slow-reconnects", "generator was held up", "generator saturated"];

static CORES: RwLock<()> = RwLock::new(());
static DISTURBED_RUNS: AtomicU64 = AtomicU64::new(0);

pub(super) fn note_disturbance(ended: &Ended) {
    let agents = ended.result["run"]["agents"].as_array().into_iter().flatten();
    let stalled =
        agents.filter_map(|agent| agent["longestStall"].as_f64()).any(|stall| stall > STALL);
    if stalled || SIGNS.iter().any(|sign| ended.output.contains(sign)) {
        DISTURBED_RUNS.fetch_add(1, SeqCst);
    }
}

/// Runs a test beside the others. If it fails while the machine is seen to hold runs up, it is run
/// alone, twice at most. On a steady machine the first failure stands.
pub fn steadily(test: impl Fn()) {
    for attempt in 0..3 {
        let _cores =
            if attempt == 0 { (Some(CORES.read()), None) } else { (None, Some(CORES.write())) };
        let before = DISTURBED_RUNS.load(SeqCst);
        let Err(failure) = catch_unwind(AssertUnwindSafe(&test)) else { return };
        if attempt == 2 || DISTURBED_RUNS.load(SeqCst) == before {
            resume_unwind(failure);
        }
        let thread = std::thread::current();
        let _ = writeln!(
            std::io::stderr(),
            "{} failed on a busy machine; running it alone",
            thread.name().unwrap_or("a test")
        );
    }
}
