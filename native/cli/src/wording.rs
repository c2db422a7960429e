//! The words that every format uses.

use crate::escape::clip;
use crate::timeline::{Checkpoint, Process, Status, Timeline, set, tau};
use rewind_history::{Event, History, Index, Kind, Outcome, Site};
use std::collections::HashMap;

/// How much of a message is quoted by an event that only refers to it.
const QUOTE: usize = 120;
/// How many of the first attempts, and how many of the last, the summary lists.
const ATTEMPTS: usize = 4;

pub fn site(site: &Site) -> String {
    let function = format!("{}:{}/{}", site.module, site.function, site.arity);
    if site.line == 0 { function } else { format!("{function}, line {}", site.line) }
}

/// A process without a name goes by the function of its first event, or else by its pid.
pub fn processes(history: &History) -> Vec<Process> {
    let mut processes: Vec<_> =
        history.processes.iter().map(|p| Process { pid: p.pid.clone(), name: p.name.clone(), state: None }).collect();
    for event in &history.events {
        let process = &mut processes[event.process as usize];
        if let Some(site) = event.site.map(|site| &history.sites[site as usize]).filter(|_| process.name.is_empty()) {
            process.name = format!("{}:{}", site.module, site.function);
        }
    }
    for event in history.events.iter().rev() {
        match &event.kind {
            Kind::Receive { state, .. } => processes[event.process as usize].state.clone_from(state),
            Kind::State { .. } => processes[event.process as usize].state = None,
            _ => {}
        }
    }
    let mut namesakes = HashMap::new();
    for process in &processes {
        *namesakes.entry(process.name.clone()).or_insert(0) += 1;
    }
    for process in &mut processes {
        if process.name.is_empty() {
            process.name.clone_from(&process.pid);
        } else if namesakes[&process.name] > 1 {
            process.name = format!("{} {}", process.name, process.pid);
        }
    }
    processes
}

/// The kind of an event and what it says, at the point where it happens.
pub fn event(timeline: &Timeline, event: &Event, delayed_by: &[usize]) -> (&'static str, String) {
    let name = |process: Index| timeline.name(process as usize);
    let message = |message: Index| &timeline.messages[message as usize];
    let quote = |index: Index| clip(&message(index).text, QUOTE);
    let point = |forced: bool| if forced { " (forced checkpoint)" } else { "" };
    match &event.kind {
        Kind::Check { checkpoint } => {
            let checkpoint = &timeline.checkpoints[*checkpoint as usize];
            let attempt = if checkpoint.attempt > 1 { format!(", attempt {}", checkpoint.attempt) } else { "".into() };
            ("check", format!("check {}{attempt}", labelled(checkpoint)))
        }
        Kind::Commit { checkpoint } if delayed_by.is_empty() => {
            ("commit", format!("commit {}", tau(*checkpoint as usize)))
        }
        Kind::Commit { checkpoint } => {
            ("commit", format!("commit {}, delayed by {}", tau(*checkpoint as usize), set(delayed_by, 4)))
        }
        Kind::Settle { checkpoint } => ("settle", format!("{} settles", tau(*checkpoint as usize))),
        Kind::Send { message: index } => {
            let (to, held) = (timeline.name(message(*index).to), if message(*index).held { " (held)" } else { "" });
            ("send", format!("to {to}: {}{held}", quote(*index)))
        }
        Kind::Receive { message: index, forced, .. } => {
            let from = message(*index).from.map_or("a stable sender", |from| timeline.name(from));
            ("receive", format!("from {from}: {}{}", quote(*index), point(*forced)))
        }
        Kind::Release { message } => ("release", format!("released: {}", quote(*message))),
        Kind::Spawn { child } => ("spawn", format!("spawn {}", name(*child))),
        Kind::State { text } => ("state", format!("state {text}")),
        Kind::Irreversible { text } if text == "irreversible" => ("irreversible", "irreversible action".into()),
        Kind::Irreversible { text } => ("irreversible", format!("irreversible: {text}")),
        Kind::End { reason } => ("end", format!("ends: {reason}")),
        Kind::Observe { ended, forced } => ("observe", format!("sees {} end{}", name(*ended), point(*forced))),
        Kind::Rollback { checkpoint, cause, reason } => {
            let why = [cause, reason].into_iter().filter(|part| !part.is_empty() && *part != "owner");
            ("rollback", why.fold(format!("rollback {}", tau(*checkpoint as usize)), |text, part| text + ": " + part))
        }
        Kind::Restore { since, outcome } => ("restore", restore(timeline, *since, *outcome)),
        Kind::Redeliver { message } => ("redeliver", format!("back in the mailbox: {}", quote(*message))),
        Kind::Other { name, text } if text.is_empty() => ("other", name.clone()),
        Kind::Other { name, text } => ("other", format!("{name}: {text}")),
    }
}

fn restore(timeline: &Timeline, since: Option<Index>, outcome: Outcome) -> String {
    match (outcome, since.map(|since| timeline.kind(since as usize))) {
        (Outcome::CarriesOn, _) => "undone; carries on".into(),
        (Outcome::Vanishes, _) => "undone; never spawned".into(),
        (Outcome::Lost, _) => "lost".into(),
        (Outcome::Resumes, Some(Kind::Receive { message, .. })) => {
            format!("back before {}", clip(&timeline.messages[*message as usize].text, QUOTE))
        }
        (Outcome::Resumes, Some(Kind::Check { checkpoint })) => format!("back to check {}", tau(*checkpoint as usize)),
        (Outcome::Resumes, None) => "back to its check".into(),
        (Outcome::Resumes, _) => "back to its restore point".into(),
    }
}

fn labelled(checkpoint: &Checkpoint) -> String {
    match checkpoint.label.as_str() {
        "" => checkpoint.name.clone(),
        label => format!("{} ({label})", checkpoint.name),
    }
}

pub fn summary(timeline: &Timeline) -> Vec<String> {
    let attempts: Vec<_> = timeline.checkpoints.iter().enumerate().filter(|(_, c)| c.recorded).collect();
    let mut lines = Vec::new();
    for (position, (index, checkpoint)) in attempts.iter().enumerate() {
        if position < ATTEMPTS || position + ATTEMPTS >= attempts.len() {
            let attempt = if attempts.len() > 1 { format!(", attempt {}", checkpoint.attempt) } else { "".into() };
            lines.push(format!("{}{attempt}: {}", labelled(checkpoint), outcome(timeline, *index)));
        } else if position == ATTEMPTS {
            lines.push(format!("… and {} more", attempts.len() - 2 * ATTEMPTS));
        }
    }
    if timeline.omitted > 0 {
        lines.push(format!("Incomplete: the recorder's limits left out {} events.", timeline.omitted));
    }
    lines
}

fn outcome(timeline: &Timeline, index: usize) -> String {
    let checkpoint = &timeline.checkpoints[index];
    let outcome = match (checkpoint.undone_by, checkpoint.status) {
        (Some(rollback), _) => match rolled_back(timeline, rollback) {
            (culprit, how) if culprit == index => how,
            _ => format!("undone because {}", blame(timeline, rollback)),
        },
        (None, Status::Settled) => "committed and settled".into(),
        (None, Status::Open) => "still open".into(),
        (None, _) => "committed, and not settled yet".into(),
    };
    let resumed = checkpoint.resumed_by.map(|by| format!("partly undone because {}; then ", blame(timeline, by)));
    let outcome = resumed.unwrap_or_default() + &outcome;
    checkpoint
        .rerun_by
        .into_iter()
        .fold(outcome, |outcome, by| format!("{outcome}; run again because {}", blame(timeline, by)))
}

fn blame(timeline: &Timeline, rollback: usize) -> String {
    let (culprit, how) = rolled_back(timeline, rollback);
    let culprit = &timeline.checkpoints[culprit];
    format!("{} of {} was {how}", labelled(culprit), timeline.name(culprit.owner))
}

/// The checkpoint of a rollback event, and how it came to that.
fn rolled_back(timeline: &Timeline, rollback: usize) -> (usize, String) {
    let Kind::Rollback { checkpoint, cause, reason } = timeline.kind(rollback) else { return Default::default() };
    let how = match cause.as_str() {
        "owner" => "by its owner",
        "dependency" => "since what it saw was undone",
        "deadlock" => "to end a deadlock",
        "timeout" => "at its timeout",
        "max_events" => "for exceeding max_events",
        "lost" => "since a process was lost",
        "nodedown" => "since a node went down",
        other => &format!("for {other}"),
    };
    let detail = if reason.is_empty() { String::new() } else { format!(" ({reason})") };
    (*checkpoint as usize, format!("rolled back {how}{detail}"))
}
