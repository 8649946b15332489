//! Plays a scenario once, or at every point of a sweep.

use std::io::IsTerminal;

use ebbtide_report::{Destination, Sweep};
use ebbtide_spec::Scenario;
use ebbtide_spec::outcome::RunResult;

use crate::exit::{Ending, Failure, note, say};
use crate::input::{ScenarioArgs, Setting, Source};
use crate::output::{OutputArgs, point_to_report, publish};

pub const MAX_POINTS: usize = 1000;

#[derive(clap::Args)]
pub struct SweepArgs {
    /// Try each of these values, such as groups.cars.lifetime=10s,30s or groups.cars.rate=1..9:2.
    /// Repeat it to try every combination.
    #[arg(long = "sweep", value_name = "PATH=VALUES", value_parser = Axis::parse)]
    axes: Vec<Axis>,
}

/// One thing that a sweep varies.
#[derive(Clone)]
pub struct Axis {
    pub name: String,
    pub choices: Vec<Choice>,
}

#[derive(Clone)]
pub struct Choice {
    pub label: String,
    pub settings: Vec<Setting>,
}

pub struct Point {
    /// The label of its choice on each axis.
    pub values: Vec<String>,
    pub settings: Vec<Setting>,
}

/// Every scenario of a sweep, already validated. Without `--sweep` there is one.
pub struct Points {
    axes: Vec<String>,
    values: Vec<Vec<String>>,
    scenarios: Vec<Scenario>,
}

impl Axis {
    fn parse(text: &str) -> Result<Self, String> {
        let Setting { paths, value } = Setting::parse(text)?;
        let mut values = Vec::new();
        for item in split_list(&value).into_iter().map(str::trim) {
            match range(item) {
                _ if item.is_empty() => return Err("a value is empty; write null for none".into()),
                Some(range) => values.extend(range?),
                None => values.push(item.to_owned()),
            }
        }
        let choice = |value: String| Choice {
            label: value.clone(),
            settings: vec![Setting { paths: paths.clone(), value }],
        };
        Ok(Self { name: paths.clone(), choices: values.into_iter().map(choice).collect() })
    }
}

/// Splits at the commas that are outside brackets.
fn split_list(text: &str) -> Vec<&str> {
    let mut depth = 0_usize;
    let separates = move |c| {
        match c {
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        c == ',' && depth == 0
    };
    text.split(separates).collect()
}

/// Expands `1..9`, or `10s..60s:10s`. `None` if the text is no range.
fn range(text: &str) -> Option<Result<Vec<String>, String>> {
    fn quantity(text: &str) -> Option<(f64, &str)> {
        let number = text.trim_end_matches(char::is_alphabetic);
        Some((number.parse().ok()?, &text[number.len()..]))
    }
    let (first, rest) = text.split_once("..")?;
    let (last, step) = rest.split_once(':').unwrap_or((rest, "1"));
    let [(first, unit), (last, last_unit), (step, step_unit)] =
        [quantity(first)?, quantity(last)?, quantity(step)?];
    let steps = ((last - first) / step + 1e-9).floor();
    Some(if unit != last_unit || !["", unit].contains(&step_unit) {
        Err(format!("`{text}` must use one unit throughout"))
    } else if !(0.0..MAX_POINTS as f64).contains(&steps) {
        Err(format!("`{text}` must have 1 to {MAX_POINTS} values"))
    } else {
        let value = |n| ((first + step * f64::from(n)) * 1e9).round() / 1e9;
        Ok((0..=steps as u32).map(|n| format!("{}{unit}", value(n))).collect())
    })
}

/// Every combination of one choice from each axis. The last axis changes fastest.
pub fn combine(axes: &[Axis]) -> Result<Vec<Point>, Failure> {
    let count = axes.iter().fold(1_usize, |count, axis| count.saturating_mul(axis.choices.len()));
    if count > MAX_POINTS {
        return Err(Failure::BadInput(format!(
            "the sweep has {count} points, and the limit is {MAX_POINTS}"
        )));
    }
    let point = |mut number: usize| {
        let mut point = Point { values: Vec::new(), settings: Vec::new() };
        let mut stride = count;
        for axis in axes {
            stride /= axis.choices.len();
            let choice = &axis.choices[number / stride];
            number %= stride;
            point.values.push(choice.label.clone());
            point.settings.extend(choice.settings.iter().cloned());
        }
        point
    };
    Ok((0..count).map(point).collect())
}

impl SweepArgs {
    pub fn axes(&self) -> &[Axis] {
        &self.axes
    }

    /// Fails before anything is played if any point is not valid.
    pub fn load(&self, scenario: &ScenarioArgs) -> Result<Points, Failure> {
        let (points, source) = (combine(&self.axes)?, Source::open(scenario)?);
        let scenarios = points.iter().map(|point| source.resolve(&point.settings));
        Ok(Points {
            axes: self.axes.iter().map(|axis| axis.name.clone()).collect(),
            scenarios: scenarios.collect::<Result<_, _>>()?,
            values: points.into_iter().map(|point| point.values).collect(),
        })
    }
}

impl Points {
    pub fn scenarios(&self) -> &[Scenario] {
        &self.scenarios
    }

    /// Plays the points one after another, and shows and stores their results.
    pub fn play(
        &self,
        output: &OutputArgs,
        mut run: impl FnMut(&Scenario) -> Result<RunResult, Failure>,
    ) -> Ending {
        let destination = output.prepare(&self.scenarios[0].name)?;
        if self.axes.is_empty() {
            return publish(&run(&self.scenarios[0])?, &destination);
        }
        let mut sweep = Sweep::new(self.axes.clone());
        let played = self.scenarios.iter().zip(&self.values).zip(1..).try_for_each(
            |((scenario, values), n)| {
                if std::io::stderr().is_terminal() {
                    note(format_args!(
                        "Point {n} of {}: {}",
                        self.scenarios.len(),
                        values.join(", ")
                    ));
                }
                let result = run(scenario)?;
                sweep.add(values, &result);
                let directory = destination.directory().join("points").join(u32::to_string(&n));
                let stored = Destination::prepare(directory, output.overwrite)
                    .and_then(|d| d.write(&result));
                stored.map_err(Failure::no_result)
            },
        );
        // A point that cannot be played does not cost the points before it.
        let written = destination.write_sweep(&sweep);
        say(sweep.summary());
        written.map_err(Failure::no_result)?;
        say(format_args!("\nTable: {}", destination.directory().join("sweep.csv").display()));
        point_to_report(&destination);
        played.map(|()| sweep.verdict())
    }
}
