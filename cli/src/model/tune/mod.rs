//! `ebbtide tune`: screens many settings with short predictions, and confirms the best with long ones.

mod axes;

use ebbtide_model::longrun::{Length, Options};
use ebbtide_model::parallel;
use ebbtide_report::Sweep;
use ebbtide_spec::Metric;
use ebbtide_spec::outcome::{RunResult, Verdict};

use super::predict::{LengthArgs, predict};
use super::sweep::{Axis, Point, SweepArgs, combine};
use crate::exit::{Ending, Failure, say};
use crate::input::{ScenarioArgs, Source};

pub const EXAMPLES: &str = "Examples:
  ebbtide tune metro.yaml
  ebbtide tune metro.yaml --keep-duty-cycle
  ebbtide tune metro.yaml --sweep groups.cars.lifetime=5s..60s:5s --sweep groups.cars.buffer=10,50";

const SCREENING: Length = Length::Steps(60_000);
/// Settings closer than this in success rate, and in share of response time, count as equal.
const NOISE: (f64, f64) = (0.01, 0.05);
const MOST_SHOWN: usize = 8;

#[derive(clap::Args)]
pub struct TuneArgs {
    #[command(flatten)]
    scenario: ScenarioArgs,
    #[command(flatten)]
    sweep: SweepArgs,
    #[command(flatten)]
    length: LengthArgs,
    /// Leave each group's `connectivity` as it is written.
    #[arg(long)]
    keep_duty_cycle: bool,
}

/// A point, by its worst flow.
struct Score {
    point: usize,
    passes: bool,
    success: f64,
    mean: f64,
}

impl Score {
    fn new(point: usize, result: &RunResult) -> Self {
        let all =
            |metric| result.flows.iter().map(move |flow| flow.predicted.as_ref()?.metric(metric));
        Self {
            point,
            passes: result.verdict == Verdict::Pass,
            success: all(Metric::SuccessRate).map(|rate| rate.unwrap_or(0.0)).fold(1.0, f64::min),
            mean: all(Metric::Mean).map(|mean| mean.unwrap_or(f64::INFINITY)).fold(0.0, f64::max),
        }
    }

    fn is_about_as_good_as(&self, other: &Self) -> bool {
        let close =
            self.success >= other.success - NOISE.0 && self.mean <= other.mean * (1.0 + NOISE.1);
        close && (self.passes || !other.passes)
    }
}

/// The points that no other beats in both success and time. Of two alike, the earlier is kept.
fn front<'a>(scores: impl Iterator<Item = &'a Score>) -> Vec<usize> {
    let mut kept: Vec<&Score> = Vec::new();
    for score in scores {
        if !kept.iter().any(|other| other.is_about_as_good_as(score)) {
            kept.retain(|other| !score.is_about_as_good_as(other));
            kept.push(score);
        }
    }
    kept.sort_by(|a, b| a.success.total_cmp(&b.success));
    let shown = kept.len().min(MOST_SHOWN);
    (0..shown).map(|rank| kept[rank * (kept.len() - 1) / (shown - 1).max(1)].point).collect()
}

impl TuneArgs {
    pub fn execute(self) -> Ending {
        let source = Source::open(&self.scenario)?;
        let scenario = source.resolve(&[])?;
        if scenario.checks.is_empty() || scenario.flows.is_empty() {
            let advice = "tune needs a flow, and `checks` for the settings to meet, such as \
                          `checks: [{metric: successRate, min: 0.9}]`";
            return Err(Failure::bad_input(advice));
        }
        let (mut axes, mut levels) = (self.sweep.axes().to_vec(), Vec::new());
        if axes.is_empty() {
            axes = vec![axes::lifetime(&scenario), axes::buffer(&scenario), axes::qos(&scenario)];
            levels = axes::duty_cycles(&scenario);
            levels.retain(|level| level.settings.is_empty() || !self.keep_duty_cycle);
        } else {
            // What the user lists must be valid. What is tried unasked may not be, and is skipped.
            self.sweep.load(&self.scenario)?;
        }
        let (mut tried, rounds) = (0, levels.len().max(1));
        let mut closest = String::new();
        for round in 0..rounds {
            let level = levels
                .get(round)
                .map(|level| Axis { name: "online".into(), choices: vec![level.clone()] });
            let axes: Vec<_> = level.into_iter().chain(axes.iter().cloned()).collect();
            let mut points = combine(&axes)?;
            points.sort_by_key(|point| point.settings.len());
            let confirmed = self.search(&source, &points, round + 1 == rounds);
            tried += points.len();
            let mut table = Sweep::new(axes.iter().map(|axis| axis.name.clone()).collect());
            confirmed.iter().for_each(|(point, result)| table.add(&point.values, result));
            closest = table.summary();
            let passing = confirmed
                .iter()
                .zip(1..)
                .filter(|((_, result), _)| result.verdict == Verdict::Pass);
            if let Some(((point, _), number)) =
                passing.min_by_key(|((point, _), _)| point.settings.len())
            {
                say(format_args!(
                    "The trade-off between success rate and response time:\n\n{closest}\n"
                ));
                say(recommendation(point, number, tried, rounds > 1));
                return Ok(Verdict::Pass);
            }
        }
        say(format_args!(
            "{closest}\n\nNone of the {tried} settings tried meets the checks. These come closest."
        ));
        Ok(Verdict::Fail)
    }

    /// The best points with their long predictions. None if no point passes, unless `anyway`.
    fn search<'a>(
        &self,
        source: &Source,
        points: &'a [Point],
        anyway: bool,
    ) -> Vec<(&'a Point, RunResult)> {
        let play = |point: usize, options: Options| {
            Some(predict(&source.resolve(&points[point].settings).ok()?, &options.with_threads(1)))
        };
        let screen = |point| Some(Score::new(point, &play(point, Options::new(SCREENING))?));
        let scores: Vec<_> =
            parallel::map(points.len(), parallel::cores(), screen).into_iter().flatten().collect();
        let mut best = front(scores.iter().filter(|score| score.passes));
        if best.is_empty() && !anyway {
            return Vec::new();
        }
        best.extend(front(scores.iter()));
        best.sort_unstable();
        best.dedup();
        let confirm =
            |rank: usize| Some((&points[best[rank]], play(best[rank], self.length.options())?));
        let mut confirmed: Vec<_> =
            parallel::map(best.len(), parallel::cores(), confirm).into_iter().flatten().collect();
        confirmed
            .sort_by(|a, b| Score::new(0, &a.1).success.total_cmp(&Score::new(0, &b.1).success));
        confirmed
    }
}

fn recommendation(point: &Point, number: u32, tried: usize, duty_cycle: bool) -> String {
    let least = if duty_cycle { "the least time online and then " } else { "" };
    let found = format!(
        "Of {tried} settings tried, point {number} meets the checks with {least}the fewest changes"
    );
    let options: Vec<_> =
        point.settings.iter().map(|setting| format!("--set '{setting}'")).collect();
    match options.is_empty() {
        true => format!("{found}: the scenario as it is written."),
        false => format!("{found}:\n  {}", options.join(" ")),
    }
}
