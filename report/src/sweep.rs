//! One table and one CSV file across the points of a sweep.

use ebbtide_spec::Metric;
use ebbtide_spec::outcome::{FlowResult, Interval, Outcome, RunResult, Verdict};

use crate::tables::{NO_VALUE, Table, figure};
use crate::terminal::draw;

const SHOWN: [(&str, Metric); 4] = [
    ("success", Metric::SuccessRate),
    ("mean", Metric::Mean),
    ("p99", Metric::P99),
    ("throughput", Metric::Throughput),
];

const STORED: [Metric; 15] = {
    use Metric::*;
    [
        SuccessRate,
        Throughput,
        Mean,
        P50,
        P90,
        P99,
        P999,
        Max,
        Delivered,
        Expired,
        Overflowed,
        DroppedOffline,
        Lost,
        Unfinished,
        Duplicates,
    ]
};

/// The figures of each point so far. It keeps no histograms, so a long sweep stays small.
#[derive(Debug)]
pub struct Sweep {
    axes: Vec<String>,
    points: usize,
    rows: Vec<Row>,
}

/// One flow of one point.
#[derive(Debug)]
struct Row {
    point: usize,
    values: Vec<String>,
    verdict: Verdict,
    findings: String,
    ends: [String; 2],
    unstable: bool,
    /// Measured and predicted, each in the order of [`STORED`].
    sides: [Option<[Option<f64>; STORED.len()]>; 2],
    /// Of the success rate and of the mean.
    intervals: [Option<Interval>; 2],
}

impl Sweep {
    pub fn new(axes: Vec<String>) -> Self {
        Self { axes, points: 0, rows: Vec::new() }
    }

    /// `values` has one entry for each axis.
    pub fn add(&mut self, values: &[String], result: &RunResult) {
        self.points += 1;
        let mut codes: Vec<_> =
            result.findings.iter().map(|finding| finding.code.as_str()).collect();
        codes.dedup();
        let none = [FlowResult::default()];
        for flow in if result.flows.is_empty() { &none[..] } else { &result.flows } {
            let figures = |side: &Outcome| STORED.map(|metric| side.metric(metric));
            let estimate = flow.estimate.clone().unwrap_or_default();
            self.rows.push(Row {
                point: self.points,
                values: values.to_vec(),
                verdict: result.verdict,
                findings: codes.join(" "),
                ends: [flow.from.clone(), flow.to.clone()],
                unstable: estimate.unstable,
                sides: [&flow.measured, &flow.predicted].map(|side| side.as_ref().map(figures)),
                intervals: [estimate.success_rate, estimate.mean],
            });
        }
    }

    /// The verdict that prevails over all the points.
    pub fn verdict(&self) -> Verdict {
        self.rows.iter().map(|row| row.verdict).max().unwrap_or(Verdict::Inconclusive)
    }

    /// A measured figure has its prediction beside it.
    pub fn summary(&self) -> String {
        let live = self.rows.iter().any(|row| row.sides[0].is_some());
        let one_flow = self.rows.iter().all(|row| row.ends == self.rows[0].ends);
        let remarked = self.rows.iter().any(|row| !row.findings.is_empty());
        let line = |point: String,
                    values: &[String],
                    flow,
                    figures: Vec<_>,
                    [verdict, findings]: [String; 2]| {
            let before = [point]
                .into_iter()
                .chain(values.iter().cloned())
                .chain((!one_flow).then_some(flow));
            before.chain(figures).chain([verdict]).chain(remarked.then_some(findings)).collect()
        };
        let names =
            SHOWN.map(|(name, _)| if live { format!("{name} (model)") } else { name.into() });
        let header = line(
            "point".into(),
            &self.axes,
            "flow".into(),
            names.into(),
            ["verdict", "findings"].map(String::from),
        );
        let rows = self.rows.iter().map(|row| {
            let figures = SHOWN.map(|(_, metric)| match row.shown(metric) {
                _ if row.unstable => "unstable".into(),
                [measured, predicted] if live => format!("{measured} ({predicted})"),
                [_, predicted] => predicted,
            });
            let ending = [row.verdict.to_string(), row.findings.clone()];
            line(row.point.to_string(), &row.values, row.ends.join(" → "), figures.into(), ending)
        });
        draw(Table { header, rows: rows.collect() })
    }

    /// One row for each flow of each point. Times are seconds, and an empty cell has no samples.
    pub fn csv(&self) -> String {
        let sides =
            ["measured", "predicted"].map(|side| STORED.map(|metric| format!("{side}.{metric}")));
        let bounds = ["successRate.low", "successRate.high", "mean.low", "mean.high"];
        let mut header = vec!["point".to_owned()];
        header.extend(self.axes.iter().map(|axis| as_text(axis)));
        header.extend(["from", "to", "verdict", "findings"].map(String::from));
        header.extend(
            sides.into_iter().flatten().chain(bounds.map(|bound| format!("predicted.{bound}"))),
        );
        let records = self.rows.iter().map(|row| {
            let figures = row.sides.iter().flat_map(|side| side.unwrap_or_default());
            let bounds = row.intervals.iter().flat_map(|i| [i.map(|i| i.low), i.map(|i| i.high)]);
            let mut record = vec![row.point.to_string()];
            record.extend(row.values.iter().chain(&row.ends).map(|text| as_text(text)));
            record.extend([row.verdict.to_string(), row.findings.clone()]);
            record.extend(
                figures.chain(bounds).map(|v| v.map(|v| v.to_string()).unwrap_or_default()),
            );
            record
        });
        let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
        for record in [header].into_iter().chain(records) {
            writer.write_record(record).expect("a Vec takes all");
        }
        String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into_owned()
    }
}

impl Row {
    fn shown(&self, metric: Metric) -> [String; 2] {
        let column = STORED.iter().position(|&stored| stored == metric);
        self.sides.map(|side| {
            let value = side.zip(column).and_then(|(figures, column)| figures[column]);
            value.map_or(NO_VALUE.into(), |value| figure(metric, value))
        })
    }
}

/// Keeps a spreadsheet from running a user's name as a formula.
fn as_text(text: &str) -> String {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        format!("'{text}")
    } else {
        text.into()
    }
}
