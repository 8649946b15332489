//! `ebbtide compose`.

use std::path::{Path, PathBuf};

use ebbtide_model::algebra::Quality;
use ebbtide_spec::composition::{Part, PartKind};
use ebbtide_spec::outcome::{FlowResult, RunResult, Verdict};
use ebbtide_spec::units::format_seconds;
use serde_json::json;

use crate::exit::{Ending, Failure, say};
use crate::input::{invalid, read};

pub const EXAMPLES: &str = "Examples:
  ebbtide compose path.yaml
  ebbtide compose path.yaml --json";

#[derive(clap::Args)]
pub struct ComposeArgs {
    /// A Composition in YAML or JSON.
    file: PathBuf,
    /// Print only the whole path's figures, as JSON.
    #[arg(long)]
    json: bool,
}

impl ComposeArgs {
    pub fn execute(self) -> Ending {
        let part =
            Part::parse(&read(&self.file)?).map_err(|problems| invalid(&self.file, &problems))?;
        let mut lines =
            vec![line("part", ["success", "mean", "p50", "p99", "mode"].map(String::from))];
        let whole = evaluate(&part, self.file.parent().unwrap_or(Path::new(".")), 0, &mut lines)?;
        let (success, times) = (whole.success_rate(), whole.response_time());
        say(match self.json {
            true => json!({"successRate": success, "responseTime": times, "reliable": whole.is_reliable()}).to_string(),
            false => lines.join("\n"),
        });
        Ok(Verdict::Pass)
    }
}

fn line(name: &str, cells: [String; 5]) -> String {
    cells.iter().fold(format!("{name:36}"), |line, cell| format!("{line}{cell:>12}"))
}

/// Adds a line for the part, and then those of the parts inside it.
fn evaluate(
    part: &Part,
    directory: &Path,
    depth: usize,
    lines: &mut Vec<String>,
) -> Result<Quality, Failure> {
    let place = lines.len();
    let mut join = |parts: &[Part], operation: fn(&Quality, &Quality) -> Quality| {
        let first = evaluate(&parts[0], directory, depth + 1, lines)?;
        parts[1..].iter().try_fold(first, |joined, part| {
            Ok::<_, Failure>(operation(&joined, &evaluate(part, directory, depth + 1, lines)?))
        })
    };
    let (kind, quality) = match &part.kind {
        PartKind::Series(parts) => ("series", join(parts, Quality::then)?),
        PartKind::FirstOf(parts) => ("first of", join(parts, Quality::first_of)?),
        PartKind::AllOf(parts) => ("all of", join(parts, Quality::all_of)?),
        &PartKind::Stated { success_rate, response_time, reliable } => {
            ("stated", Quality::stated(success_rate, response_time, reliable))
        }
        PartKind::Recorded { result, from, to } => {
            let path = directory.join(result);
            let refuse = |error| Failure::BadInput(format!("{}: {error}", path.display()));
            (result.as_str(), recorded(&read(&path)?, [from, to]).map_err(refuse)?)
        }
    };
    let quality = part.lifetime.map(|lifetime| quality.within(lifetime)).unwrap_or(quality);
    let times = quality.response_time().map(|t| [t.mean, t.p50, t.p99].map(format_seconds));
    let [mean, p50, p99] = times.unwrap_or_else(|| ["-"; 3].map(String::from));
    let mode = if quality.is_reliable() { "reliable" } else { "unreliable" };
    let name = format!("{}{}", "  ".repeat(depth), part.name.as_deref().unwrap_or(kind));
    lines.insert(
        place,
        line(&name, [format!("{:.4}", quality.success_rate()), mean, p50, p99, mode.into()]),
    );
    Ok(quality)
}

/// What was measured of a flow, or else what was predicted.
fn recorded(bytes: &[u8], [from, to]: [&Option<String>; 2]) -> Result<Quality, String> {
    let result = RunResult::from_json(bytes)?;
    let fits = |wanted: &Option<String>, name| wanted.as_ref().is_none_or(|wanted| wanted == name);
    let matching: Vec<_> =
        result.flows.iter().filter(|f| fits(from, &f.from) && fits(to, &f.to)).collect();
    let [flow] = matching.as_slice() else {
        let flows: Vec<_> = result.flows.iter().map(FlowResult::label).collect();
        return Err(format!("`from` and `to` must pick one of its flows: {}", flows.join(", ")));
    };
    if result.verdict == Verdict::Inconclusive {
        return Err("the result is inconclusive, so its figures cannot be built on".into());
    }
    let outcome = flow.measured.as_ref().or(flow.predicted.as_ref());
    let quality = outcome.and_then(|outcome| Quality::recorded(outcome, flow.reliable));
    quality.ok_or_else(|| format!("{} has no figures", flow.label()))
}
