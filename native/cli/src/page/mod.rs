//! The `html` format: one file with the timeline, the diagram's pieces and the script that steps.

use crate::diagram::{STYLE, draw};
use crate::escape::script;
use crate::svg::{LEGEND, legend};
use crate::timeline::Timeline;

pub fn render(timeline: &Timeline) -> String {
    format!(
        include_str!("page.html"),
        diagram_style = STYLE,
        page_style = include_str!("page.css"),
        legend = legend(),
        legend_width = LEGEND.0,
        legend_height = LEGEND.1,
        timeline = script(timeline),
        diagram = script(&draw(timeline)),
        script = include_str!("page.js"),
    )
}
