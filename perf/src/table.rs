//! The report as Markdown tables that also read well in a terminal.

use crate::metric::{Spread, Target};
use crate::report::{Report, Row};

pub fn render(report: &Report) -> String {
    let mut text = conditions(report).join("\n") + "\n";
    for rows in report.sections() {
        text += &workload_table(report, rows);
    }
    let summary = report.rows.iter().filter_map(summary_line);
    text += &table(&["measure", "Ringway", "best peer", "ratio", "target", "verdict"], summary);
    text += &one_hop_table(report);
    let mut failures: Vec<_> = report.failures.iter().collect();
    failures.sort_by_key(|failure| failure.lane);
    for alike in failures.chunk_by(|a, b| (a.lane, &a.reason) == (b.lane, &b.reason)) {
        let workloads = alike.iter().map(|failure| failure.workload).collect::<Vec<_>>().join(", ");
        text +=
            &format!("\n{}: {workloads} on {}: {}\n", alike[0].kind.word(), alike[0].lane, alike[0].reason);
    }
    text
}

/// The machine and the load, in a few lines.
pub fn conditions(report: &Report) -> Vec<String> {
    let Report {
        kernel, congestion_control, cpus, stolen_percent, rounds, seconds, rate, connections, ..
    } = report;
    let mut lines = vec![
        format!(
            "Linux {kernel}, TCP {congestion_control}, {cpus} CPUs, {stolen_percent:.0}% of their time stolen."
        ),
        format!(
            "Medians (least to most) of {rounds} rounds of {seconds} s; {connections} connections; \
             a fixed rate of {rate} a second."
        ),
    ];
    lines.extend(report.remote.map(|address| format!("Measured against {address}.")));
    if report.scale != 1.0 {
        lines.push(format!(
            "The scale workloads ran at {} of the size that their targets are for.",
            report.scale
        ));
    }
    lines
}

/// A line for each lane, and a column for each of one workload's metrics.
fn workload_table(report: &Report, rows: &[Row]) -> String {
    let mut heading = vec![rows[0].section()];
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
    for failure in report.failures_beside(&rows[0]) {
        let mut line = vec![failure.lane.to_owned(), failure.kind.word().to_owned()];
        line.resize(rows.len() + 1, String::new());
        lines.push(line);
    }
    align(&lines)
}

fn summary_line(row: &Row) -> Option<Vec<String>> {
    let comparison = row.comparison.as_ref();
    let target = match row.metric.target {
        Some(Target::Ratio(bound)) => format!("ratio {bound}"),
        Some(Target::Value(bound)) => format!("{bound} {}", row.metric.unit),
        None => comparison.map(|_| String::new())?,
    };
    let mut verdict = row.met.map_or("", |met| if met { "met" } else { "missed" }).to_owned();
    if comparison.is_some() && row.met.is_some() && !row.absent_peers.is_empty() {
        verdict += &format!(", without {}", row.absent_peers.join(", "));
    }
    Some(vec![
        row.title(),
        format!("{} {}", figure(row.subject()?.spread.median), row.metric.unit),
        comparison.map(|comparison| comparison.peer.to_owned()).unwrap_or_default(),
        comparison.map(|comparison| spread(comparison.ratio)).unwrap_or_default(),
        target,
        verdict,
    ])
}

/// Ringway's ratio to each single relay.
fn one_hop_table(report: &Report) -> String {
    let lines = report.rows.iter().flat_map(|row| {
        row.one_hop
            .iter()
            .map(|comparison| vec![row.title(), comparison.peer.to_owned(), spread(comparison.ratio)])
    });
    table(&["measure", "one hop", "Ringway's ratio to it"], lines)
}

/// Nothing, if there are no lines.
fn table(heading: &[&str], lines: impl Iterator<Item = Vec<String>>) -> String {
    let heading = heading.iter().map(ToString::to_string).collect();
    let lines: Vec<_> = [heading].into_iter().chain(lines).collect();
    if lines.len() > 1 { align(&lines) } else { String::new() }
}

pub fn spread(spread: Spread) -> String {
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
