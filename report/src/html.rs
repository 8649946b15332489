//! `report.html`: one file that needs no network.

use askama::Template;
use ebbtide_spec::outcome::RunResult;

use crate::tables::{Table, describe_check, flow_table, group_table};

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    result: &'a RunResult,
    checks: Vec<(bool, String)>,
    tables: Vec<Table>,
}

pub fn html(result: &RunResult) -> String {
    let checks = result.checks.iter().map(|check| (check.passed, describe_check(result, check)));
    let tables = result.flows.iter().map(flow_table).chain([group_table(result)]);
    Page { result, checks: checks.collect(), tables: tables.collect() }.to_string()
}
