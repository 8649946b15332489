//! `report.html`: one file that needs no network.

use askama::Template;
use ebbtide_spec::outcome::RunResult;

use crate::prediction::{remarks, station_table};
use crate::tables::{Table, describe_check, flow_table, group_table};

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    result: &'a RunResult,
    checks: Vec<(bool, String)>,
    tables: Vec<Table>,
    remarks: Vec<String>,
}

pub fn html(result: &RunResult) -> String {
    let checks = result.checks.iter().map(|check| (check.passed, describe_check(result, check)));
    let tables = result.flows.iter().map(flow_table).chain(station_table(result));
    let tables = tables.chain([group_table(result)]).collect();
    Page { result, checks: checks.collect(), tables, remarks: remarks(result) }.to_string()
}
