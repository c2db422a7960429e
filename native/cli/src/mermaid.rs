//! The `mermaid` format. Its arrows take no time, so a message is drawn where it is received.

use crate::escape::{self, clip};
use crate::timeline::{Delivery, Timeline, set};
use rewind_history::Kind;

const MAX_LABEL: usize = 60;

pub fn render(timeline: &Timeline) -> String {
    let label = |text: &str| escape::mermaid(&clip(text, MAX_LABEL));
    let mut out = String::from("sequenceDiagram\n");
    for (index, process) in timeline.processes.iter().enumerate() {
        out += &format!("    participant p{index} as {}\n", label(&process.name));
    }
    if let Some(last) = timeline.processes.len().checked_sub(1) {
        for line in &timeline.summary {
            out += &format!("    Note over p0,p{last}: {}\n", escape::mermaid(line));
        }
    }
    let mut shaded = false;
    for (at, step, kind) in timeline.steps() {
        let (here, undone) = (step.process, timeline.is_undone(at));
        let note = || (format!("Note over p{here}"), step.text.clone());
        let (shape, text) = match *kind {
            Kind::Send { message } => match &timeline.messages[message as usize] {
                message if message.received.is_some() => continue,
                message => {
                    let head = if message.status == Delivery::Withdrawn { "--x" } else { "--)" };
                    let held = if message.held { "held: " } else { "" };
                    (format!("p{here}{head}p{}", message.to), format!("{held}{}", message.text))
                }
            },
            Kind::Receive { message, forced, .. } => {
                let message = &timeline.messages[message as usize];
                let text = format!("{}{}", message.text, if forced { " (forced checkpoint)" } else { "" });
                message.from.map_or_else(note, |from| (format!("p{from}->>p{here}"), text))
            }
            Kind::Spawn { child } => (format!("p{here}-->>p{child}"), "spawn".into()),
            _ => note(),
        };
        if std::mem::replace(&mut shaded, undone) != undone {
            out += if undone { "    rect rgba(220, 50, 47, 0.12)\n" } else { "    end\n" };
        }
        let (mark, active) = (if undone { "(undone) " } else { "" }, escape::mermaid(&set(&step.active, 4)));
        out += &format!("    {shape}: {mark}{} {active}\n", label(&text));
    }
    if shaded {
        out += "    end\n";
    }
    out
}
