//! Runs through a history once, to find the causes, the active checkpoints and the outcome of each event.

use crate::timeline::{Checkpoint, Delivery, MAX_ACTIVE, Message, Status, Step, Timeline, tau};
use crate::wording;
use rewind_history::{History, Kind, Outcome};

#[derive(Clone, Default)]
struct Track {
    /// Its events that have not been undone.
    standing: Vec<usize>,
    /// Those of them that show its state.
    states: Vec<usize>,
    is_behaviour: bool,
    spawn: Option<usize>,
    /// What it still depends on of the steps that it has rolled back and carried on from.
    legacy: Vec<usize>,
}

struct Replay {
    timeline: Timeline,
    tracks: Vec<Track>,
    /// The event that opened each checkpoint.
    checks: Vec<Option<usize>>,
    /// The latest rollback, and the latest attempt of the recorded checkpoint.
    rollback: usize,
    attempt: Option<usize>,
}

pub fn replay(history: History) -> Timeline {
    let checkpoints = history.checkpoints.iter().enumerate().map(|(index, checkpoint)| Checkpoint {
        name: tau(index),
        owner: checkpoint.owner as usize,
        label: checkpoint.label.clone(),
        attempt: checkpoint.attempt,
        recorded: checkpoint.recorded,
        status: Status::Open,
        undone_by: None,
        rerun_by: None,
        resumed_by: None,
    });
    let messages = history.messages.iter().map(|message| Message {
        from: message.from.map(|from| from as usize),
        to: message.to as usize,
        text: message.text.clone(),
        held: message.held,
        status: Delivery::Pending,
        sent: None,
        received: None,
    });
    let mut replay = Replay {
        tracks: vec![Track::default(); history.processes.len()],
        checks: vec![None; history.checkpoints.len()],
        rollback: 0,
        attempt: None,
        timeline: Timeline {
            summary: Vec::new(),
            omitted: history.omitted,
            processes: wording::processes(&history),
            checkpoints: checkpoints.collect(),
            messages: messages.collect(),
            events: Vec::new(),
            history,
        },
    };
    for at in 0..replay.timeline.history.events.len() {
        let step = replay.step(at);
        replay.timeline.events.push(step);
    }
    replay.timeline.summary = wording::summary(&replay.timeline);
    replay.timeline
}

impl Replay {
    fn step(&mut self, at: usize) -> Step {
        let event = self.timeline.history.events[at].clone();
        let process = event.process as usize;
        let mut step = Step { process, ..Step::default() };
        step.site = event.site.map(|site| wording::site(&self.timeline.history.sites[site as usize]));
        step.causes.extend(self.last(process));
        let mut delayed_by = Vec::new();
        match event.kind {
            Kind::Check { checkpoint } => {
                let checkpoint = checkpoint as usize;
                self.checks[checkpoint] = Some(at);
                self.set_status(&mut step, checkpoint, Status::Open);
                step.active.push(checkpoint);
                if self.timeline.checkpoints[checkpoint].recorded {
                    self.attempt = Some(checkpoint);
                }
            }
            Kind::Commit { checkpoint } => delayed_by = self.commit(&mut step, at, checkpoint as usize),
            Kind::Settle { checkpoint } => self.set_status(&mut step, checkpoint as usize, Status::Settled),
            Kind::Send { message } => {
                self.timeline.messages[message as usize].sent = Some(at);
                self.deliver(&mut step, message as usize, Delivery::Pending);
            }
            Kind::Receive { message, ref state, .. } => {
                let known = &mut self.timeline.messages[message as usize];
                known.received.get_or_insert(at);
                step.causes.extend(known.sent);
                step.state.clone_from(state);
                self.deliver(&mut step, message as usize, Delivery::Received);
            }
            Kind::Release { message } => {
                step.causes = self.timeline.messages[message as usize].sent.into_iter().collect();
                self.deliver(&mut step, message as usize, Delivery::Released);
            }
            Kind::Spawn { child } => self.tracks[child as usize].spawn = Some(at),
            Kind::State { ref text } => step.state = Some(text.clone()),
            Kind::Observe { ended, .. } => step.causes.extend(self.last(ended as usize)),
            Kind::Rollback { .. } => self.rollback = at,
            Kind::Restore { since, outcome } => {
                self.restore(&mut step, since.map_or(at, |since| since as usize), outcome)
            }
            Kind::Redeliver { message } => {
                step.part_of = Some(self.rollback);
                self.deliver(&mut step, message as usize, Delivery::Redelivered);
            }
            Kind::Other { .. } | Kind::Irreversible { .. } | Kind::End { .. } => {}
        }
        step.active = self.active(&step);
        if let Some(rollback) = step.part_of {
            step.causes = vec![rollback];
        } else if !matches!(event.kind, Kind::Rollback { .. } | Kind::Settle { .. } | Kind::Release { .. }) {
            self.tracks[process].standing.push(at);
            self.tracks[process].is_behaviour |= step.state.is_some();
            self.tracks[process].states.extend(step.state.is_some().then_some(at));
        }
        (step.kind, step.text) = wording::event(&self.timeline, &event, &delayed_by);
        step
    }

    /// The event that the next one of the process follows from.
    fn last(&self, process: usize) -> Option<usize> {
        let track = &self.tracks[process];
        track.standing.last().copied().or(track.spawn)
    }

    fn is_active(&self, checkpoint: usize) -> bool {
        matches!(self.timeline.checkpoints[checkpoint].status, Status::Open | Status::Delayed)
    }

    fn active(&self, step: &Step) -> Vec<usize> {
        let inherited = step.causes.iter().flat_map(|cause| &self.timeline.events[*cause].active);
        let all = inherited.chain(&step.active).chain(&self.tracks[step.process].legacy);
        let mut active: Vec<_> = all.copied().filter(|checkpoint| self.is_active(*checkpoint)).collect();
        active.sort_unstable();
        active.dedup();
        active.truncate(MAX_ACTIVE);
        active
    }

    fn set_status(&mut self, step: &mut Step, checkpoint: usize, status: Status) {
        self.timeline.checkpoints[checkpoint].status = status;
        step.statuses.push((checkpoint, status));
    }

    fn deliver(&mut self, step: &mut Step, message: usize, status: Delivery) {
        self.timeline.messages[message].status = status;
        let pending = matches!(status, Delivery::Pending | Delivery::Redelivered);
        if pending { &mut step.adds } else { &mut step.removes }.push(message);
    }

    /// Gives the checkpoints that could undo the commit and not the check.
    fn commit(&mut self, step: &mut Step, at: usize, checkpoint: usize) -> Vec<usize> {
        let at_check = self.checks[checkpoint].map_or(&[][..], |check| &self.timeline.events[check].active);
        let mut others = self.active(step);
        others.retain(|other| *other != checkpoint && !at_check.contains(other));
        // Commits that only delay each other settle together, straight away.
        let mut next =
            self.timeline.history.events[at + 1..].iter().take(MAX_ACTIVE).map_while(|event| match event.kind {
                Kind::Settle { checkpoint } => Some(checkpoint as usize),
                _ => None,
            });
        if next.any(|settled| settled == checkpoint) {
            others.clear();
        }
        self.set_status(step, checkpoint, if others.is_empty() { Status::Committed } else { Status::Delayed });
        others
    }

    fn restore(&mut self, step: &mut Step, since: usize, outcome: Outcome) {
        let process = step.process;
        step.part_of = Some(self.rollback);
        self.tracks[process].legacy = if outcome == Outcome::CarriesOn { self.active(step) } else { Vec::new() };
        let check = self.attempt.and_then(|attempt| self.checks[attempt]);
        if let Some(attempt) = self.attempt.map(|attempt| &mut self.timeline.checkpoints[attempt])
            && (attempt.owner, outcome) == (process, Outcome::Resumes)
        {
            if attempt.status == Status::RolledBack {
                attempt.rerun_by = Some(self.rollback);
            } else if check.is_some_and(|check| check < since) {
                attempt.resumed_by = Some(self.rollback);
            }
        }
        while let Some(event) = self.tracks[process].standing.pop_if(|event| *event >= since) {
            self.undo(step, event);
        }
        step.causes = self.last(process).into_iter().collect();
        let is_behaviour = self.tracks[process].is_behaviour;
        let (events, states) = (&self.timeline.events, &mut self.tracks[process].states);
        let kept = states.partition_point(|event| *event < since);
        let first = states.drain(kept..).min();
        if is_behaviour {
            // A receipt shows the state before it.
            let shown = first.filter(|first| *first == since && events[*first].kind == "receive");
            let state = shown.or(states.last().copied()).and_then(|event| events[event].state.clone());
            step.state = state.or(Some("(not recorded)".into()));
        }
    }

    fn undo(&mut self, step: &mut Step, event: usize) {
        self.timeline.events[event].undone_by = Some(self.rollback);
        match *self.timeline.kind(event) {
            Kind::Check { checkpoint } => {
                self.timeline.checkpoints[checkpoint as usize].undone_by = Some(self.rollback);
                self.set_status(step, checkpoint as usize, Status::RolledBack);
            }
            Kind::Commit { checkpoint } => self.set_status(step, checkpoint as usize, Status::Open),
            Kind::Send { message } if self.timeline.messages[message as usize].status != Delivery::Released => {
                self.deliver(step, message as usize, Delivery::Withdrawn);
            }
            _ => {}
        }
    }
}
