//! Ringway's ratios to other lanes, on a logarithmic axis where right is always better.

use super::canvas::{Canvas, LINE, MARGIN, WIDTH};
use crate::metric::{Better, Target};
use crate::report::{Comparison, Report, Row};
use crate::table::spread;

const LEFT: f64 = 215.0;
const RIGHT: f64 = WIDTH - 340.0;
const MIDDLE: f64 = LEFT.midpoint(RIGHT);
/// The axis reaches this many doublings each way.
const DOUBLINGS: i32 = 3;

/// Every ratio that has a target.
pub fn to_best_peers(report: &Report) -> Option<String> {
    let judged = report.rows.iter().filter(|row| row.metric.target.is_some());
    let lines: Vec<_> = judged.filter_map(|row| Some((row, row.comparison.as_ref()?))).collect();
    let legend =
        [("subject", "met"), ("missed", "missed"), ("whisker", "least to most"), ("target", "target")];
    draw(report, "Ringway against the best two-hop peer", &legend, &lines, true)
}

/// The same measures, against each single relay.
pub fn to_single_relays(report: &Report) -> Option<String> {
    let judged = report.rows.iter().filter(|row| row.metric.target.is_some());
    let lines: Vec<_> = judged.flat_map(|row| row.one_hop.iter().map(move |each| (row, each))).collect();
    draw(report, "Ringway against a single relay", &[("whisker", "least to most")], &lines, false)
}

fn place(doublings: f64) -> f64 {
    MIDDLE + (RIGHT - MIDDLE) * (doublings / f64::from(DOUBLINGS)).clamp(-1.0, 1.0)
}

fn draw(
    report: &Report,
    title: &str,
    legend: &[(&str, &str)],
    lines: &[(&Row, &Comparison)],
    is_judged: bool,
) -> Option<String> {
    lines.first()?;
    let mut canvas = Canvas::new(title);
    canvas.legend(legend);
    canvas.y += 1.4 * LINE;
    canvas.text(MIDDLE - 12.0, "faint end", "← worse");
    canvas.text(MIDDLE + 12.0, "faint", "better →");
    canvas.next_line();
    let [ratio_column, target_column, peer_column] = [20.0, 140.0, 195.0].map(|offset| RIGHT + offset);
    canvas.text(ratio_column, "faint", "Ringway ÷ peer");
    canvas.text(target_column, "faint", if is_judged { "target" } else { "" });
    canvas.text(peer_column, "faint", "peer");
    let top = canvas.y + LINE / 2.0;
    for step in -DOUBLINGS..=DOUBLINGS {
        let x = place(step.into());
        canvas.text(x, "faint middle", &format!("{}×", 1 << step.abs()));
        canvas.rule(x, top, top + LINE * lines.len() as f64, if step == 0 { "" } else { "grid" });
    }
    let mut has_gaps = false;
    for (row, Comparison { peer, ratio }) in lines {
        let sign = if matches!(row.metric.better, Better::Higher) { 1.0 } else { -1.0 };
        let x = |ratio: f64| place(sign * ratio.log2());
        let (least, most) = (x(ratio.minimum), x(ratio.maximum));
        let class = if is_judged && row.met == Some(false) { "missed" } else { "subject" };
        canvas.next_line();
        canvas.text(LEFT - 10.0, "end", &row.title());
        canvas.bar(MIDDLE, x(ratio.median), class);
        canvas.whisker(least.min(most), least.max(most));
        canvas.text(ratio_column, "", &spread(*ratio));
        if let Some(Target::Ratio(bound)) = row.metric.target.filter(|_| is_judged) {
            canvas.mark(x(bound.limit()), "target");
            canvas.text(target_column, class, &bound.to_string());
        }
        let has_gap = is_judged && !row.absent_peers.is_empty();
        canvas.text(peer_column, "faint", &format!("{peer}{}", if has_gap { " *" } else { "" }));
        has_gaps |= has_gap;
    }
    if has_gaps {
        canvas.y += 1.5 * LINE;
        canvas.text(MARGIN, "faint", "* Another peer was missing, failed or stalled.");
    }
    Some(canvas.finish(report))
}
