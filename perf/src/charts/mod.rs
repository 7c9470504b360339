//! The report as SVG charts.

mod bars;
mod canvas;
mod ratios;

use crate::report::Report;

/// Each chart's file name and content.
pub fn draw(report: &Report) -> Vec<(String, String)> {
    let mut charts = Vec::new();
    charts.extend(ratios::to_best_peers(report).map(|chart| ("summary.svg".to_owned(), chart)));
    charts.extend(ratios::to_single_relays(report).map(|chart| ("one-hop.svg".to_owned(), chart)));
    for rows in report.sections() {
        charts.push((format!("{}.svg", rows[0].section().replace(' ', "-")), bars::draw(report, rows)));
    }
    charts
}
