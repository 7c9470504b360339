//! The few shapes that the charts are made of.

use crate::report::Report;
use crate::table::conditions;

pub const WIDTH: f64 = 860.0;
pub const MARGIN: f64 = 20.0;
pub const LINE: f64 = 20.0;

/// A page's theme need not be the viewer's, so a chart brings its own background.
const STYLE: &str = "
svg { --page: #fff; --ink: #1f2328; --faint: #59636e; --grid: #d8dee4; --subject: #0969da; --peer: #8c959f;
  --one-hop: #b392f0; --reference: #d0d7de; --missed: #bc4c00; font: 12px system-ui, sans-serif }
@media (prefers-color-scheme: dark) {
  svg { --page: #0d1117; --ink: #e6edf3; --faint: #9198a1; --grid: #30363d; --subject: #4493f8; --peer: #6e7681;
    --one-hop: #8957e5; --reference: #3d444d; --missed: #f0883e }
}
text { fill: var(--ink) } line { stroke: var(--ink) }
.page { fill: var(--page); stroke: var(--grid) } .grid { stroke: var(--grid) } .faint { fill: var(--faint) }
.title { font-size: 16px } .title, .strong { font-weight: 600 } .end { text-anchor: end } .middle { text-anchor: middle }
.subject { fill: var(--subject) } .peer { fill: var(--peer) } .one-hop { fill: var(--one-hop) }
.reference { fill: var(--reference) } .missed { fill: var(--missed) }
.target { stroke-width: 2.5 }
";

pub struct Canvas {
    title: String,
    shapes: String,
    /// The middle of the line that is being drawn.
    pub y: f64,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

impl Canvas {
    pub fn new(title: &str) -> Self {
        let mut canvas = Self { title: escape(title), shapes: String::new(), y: 28.0 };
        canvas.text(MARGIN, "title", title);
        canvas.y += 4.0;
        canvas
    }

    pub fn next_line(&mut self) {
        self.y += LINE;
    }

    pub fn text(&mut self, x: f64, class: &str, text: &str) {
        let (y, text) = (self.y + 4.0, escape(text));
        self.shapes += &format!("<text x='{x:.1}' y='{y:.1}' class='{class}'>{text}</text>\n");
    }

    pub fn bar(&mut self, from: f64, to: f64, class: &str) {
        let (x, y, width) = (from.min(to), self.y - 7.0, (to - from).abs().max(1.0));
        self.shapes +=
            &format!("<rect x='{x:.1}' y='{y:.1}' width='{width:.1}' height='14' class='{class}'/>\n");
    }

    /// An upright line between two heights.
    pub fn rule(&mut self, x: f64, top: f64, bottom: f64, class: &str) {
        self.line([x, top, x, bottom], class);
    }

    /// An upright line across the present line.
    pub fn mark(&mut self, x: f64, class: &str) {
        self.rule(x, self.y - LINE / 2.0, self.y + LINE / 2.0, class);
    }

    /// The spread from the least to the most.
    pub fn whisker(&mut self, from: f64, to: f64) {
        if to > from {
            self.line([from, self.y, to, self.y], "");
            self.rule(from, self.y - 3.0, self.y + 3.0, "");
            self.rule(to, self.y - 3.0, self.y + 3.0, "");
        }
    }

    fn line(&mut self, [x1, y1, x2, y2]: [f64; 4], class: &str) {
        self.shapes +=
            &format!("<line x1='{x1:.1}' y1='{y1:.1}' x2='{x2:.1}' y2='{y2:.1}' class='{class}'/>\n");
    }

    /// A line that says what each class stands for.
    pub fn legend(&mut self, entries: &[(&str, &str)]) {
        self.next_line();
        let mut x = MARGIN;
        for &(class, meaning) in entries {
            match class {
                "target" => self.rule(x + 10.0, self.y - 7.0, self.y + 7.0, class),
                "whisker" => self.whisker(x, x + 14.0),
                _ => self.bar(x, x + 14.0, class),
            }
            self.text(x + 20.0, "faint", meaning);
            x += 40.0 + 6.5 * meaning.len() as f64;
        }
    }

    /// Adds the conditions of the run, and returns the document.
    pub fn finish(mut self, report: &Report) -> String {
        self.y += LINE / 2.0;
        for line in conditions(report) {
            self.y += 16.0;
            self.text(MARGIN, "faint", &line);
        }
        let Self { title, shapes, y } = self;
        let height = y + MARGIN;
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
             viewBox='0 0 {WIDTH} {height}' role='img'>\n<title>{title}</title>\n<style>{STYLE}</style>\n\
             <rect width='100%' height='100%' rx='6' class='page'/>\n{shapes}</svg>\n"
        )
    }
}
