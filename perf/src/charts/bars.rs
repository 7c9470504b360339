//! One workload: for each of its metrics, a bar for each lane.

use super::canvas::{Canvas, LINE, MARGIN, WIDTH};
use crate::lanes::Role;
use crate::metric::{Better, Target};
use crate::report::{Report, Row};
use crate::table::{figure, spread};

const LEFT: f64 = 210.0;
const RIGHT: f64 = WIDTH - 200.0;
/// The axis ends at most this far past Ringway's figure or the target, so that one slow lane flattens no other.
const MAX_REACH: f64 = 12.0;

const ROLES: [(Role, &str, &str); 4] = [
    (Role::Subject, "subject", "Ringway"),
    (Role::Peer, "peer", "peer"),
    (Role::OneHop, "one-hop", "one hop"),
    (Role::Reference, "reference", "reference"),
];

pub fn draw(report: &Report, rows: &[Row]) -> String {
    let mut canvas = Canvas::new(&rows[0].section());
    let is_shown = |role| report.remote.is_none() && rows[0].lanes.iter().any(|lane| lane.role == role);
    let mut legend: Vec<_> = ROLES.iter().filter(|it| is_shown(it.0)).map(|it| (it.1, it.2)).collect();
    legend.push(("whisker", "least to most"));
    legend.extend(rows.iter().find_map(target_value).map(|_| ("target", "target")));
    canvas.legend(&legend);
    rows.iter().for_each(|row| panel(&mut canvas, row, axis_end(row, rows)));
    canvas.y += LINE / 2.0;
    for failure in report.failures_beside(&rows[0]) {
        canvas.next_line();
        canvas.text(LEFT - 10.0, "end", failure.lane);
        canvas.text(LEFT, "missed strong", failure.kind.word());
    }
    canvas.finish(report)
}

/// The figure that would just meet the target.
fn target_value(row: &Row) -> Option<f64> {
    match row.metric.target? {
        Target::Value(bound) => Some(bound.limit()),
        Target::Ratio(bound) => {
            let best = row.comparison.as_ref()?.peer;
            Some(bound.limit() * row.lanes.iter().find(|figures| figures.lane == best)?.spread.median)
        }
    }
}

fn axis_end(row: &Row, rows: &[Row]) -> f64 {
    let farthest = |row: &Row| {
        let ends = row.lanes.iter().map(|figures| figures.spread.maximum);
        ends.chain(target_value(row)).fold(f64::MIN_POSITIVE, f64::max)
    };
    // A lone bar can be compared only with those of the other panels.
    if row.lanes.len() == 1 {
        let alike = rows.iter().filter(|other| other.metric.unit == row.metric.unit);
        return alike.map(farthest).fold(0.0, f64::max);
    }
    let near = row.subject().map(|subject| subject.spread.median.max(target_value(row).unwrap_or(0.0)));
    farthest(row).min(near.filter(|&near| near > 0.0).map_or(f64::INFINITY, |near| MAX_REACH * near))
}

fn panel(canvas: &mut Canvas, row: &Row, end: f64) {
    let target = target_value(row);
    let place = |value: f64| LEFT + (RIGHT - LEFT) * (value / end).min(1.0);
    let mut lanes: Vec<_> = row.lanes.iter().collect();
    lanes.sort_by(|a, b| a.spread.median.total_cmp(&b.spread.median));
    let better = match row.metric.better {
        Better::Lower => "lower",
        Better::Higher => {
            lanes.reverse();
            "higher"
        }
    };
    canvas.y += 1.6 * LINE;
    canvas.text(MARGIN, "strong", &format!("{}, {}", row.metric.name, row.metric.unit));
    let aim = target.map(|value| format!("; target {}", figure(value))).unwrap_or_default();
    canvas.text(WIDTH - MARGIN, "faint end", &format!("{better} is better{aim}"));
    let top = canvas.y + LINE / 2.0;
    for figures in lanes {
        canvas.next_line();
        let weight = if figures.role == Role::Subject { "strong" } else { "" };
        let class = ROLES.iter().find(|it| it.0 == figures.role).map_or("", |it| it.1);
        canvas.text(LEFT - 10.0, &format!("end {weight}"), figures.lane);
        canvas.bar(LEFT, place(figures.spread.median), class);
        canvas.whisker(place(figures.spread.minimum), place(figures.spread.maximum));
        if figures.spread.maximum > end {
            canvas.text(RIGHT + 3.0, "strong", "»");
        }
        canvas.text(RIGHT + 18.0, weight, &spread(figures.spread));
    }
    if let Some(value) = target {
        canvas.rule(place(value), top, canvas.y + LINE / 2.0, "target");
    }
}
