//! Files with one duration or one count on each row.

use super::MAX_ENTRIES;
use super::rows::{self, Row, is_numeric};
use crate::units::{MAX_SECONDS, parse_duration};

/// Seconds. A bare number is seconds too, unless the column's header ends with another unit.
pub fn read_durations(bytes: &[u8]) -> Result<Vec<f64>, String> {
    read(bytes, &["duration", "seconds", "length"], |cell, unit| match cell.parse::<f64>() {
        Ok(number) if (0.0..=MAX_SECONDS).contains(&(number * unit)) => Ok(number * unit),
        Ok(_) => Err(format!("`{cell}` is not a duration from 0 to 365 days")),
        Err(_) => parse_duration(cell),
    })
}

pub fn read_counts(bytes: &[u8]) -> Result<Vec<f64>, String> {
    read(bytes, &["count", "arrivals", "messages"], |cell, _| {
        let count = cell.parse().ok().filter(|count| (0.0..=1e15).contains(count));
        count.ok_or_else(|| format!("`{cell}` is not a count of 0 or more"))
    })
}

fn read(
    bytes: &[u8],
    headers: &[&str],
    parse: impl Fn(&str, f64) -> Result<f64, String>,
) -> Result<Vec<f64>, String> {
    let lines = rows::lines(bytes)?;
    let rows = rows::split(&lines, separator(&lines)?)?;
    let column = value_column(&rows, headers)?;
    let (heading, data) = rows::after_heading(&rows, column)?;
    if data.len() > MAX_ENTRIES {
        return Err(format!("holds {} values, and the limit is {MAX_ENTRIES}", data.len()));
    }
    let width = |row: &Row| row.cells.iter().rposition(|cell| !cell.is_empty());
    if let Some(row) = data
        .iter()
        .find(|row| column == 0 && is_numeric(row.cell(1)) && width(row) > width(&data[0]))
    {
        return Err(row.refuse("has more values than the rows before it"));
    }
    let unit = rows::unit_in_header(heading, column).unwrap_or(1.0);
    let cells = rows::plain_numbers(data, column)?;
    data.iter()
        .zip(cells)
        .map(|(row, cell)| parse(&cell, unit).map_err(|e| row.refuse(e)))
        .collect()
}

/// `22,5` is one number, unless a header or other cells show the comma to be a separator.
fn separator(lines: &[(usize, String)]) -> Result<Option<u8>, String> {
    let found = rows::separator(lines);
    let (data, heading): (Vec<_>, Vec<_>) = lines.iter().partition(|(_, line)| is_numeric(line));
    let wholes = data.iter().map(|(_, line)| {
        let (whole, fraction) = line.trim().split_once(',').unwrap_or((line.trim(), "0"));
        fraction.parse::<u64>().and(whole.parse::<u64>()).ok()
    });
    let has_columns = heading.last().is_some_and(|(_, header)| header.contains(','));
    match wholes.collect::<Option<Vec<_>>>().filter(|_| found == Some(b',') && !has_columns) {
        Some(wholes) if wholes.is_sorted_by(|a, b| a < b) && !wholes.is_empty() => Err(format!(
            "line {}: `{}` may be one number or two columns; add a header, or use a decimal point",
            data[0].0, data[0].1
        )),
        Some(_) => Ok(None),
        None => Ok(found),
    }
}

fn value_column(rows: &[Row], headers: &[&str]) -> Result<usize, String> {
    let width = rows.iter().map(|row| row.cells.len()).max().unwrap_or(0).min(64);
    let values = |column| rows.iter().map(move |row| row.cell(column)).filter(|c| is_numeric(c));
    let numeric: Vec<_> = (0..width).filter(|&c| 2 * values(c).count() >= rows.len()).collect();
    let named = |&column: &usize| {
        let header = rows::after_heading(rows, column).ok().and_then(|(heading, _)| heading.last());
        header
            .is_some_and(|row| headers.iter().any(|h| row.cell(column).to_lowercase().contains(h)))
    };
    // Dates, clock times and row numbers only label the values.
    let is_label = |column: usize| {
        let numbers: Option<Vec<f64>> = values(column).map(|cell| cell.parse().ok()).collect();
        values(column).all(rows::is_date)
            || numbers.is_some_and(|numbers| numbers.is_sorted_by(|a, b| a < b))
    };
    match (numeric.as_slice(), numeric.iter().copied().filter(named).collect::<Vec<_>>().as_slice())
    {
        ([], _) => Ok(0),
        ([only], _) | (_, [only]) => Ok(*only),
        ([labels @ .., last], _) if labels.iter().all(|&column| is_label(column)) => Ok(*last),
        _ => Err(format!("has several columns of numbers; head the right one `{}`", headers[0])),
    }
}
