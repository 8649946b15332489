//! `ebbtide fit`.

use std::path::{Path, PathBuf};

use ebbtide_model::fit::{FEWEST_PERIODS, fit};
use ebbtide_spec::file::LogState;
use ebbtide_spec::outcome::Verdict;
use ebbtide_spec::periods::{Distribution, Step};
use ebbtide_spec::trace::{self, LogOptions};
use ebbtide_spec::units::{format_number, format_seconds, parse_duration};

use crate::exit::{Ending, Failure, say};
use crate::input::read;

pub const EXAMPLES: &str = "Examples:
  ebbtide fit online.txt offline.txt
  ebbtide fit events.csv --state NO-SIGNAL=offline --max-gap 1h
  ebbtide fit events.csv --script
  ebbtide fit arrivals.csv --interval 10m";

/// Below this chance, a fit is called poor.
const SIGNIFICANCE: f64 = 0.05;

#[derive(clap::Args)]
pub struct FitArgs {
    /// Online durations, a log of states and times, or arrival counts.
    file: PathBuf,
    /// The offline durations that alternate with those in FILE.
    #[arg(conflicts_with_all = ["log", "states", "max_gap", "interval"])]
    offline: Option<PathBuf>,
    /// FILE is a log. Needed only if its states are 0 and 1.
    #[arg(long)]
    log: bool,
    /// What a state in the log means: online, offline or skip. Repeat it for each.
    #[arg(long = "state", value_name = "NAME=MEANING", value_parser = parse_state)]
    states: Vec<(String, LogState)>,
    /// A longer period in the log is a break in the recording, and is left out.
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    max_gap: Option<f64>,
    /// FILE holds the arrivals in intervals of this length.
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    #[arg(conflicts_with_all = ["log", "states", "max_gap", "script"])]
    interval: Option<f64>,
    /// Print the scenario lines that replay the periods themselves, instead of fitting them.
    #[arg(long)]
    script: bool,
}

fn parse_state(text: &str) -> Result<(String, LogState), &'static str> {
    let (name, meaning) = text.rsplit_once('=').unwrap_or_default();
    let meaning = serde_json::from_value(meaning.trim().to_lowercase().into());
    Ok((name.into(), meaning.map_err(|_| "write NAME=online, NAME=offline or NAME=skip")?))
}

fn load<T>(path: &Path, parse: impl FnOnce(&[u8]) -> Result<T, String>) -> Result<T, Failure> {
    parse(&read(path)?).map_err(|error| Failure::BadInput(format!("{}: {error}", path.display())))
}

impl FitArgs {
    pub fn execute(self) -> Ending {
        let text = match (self.interval, &self.offline) {
            (Some(interval), _) => load(&self.file, |bytes| profile(bytes, interval))?,
            (_, Some(offline)) => {
                let online = load(&self.file, trace::read_durations)?;
                let offline = load(offline, trace::read_durations)?;
                let text = match self.script {
                    true => trace::interleave(&online, &offline).and_then(|steps| replay(&steps)),
                    false => process(&online, &offline),
                };
                text.map_err(Failure::BadInput)?
            }
            _ => load(&self.file, |bytes| self.one_file(bytes))?,
        };
        say(text);
        Ok(Verdict::Pass)
    }

    fn one_file(&self, bytes: &[u8]) -> Result<String, String> {
        let for_a_log =
            self.log || self.script || !self.states.is_empty() || self.max_gap.is_some();
        if !for_a_log && !trace::is_log(bytes) {
            let (report, best) = periods("durations", &trace::read_durations(bytes)?)?;
            return Ok(format!(
                "{report}\nPaste as `online`, `offline` or `serve`:\n\n\"{best:.4}\""
            ));
        }
        let mut options = LogOptions::default();
        (options.states, options.max_gap) = (self.states.iter().cloned().collect(), self.max_gap);
        let steps = trace::read_log(bytes, &options)?;
        let lengths = |online| -> Vec<_> {
            steps.iter().filter(|step| step.online == online).map(|step| step.seconds).collect()
        };
        if self.script { replay(&steps) } else { process(&lengths(true), &lengths(false)) }
    }
}

fn replay(steps: &[Step]) -> Result<String, String> {
    let lines: String =
        trace::script(steps)?.iter().map(|step| format!("\n    - {step}")).collect();
    Ok(format!("network:\n  phase: random\n  script:{lines}"))
}

fn process(online: &[f64], offline: &[f64]) -> Result<String, String> {
    let ((on_report, on), (off_report, off)) =
        (periods("online", online)?, periods("offline", offline)?);
    Ok(format!(
        "{on_report}\n{off_report}\nPaste into a group, or as `connectivity` if these are the app's own sleeps:\n\n\
         network:\n  online: \"{on:.4}\"\n  offline: \"{off:.4}\""
    ))
}

/// A table of the fits, and the best one.
fn periods(name: &str, periods: &[f64]) -> Result<(String, Distribution), String> {
    let periods: Vec<_> = periods.iter().copied().filter(|&period| period > 0.0).collect();
    let (fits, count) = (fit(&periods), periods.len());
    let too_few =
        || format!("{name}: a fit takes {FEWEST_PERIODS} periods over 0 s, found {count}");
    let best = fits.first().ok_or_else(too_few)?;
    let mean = format_seconds(periods.iter().sum::<f64>() / count as f64);
    let mut report = format!("{name}: {count} periods, mean {mean}\n");
    report += &format!("  {:34}{:>10}{:>13}{:>9}\n", "distribution", "mean", "KS distance", "ΔAIC");
    for fit in &fits {
        let (form, mean) =
            (format!("{:.4}", fit.distribution), format_seconds(fit.distribution.mean()));
        report +=
            &format!("  {form:34}{mean:>10}{:13.3}{:9.1}\n", fit.distance, fit.aic - best.aic);
    }
    report += &match best.p_value() {
        chance @ SIGNIFICANCE.. => format!("  The first fits well (p = {chance:.3}).\n"),
        chance => {
            format!("  Even the first fits poorly (p = {chance:.3}); prefer to replay the trace.\n")
        }
    };
    Ok((report, best.distribution))
}

fn profile(bytes: &[u8], interval: f64) -> Result<String, String> {
    let counts = trace::read_counts(bytes)?;
    let mean = counts.iter().sum::<f64>() / counts.len() as f64;
    if counts.len() < 2 || mean == 0.0 || interval < 0.001 {
        return Err(
            "a profile takes two counts or more, one above 0, and an interval of 1ms or more"
                .into(),
        );
    }
    let freedom = (counts.len() - 1) as f64;
    let dispersion =
        counts.iter().map(|count| (count - mean).powi(2)).sum::<f64>() / mean / freedom;
    // Wilson and Hilferty: the cube root of a chi-squared value over its freedom is nearly normal.
    let spread = 2.0 / (9.0 * freedom);
    let rate = format_number(mean / interval);
    let verdict = match (dispersion.cbrt() - 1.0 + spread) / spread.sqrt() {
        1.96.. => "The rate changes with time, so keep the profile.".into(),
        ..-1.96 => {
            format!("That is steadier than Poisson; try `arrivals: periodic` with `rate: {rate}`.")
        }
        _ => format!("A constant `rate: {rate}` fits as well as the profile."),
    };
    Ok(format!(
        "{} intervals, mean {rate} messages a second\n  The variance is {} times that of Poisson \
         arrivals. {verdict}\n\nPaste into a group. The counts are for each device, unless a `rate` \
         scales them:\n\nprofile:\n  interval: {interval}s\n  counts: {counts:?}",
        counts.len(),
        format_number(dispersion)
    ))
}
