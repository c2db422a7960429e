//! Draws a recorded history. [`timeline`] works out what its events mean, and each format shows that.

#![forbid(unsafe_code)]

mod diagram;
mod escape;
mod mermaid;
mod page;
mod replay;
mod svg;
mod text;
mod timeline;
mod wording;

use rewind_history::History;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One line per event
    Text,
    /// A sequence diagram for Markdown
    Mermaid,
    /// A diagram with a lifeline per process
    Svg,
    /// One page that steps forwards and backwards
    Html,
    /// Every event, with its causes and its fate
    Json,
}

/// `history` must be valid, as one that `rewind_history` has read is.
pub fn render(history: History, format: Format) -> String {
    let timeline = replay::replay(escape::printable_history(history));
    match format {
        Format::Text => text::render(&timeline),
        Format::Mermaid => mermaid::render(&timeline),
        Format::Svg => svg::render(&timeline),
        Format::Html => page::render(&timeline),
        Format::Json => escape::json(&timeline) + "\n",
    }
}
