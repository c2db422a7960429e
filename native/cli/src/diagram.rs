//! The diagram, in the manner of the paper's figures: time flows down a lifeline per process.
//!
//! It comes as separate pieces of SVG, so that the page can draw only those in view.

use crate::escape::{clip, xml};
use crate::timeline::{Delivery, Step, Timeline, set};
use rewind_history::Kind;
use serde::Serialize;
use std::collections::BTreeMap;

pub const STYLE: &str = include_str!("diagram.css");
pub const HEADER: i64 = 44;
/// The width of a character, rounded up.
pub const CHARACTER: i64 = 7;
const LANE: i64 = 250;
const MARGIN: i64 = 110;
const ROW: i64 = 26;
const LINE: i64 = 15;
/// How far an arrow falls when its message is received at once.
const SLOPE: i64 = 8;

#[derive(Serialize)]
pub struct Piece {
    /// The event that it stands for. Lifelines, headings and shading have none.
    pub event: Option<usize>,
    /// Left, top, right and bottom.
    pub bounds: [i64; 4],
    pub svg: String,
}

#[derive(Serialize)]
pub struct Diagram {
    pub width: i64,
    pub height: i64,
    /// The place of each event.
    pub points: Vec<(i64, i64)>,
    /// They go above the rest, in a strip of height [`HEADER`].
    pub headings: Vec<Piece>,
    /// Back to front.
    pub pieces: Vec<Piece>,
}

fn lane(process: usize) -> i64 {
    MARGIN + LANE * process as i64
}

/// Text that starts (`side` 1), ends (-1) or has its middle (0) at `x`.
pub fn label(class: &str, (x, y): (i64, i64), side: i64, text: &str) -> String {
    let anchor = ["end", "middle", "start"][(side.signum() + 1) as usize];
    format!(r#"<text class="{class}" x="{x}" y="{y}" text-anchor="{anchor}">{}</text>"#, xml(text))
}

fn fit(text: &str, width: i64) -> String {
    clip(text, (width / CHARACTER) as usize)
}

/// An arrow that ends short of `to`. One that falls far runs down between the lifelines, clear of labels.
pub fn arrow(class: &str, (x1, y1): (i64, i64), (x2, y2): (i64, i64)) -> String {
    let side = if x2 > x1 { 1 } else { -1 };
    let tip = x2 - 6 * side;
    let route = if x1 == x2 {
        format!("h24V{y2}H{}", tip + 6)
    } else if y2 - y1 > SLOPE {
        // Staggered, so that the arrows of queued messages stay apart.
        format!("H{}V{y2}H{}", x2 - (92 + y1 / ROW % 5 * 7) * side, tip - 6 * side)
    } else {
        format!("L{} {y2}", tip - 6 * side)
    };
    let back = -8 * side;
    format!(r#"<g class="{class}"><path d="M{x1} {y1}{route}"/><path class="tip" d="M{tip} {y2}l{back} -4v8z"/></g>"#)
}

pub fn marker(kind: &Kind, (x, y): (i64, i64)) -> String {
    match kind {
        Kind::Check { .. } => format!(r#"<path class="check" d="M{x} {}l7 7l-7 7l-7 -7z"/>"#, y - 7),
        Kind::Receive { forced: true, .. } | Kind::Observe { forced: true, .. } => {
            format!(r#"<path class="forced" d="M{x} {}l6 6l-6 6l-6 -6z"/>"#, y - 6)
        }
        Kind::Commit { .. } | Kind::Settle { .. } | Kind::Rollback { .. } | Kind::Irreversible { .. } => {
            format!(r#"<rect class="{}" x="{}" y="{}" width="10" height="10"/>"#, tone(kind), x - 5, y - 5)
        }
        _ => format!(r#"<circle class="{}" cx="{x}" cy="{y}" r="3"/>"#, tone(kind)),
    }
}

fn tone(kind: &Kind) -> &'static str {
    match kind {
        Kind::Check { .. } => "check",
        Kind::Commit { .. } | Kind::Settle { .. } | Kind::Release { .. } => "commit",
        Kind::Rollback { .. } | Kind::Restore { .. } | Kind::Redeliver { .. } => "rollback",
        Kind::Irreversible { .. } => "irreversible",
        Kind::State { .. } => "state",
        _ => "plain",
    }
}

pub fn shade(x: i64, top: i64, bottom: i64) -> String {
    format!(r#"<rect class="shade" x="{}" y="{top}" width="22" height="{}" rx="6"/>"#, x - 11, bottom - top)
}

/// The place of each event, and the height of them all. A rollback reaches every process at once.
fn place(timeline: &Timeline) -> (Vec<(i64, i64)>, i64) {
    let mut points: Vec<(i64, i64)> = Vec::new();
    let mut bottom = 0;
    for (at, step, kind) in timeline.steps() {
        let is_direct =
            |before: usize| step.causes.contains(&before) && timeline.events[before].process != step.process;
        let depth = |at: usize| match timeline.kind(at) {
            Kind::Restore { .. } => LINE * (1 + i64::from(timeline.events[at].state.is_some())),
            _ => 0,
        };
        let y = match (kind, step.part_of) {
            (Kind::Restore { .. }, Some(rollback)) => points[rollback].1 + ROW,
            (_, Some(_)) => points[at - 1].1 + depth(at - 1) + ROW - SLOPE,
            (Kind::Receive { .. }, _) if at.checked_sub(1).is_some_and(is_direct) => bottom + SLOPE,
            _ => bottom + ROW,
        };
        points.push((lane(step.process), y));
        bottom = bottom.max(y + depth(at));
    }
    (points, bottom + ROW)
}

pub fn draw(timeline: &Timeline) -> Diagram {
    let (points, height) = place(timeline);
    let sketch = Sketch { timeline, points, width: lane(timeline.processes.len()) };
    let mut headings = Vec::new();
    let mut pieces = Vec::new();
    for (index, process) in timeline.processes.iter().enumerate() {
        let x = lane(index);
        let name = process.name.strip_suffix(&process.pid).filter(|name| !name.is_empty()).unwrap_or(&process.name);
        let mut detail = if name == process.pid { String::new() } else { process.pid.clone() };
        detail.extend(process.state.iter().map(|state| format!(" state {state}")));
        let room = 2 * MARGIN - 20;
        let svg = label("name", (x, 18), 0, &fit(name.trim_end(), room - 20))
            + &label("state", (x, 35), 0, &fit(&detail, room));
        headings.push(Piece { event: None, bounds: [x - MARGIN, 0, x + MARGIN, height], svg });
        let svg = format!(r#"<path class="lifeline" d="M{x} 0V{height}"/>"#);
        pieces.push(Piece { event: None, bounds: [x, 0, x, height], svg });
    }
    let mut swept = BTreeMap::new();
    for (at, _, kind) in timeline.steps() {
        let (Kind::Restore { since, .. }, (x, y)) = (kind, sketch.points[at]) else { continue };
        let (left, right) = swept.entry(y).or_insert((x, x));
        (*left, *right) = (x.min(*left), x.max(*right));
        if let Some(top) = since.map(|since| sketch.points[since as usize].1 - 11).filter(|top| *top < y) {
            pieces.push(Piece { event: None, bounds: [x, top, x, y], svg: shade(x, top, y + 6) });
        }
    }
    for (y, (left, right)) in swept {
        let svg = format!(r#"<path class="sweep" d="M{left} {y}H{right}"/>"#);
        pieces.push(Piece { event: None, bounds: [left, y, right, y], svg });
    }
    pieces.extend(timeline.steps().map(|(at, step, kind)| sketch.event(at, step, kind)));
    let width = pieces.iter().map(|piece| piece.bounds[2]).fold(sketch.width - LANE + MARGIN, i64::max);
    Diagram { width, height, points: sketch.points, headings, pieces }
}

struct Sketch<'a> {
    timeline: &'a Timeline,
    points: Vec<(i64, i64)>,
    width: i64,
}

/// What an event has besides its marker and its active checkpoints.
struct Detail {
    svg: String,
    /// The far end of it.
    reach: (i64, i64),
}

impl Sketch<'_> {
    fn event(&self, at: usize, step: &Step, kind: &Kind) -> Piece {
        let (x, y) = self.points[at];
        let Detail { svg, reach } = match *kind {
            Kind::Send { message } => self.send(at, message as usize),
            Kind::Receive { message, .. } => self.receive(at, message as usize),
            Kind::Spawn { child } => {
                let reach = (lane(child as usize), y + SLOPE);
                Detail { svg: arrow("signal", (x, y), reach) + &caption((x, y), reach.0, "spawn"), reach }
            }
            Kind::Observe { ended, .. } => {
                let reach = (lane(ended as usize), y - SLOPE);
                Detail { svg: arrow("signal", reach, (x, y)) + &caption((x, y - 2), reach.0, "sees it end"), reach }
            }
            _ => self.note(at, step, kind),
        };
        let side = if reach.0 < x { 1 } else { -1 };
        let rise = if matches!(kind, Kind::Restore { .. }) { -5 } else { 4 };
        let active = label("active", (x + 15 * side, y + rise), side, &set(&step.active, 3));
        let class = if self.timeline.is_undone(at) { "event undone" } else { "event" };
        let title = xml(&step.site.iter().fold(step.text.clone(), |text, site| text + "\n" + site));
        let mark = marker(kind, (x, y));
        Piece {
            event: Some(at),
            bounds: [x.min(reach.0) - MARGIN, y.min(reach.1) - ROW, reach.0.max(x + MARGIN), y.max(reach.1) + ROW],
            svg: format!(r#"<g class="{class}" data-event="{at}"><title>{title}</title>{svg}{mark}{active}</g>"#),
        }
    }

    fn note(&self, at: usize, step: &Step, kind: &Kind) -> Detail {
        let (x, y) = self.points[at];
        // The parts of a rollback are side by side, so each has to keep to its lane.
        let room = if step.part_of.is_some() { LANE - 28 } else { (self.width - x).clamp(LANE + 50, 2 * LANE) };
        let mut lines = vec![(tone(kind), fit(&step.text, room))];
        let mut baseline = y + 4;
        if matches!(kind, Kind::Restore { .. }) {
            lines.extend(step.state.iter().map(|state| ("state", fit(&format!("state {state}"), room))));
            baseline = y + LINE;
        }
        let width = lines.iter().map(|(_, text)| text.chars().count()).max().unwrap_or(0) as i64;
        let svg =
            lines.iter().zip(0..).map(|((tone, text), line)| label(tone, (x + 16, baseline + LINE * line), 1, text));
        Detail { svg: svg.collect(), reach: (x + 24 + CHARACTER * width, y) }
    }

    /// A message that is received gets its arrow from the receipt. The others stop short.
    fn send(&self, at: usize, message: usize) -> Detail {
        let (from, message) = (self.points[at], &self.timeline.messages[message]);
        let to = lane(message.to);
        let text = if message.held { format!("held: {}", message.text) } else { message.text.clone() };
        let mut svg = caption(from, to, &text);
        let reach = (if to == from.0 { to + LANE } else { to }, from.1 + SLOPE);
        if message.received.is_none() {
            let end = (reach.0 - if to == from.0 { LANE / 2 } else { 24 * (to - from.0).signum() }, reach.1);
            let stop = if message.status == Delivery::Withdrawn { "m-4 -4l8 8m0 -8l-8 8" } else { "m0 -6v12" };
            svg += &arrow("message", from, end);
            svg += &format!(r#"<g class="message"><path d="M{} {}{stop}"/></g>"#, end.0, end.1);
        }
        Detail { svg, reach }
    }

    fn receive(&self, at: usize, message: usize) -> Detail {
        let (to, message) = (self.points[at], &self.timeline.messages[message]);
        let again = if message.received == Some(at) { "" } else { "again: " };
        match message.sent.filter(|sent| *sent < at).map(|sent| self.points[sent]) {
            Some(from) if again.is_empty() => Detail { svg: arrow("message", from, to), reach: from },
            _ => {
                let from = (to.0 + LANE / 2, to.1);
                let stable = if message.from.is_none() { " (stable)" } else { "" };
                let text = format!("{again}{}{stable}", fit(&message.text, LANE - 90));
                Detail { svg: arrow("message", from, to) + &caption(to, from.0, &text), reach: (to.0 + LANE, to.1) }
            }
        }
    }
}

/// The text on an arrow, at its end `from`.
fn caption((x, y): (i64, i64), towards: i64, text: &str) -> String {
    let side = if towards < x { -1 } else { 1 };
    label("plain", (x + 16 * side, y - 5), side, &fit(text, ((towards - x).abs() - 28).clamp(LANE - 28, 2 * LANE)))
}
