//! The report as Markdown tables that also read well in a terminal.

use crate::lanes::Role;
use crate::metric::{Bound, Spread, Target};
use crate::report::{Report, Row};

pub fn render(report: &Report) -> String {
    let mut text = format!(
        "Linux {}, TCP {}, {} CPUs, {:.0}% of their time stolen. Medians (least to most) of {} rounds of {} s.\n",
        report.kernel,
        report.congestion_control,
        report.cpus,
        report.stolen_percent,
        report.rounds,
        report.seconds
    );
    for rows in report.rows.chunk_by(|a, b| a.workload == b.workload) {
        text += &workload_table(rows);
    }
    let mut summary =
        vec![["measure", "Ringway", "best peer", "ratio", "target", "verdict"].map(String::from).into()];
    summary.extend(report.rows.iter().filter_map(summary_line));
    if summary.len() > 1 {
        text += &align(&summary);
    }
    for failure in &report.failures {
        text += &format!("\nFAILED: {} on {}: {}\n", failure.workload, failure.lane, failure.reason);
    }
    text
}

/// A line for each lane, and a column for each of one workload's metrics.
fn workload_table(rows: &[Row]) -> String {
    let mut heading = vec![rows[0].workload.to_owned()];
    heading.extend(rows.iter().map(|row| format!("{}, {}", row.metric.name, row.metric.unit)));
    let mut lines = vec![heading];
    for lane in rows[0].lanes.iter().map(|figures| figures.lane) {
        let mut line = vec![lane.to_owned()];
        line.extend(rows.iter().map(|row| {
            let figures = row.lanes.iter().find(|figures| figures.lane == lane);
            figures.map(|figures| spread(figures.spread)).unwrap_or_default()
        }));
        lines.push(line);
    }
    align(&lines)
}

fn summary_line(row: &Row) -> Option<Vec<String>> {
    let subject = row.lanes.iter().find(|figures| figures.role == Role::Subject)?;
    let comparison = row.comparison.as_ref();
    Some(vec![
        format!("{} {}", row.workload, row.metric.name),
        format!("{} {}", figure(subject.spread.median), row.metric.unit),
        comparison.map(|comparison| comparison.peer.to_owned()).unwrap_or_default(),
        comparison.map(|comparison| spread(comparison.ratio)).unwrap_or_default(),
        match row.metric.target {
            Some(Target::Ratio(limit)) => format!("ratio {}", bound(limit)),
            Some(Target::Value(limit)) => format!("{} {}", bound(limit), row.metric.unit),
            None => String::new(),
        },
        row.met.map_or("", |met| if met { "met" } else { "missed" }).to_owned(),
    ])
}

fn bound(bound: Bound) -> String {
    match bound {
        Bound::Below(limit) => format!("< {limit}"),
        Bound::AtMost(limit) => format!("≤ {limit}"),
        Bound::AtLeast(limit) => format!("≥ {limit}"),
    }
}

fn spread(spread: Spread) -> String {
    if spread.minimum == spread.maximum {
        return figure(spread.median);
    }
    format!("{} ({}–{})", figure(spread.median), figure(spread.minimum), figure(spread.maximum))
}

/// A number with fewer decimals the larger it is.
pub fn figure(value: f64) -> String {
    let decimals = [10.0, 100.0].iter().filter(|&&limit| value < limit).count();
    format!("{value:.decimals$}")
}

/// Lays out a table whose first line is its heading.
fn align(lines: &[Vec<String>]) -> String {
    let width_of = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..lines[0].len()).map(width_of).collect();
    let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
    let mut text = String::from("\n");
    for line in [&lines[0], &rule].into_iter().chain(&lines[1..]) {
        text.extend(line.iter().zip(&widths).map(|(cell, &width)| format!("| {cell:width$} ")));
        text += "|\n";
    }
    text
}
