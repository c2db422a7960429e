//! The `svg` format: the summary, the diagram and a legend.

use crate::diagram::{CHARACTER, HEADER, Piece, STYLE, arrow, draw, label, marker, shade};
use crate::timeline::Timeline;
use rewind_history::Kind;

const LINE: i64 = 17;
pub const LEGEND: (i64, i64) = (720, 30);

pub fn render(timeline: &Timeline) -> String {
    let diagram = draw(timeline);
    let width = diagram.width.max(LEGEND.0);
    let mut summary = String::new();
    let mut top = 8;
    for line in timeline.summary.iter().flat_map(|line| wrap(line, ((width - 32) / CHARACTER) as usize)) {
        top += LINE;
        summary += &label("summary", (16, top), 1, &line);
    }
    let layer = |y: i64, svg: &str| format!("<g transform=\"translate(0 {y})\">\n{svg}</g>\n");
    let lines = |pieces: &[Piece]| pieces.iter().fold(String::new(), |all, piece| all + &piece.svg + "\n");
    let bottom = top + LINE + HEADER + diagram.height;
    let height = bottom + LEGEND.1 + 8;
    [
        &format!(r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}">"#),
        "\n<style>\n",
        STYLE,
        "</style>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n",
        &layer(0, &summary),
        &layer(top + LINE, &lines(&diagram.headings)),
        &layer(top + LINE + HEADER, &lines(&diagram.pieces)),
        &layer(bottom + 4, &legend()),
        "</svg>\n",
    ]
    .concat()
}

pub fn legend() -> String {
    let y = LEGEND.1 / 2;
    let text = |x, text| label("state", (x, y + 4), 1, text);
    [
        marker(&Kind::Check { checkpoint: 0 }, (24, y)),
        text(38, "checkpoint"),
        marker(&Kind::Observe { ended: 0, forced: true }, (140, y)),
        text(154, "forced checkpoint"),
        label("active", (296, y + 4), 1, "{τ1}"),
        text(331, "active checkpoints"),
        shade(492, y - 10, y + 10),
        format!(r#"<g class="undone">{}</g>"#, arrow("message", (492, y), (550, y))),
        text(552, "undone"),
    ]
    .concat()
}

fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines = vec![String::new()];
    for word in text.split_inclusive([' ', ',']) {
        match lines.last_mut() {
            Some(line) if line.chars().count() + word.chars().count() <= width => *line += word,
            _ => lines.push(format!("  {word}")),
        }
    }
    lines
}
