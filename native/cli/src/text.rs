//! The `text` format: one line per event.

use crate::escape::clip;
use crate::timeline::{Timeline, set};

const MAX_NAME: usize = 32;

pub fn render(timeline: &Timeline) -> String {
    let width = |text: &str| text.chars().count();
    let sets: Vec<_> = timeline.events.iter().map(|step| set(&step.active, 4)).collect();
    let numbers = width(&timeline.events.len().to_string());
    let names = timeline.processes.iter().map(|process| width(&process.name).min(MAX_NAME)).max().unwrap_or(0);
    let actives = sets.iter().map(|set| width(set)).max().unwrap_or(0);

    let mut out = timeline.summary.iter().fold(String::new(), |out, line| out + line + "\n") + "\n";
    for (at, step, _) in timeline.steps() {
        let (number, name, active) = (at + 1, clip(timeline.name(step.process), MAX_NAME), &sets[at]);
        let mark = if timeline.is_undone(at) { 'x' } else { ' ' };
        out += &format!("{number:>numbers$} {mark} {name:names$}  {active:actives$}  {}", step.text);
        if let Some(state) = step.state.as_ref().filter(|_| step.part_of.is_some()) {
            out += &format!(", state {state}");
        }
        if let Some(site) = &step.site {
            out += &format!("  [{site}]");
        }
        out.push('\n');
    }
    if timeline.events.iter().any(|step| step.undone_by.is_some()) {
        out += "\nx marks what was undone.\n";
    }
    out
}
