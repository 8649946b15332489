//! A result in the formats of other tools.

pub(crate) mod csv;
pub(crate) mod hlog;
pub(crate) mod junit;

use std::ops::Range;

use ebbtide_spec::outcome::{Outcome, RunResult};

use crate::settings::window;

/// One side of one flow, over the window or over one stage of it.
struct Slice<'a> {
    flow: usize,
    side: &'static str,
    stage: Option<&'a str>,
    span: Range<f64>,
    outcome: &'a Outcome,
}

/// Those of the whole window, and then those of each stage.
fn slices(result: &RunResult) -> Vec<Slice<'_>> {
    let mut slices = Vec::new();
    for (flow, sides) in result.flows.iter().enumerate() {
        for (side, outcome) in [("measured", &sides.measured), ("predicted", &sides.predicted)] {
            let slice = |outcome| Slice { flow, side, stage: None, span: window(result), outcome };
            slices.extend(outcome.as_ref().map(slice));
        }
    }
    for stage in result.run.iter().flat_map(|run| &run.stages) {
        for (flow, sides) in stage.flows.iter().enumerate().take(result.flows.len()) {
            for (side, outcome) in [("measured", &sides.measured), ("predicted", &sides.predicted)]
            {
                let span = stage.start..stage.end;
                slices.push(Slice { flow, side, stage: Some(&stage.name), span, outcome });
            }
        }
    }
    slices
}
