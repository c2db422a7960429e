mod command;
mod formats;
mod fuzz;
mod page;

use rewind_history::{History, Kind};
use rewind_view::Format;
use std::fs;
use std::path::{Path, PathBuf};

const FORMATS: [Format; 5] = [Format::Text, Format::Mermaid, Format::Svg, Format::Html, Format::Json];
const FIXTURES: [&str; 3] = ["every_kind", "example2", "rerun"];

/// Text that means something to one of the formats.
const MARKUP: &str = "</script></title><b id=\"x\">&lt;]]><!--;%%{#59;`\n\u{1b}[2J\u{202e}";

fn fixture_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../history/tests/fixtures/{name}.rewind"))
}

fn fixture(name: &str) -> History {
    rewind_history::read(&fixture_path(name)).unwrap()
}

fn scratch(name: &str) -> PathBuf {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let _ = fs::remove_dir_all(&directory);
    fs::create_dir_all(&directory).unwrap();
    directory
}

/// A history with every kind of event, in which every text is this one.
fn all_saying(text: &str) -> History {
    let mut history = fixture("every_kind");
    let mut texts: Vec<&mut String> = Vec::new();
    texts.extend(history.processes.iter_mut().flat_map(|process| [&mut process.pid, &mut process.name]));
    texts.extend(history.sites.iter_mut().flat_map(|site| [&mut site.module, &mut site.function]));
    texts.extend(history.checkpoints.iter_mut().map(|checkpoint| &mut checkpoint.label));
    texts.extend(history.messages.iter_mut().map(|message| &mut message.text));
    for event in &mut history.events {
        match &mut event.kind {
            Kind::Other { name: a, text: b } | Kind::Rollback { cause: a, reason: b, .. } => texts.extend([a, b]),
            Kind::State { text } | Kind::Irreversible { text } | Kind::End { reason: text } => texts.push(text),
            Kind::Receive { state, .. } => texts.extend(state),
            _ => {}
        }
    }
    texts.into_iter().for_each(|field| *field = text.into());
    history
}
