//! Keeping the text of a history from being taken for markup, script or terminal commands.

use rewind_history::{History, Kind};
use serde::Serialize;

/// More than the recorder writes. Names are repeated at every step, so their length multiplies.
const MAX_TEXT: usize = 512;
const MAX_NAME: usize = 80;

/// At most `limit` characters.
pub fn clip(text: &str, limit: usize) -> String {
    if text.chars().nth(limit).is_none() {
        return text.to_owned();
    }
    text.chars().take(limit.saturating_sub(1)).chain(['…']).collect()
}

/// Spells out the characters that control a terminal, reorder text, or are not allowed in XML.
fn printable(text: &mut String, limit: usize) {
    let mut safe = String::new();
    for c in text.chars().take(limit + 1) {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}') {
            safe += &format!("\\x{{{:X}}}", c as u32);
        } else {
            safe.push(c);
        }
    }
    *text = clip(&safe, limit);
}

pub fn printable_history(mut history: History) -> History {
    let names = (history.processes.iter_mut().flat_map(|process| [&mut process.pid, &mut process.name]))
        .chain(history.sites.iter_mut().flat_map(|site| [&mut site.module, &mut site.function]))
        .chain(history.checkpoints.iter_mut().map(|checkpoint| &mut checkpoint.label));
    names.for_each(|name| printable(name, MAX_NAME));
    let in_events = history.events.iter_mut().flat_map(|event| match &mut event.kind {
        Kind::Other { name: first, text: second } | Kind::Rollback { cause: first, reason: second, .. } => {
            [Some(first), Some(second)]
        }
        Kind::State { text } | Kind::Irreversible { text } | Kind::End { reason: text } => [Some(text), None],
        Kind::Receive { state, .. } => [state.as_mut(), None],
        _ => [None, None],
    });
    let in_messages = history.messages.iter_mut().map(|message| &mut message.text);
    in_events.flatten().chain(in_messages).for_each(|text| printable(text, MAX_TEXT));
    history
}

/// For the content of an element, not for an attribute.
pub fn xml(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Mermaid has no quoting, only character codes, and gives a meaning to most punctuation.
pub fn mermaid(text: &str) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || " ,.()τ…".contains(c);
    text.chars().map(|c| if plain(c) { c.to_string() } else { format!("#{};", c as u32) }).collect()
}

pub fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("these types have no maps and no fallible serializers")
}

/// JSON that cannot end the `script` element that it is in.
pub fn script(value: &impl Serialize) -> String {
    json(value).replace('<', "\\u003c")
}
