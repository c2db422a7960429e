//! A process that runs a script on an engine, doing what the Erlang runtime would.
//!
//! After a rollback that does not resume it, or is an error, it skips the `check` and runs the same operations
//! without a checkpoint. That keeps what it has done a run of the same script.

use crate::net::{NOTHING, Net, Term};
use fastrand::Rng;
use rewind_core::cluster::{Exported, Kind};
use rewind_core::*;
use rewind_model::local::{Action, matchrec};
use rewind_model::{self as model, Program, State, Tau};
use std::collections::BTreeMap;
use std::sync::Arc;

pub fn engine_pid(pid: model::Pid) -> Pid {
    Pid(u64::from(pid.0) + 1)
}

#[derive(Clone, Copy, Debug)]
pub enum Deed {
    Seq,
    /// A check, commit or rollback, which the standard semantics does not see.
    Operator,
    Send(Term),
    Receive(Term, Option<PostId>),
    Spawn(model::Pid),
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub time: u32,
    before: State,
    pub deed: Deed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Unborn,
    Running,
    /// Its spawn is undone.
    Vanished,
    Dead,
}

pub struct Actor {
    pub node: usize,
    pub life: Life,
    pub state: State,
    /// The steps that stand.
    pub log: Vec<Entry>,
    /// Stable messages whose receipt was undone.
    pub stash: Vec<Term>,
    pub process: Arc<Process<Term>>,
    /// Each with the length of the log before it.
    pub points: BTreeMap<Point, usize>,
    view: BTreeMap<PostId, Term>,
    speculative: bool,
}

/// What the processes share.
pub struct Stage<'a> {
    pub program: &'a Program,
    pub net: Net,
    pub rng: Rng,
    pub clock: u32,
    pub rollbacks_left: u32,
    pub checkpoints: Vec<Arc<Checkpoint<Term>>>,
    pub homes: BTreeMap<model::Pid, usize>,
    pub born: Vec<(model::Pid, Actor)>,
    /// One in this many places is not resumable, if any is.
    pub joins: Option<u8>,
}

impl Actor {
    pub fn new(net: &Net, pid: model::Pid, node: usize, state: State, life: Life) -> Self {
        let process = net.nodes[node].engine.process(engine_pid(pid));
        process.set_role(Role::Receiver);
        let (log, stash, points, view) = Default::default();
        Actor { node, life, state, log, stash, process, points, view, speculative: false }
    }

    /// Takes a step, and says whether there was one to take. A receive times out if it is `impatient`.
    pub fn turn(&mut self, stage: &mut Stage<'_>, impatient: bool) -> bool {
        self.process.unpark();
        let rewound = self.sync(&stage.net);
        if self.life != Life::Running || self.process.is_relaying() || self.process.is_running_hooks() {
            return rewound;
        }
        let Some((action, next)) = stage.program.step(&self.state) else { return rewound };
        stage.clock += 1;
        let is_operator = stage.program.erase(&self.state).pc != self.state.pc;
        let step = match action {
            Action::Seq => Some((if is_operator { Deed::Operator } else { Deed::Seq }, next)),
            Action::Send(to, value) => {
                let message = Term { tag: stage.clock, from: self.process.pid, to: engine_pid(to), value: Some(value) };
                let home = stage.homes.get(&to).copied().unwrap_or(self.node);
                let kind = if stage.rng.bool() { Kind::Ask } else { Kind::Tell };
                self.send(&mut stage.net, home, kind, message).then_some((Deed::Send(message), next))
            }
            Action::Rec(pattern) => self.receive(stage, pattern, next).or(impatient.then_some((Deed::Seq, next))),
            Action::Spawn(script) => self.spawn(stage, script, next),
            Action::Check(variable) => {
                let node = &stage.net.nodes[self.node];
                let checkpoint = node.engine.checkpoint(&self.process, Options::default());
                let point = node.ops().check(&checkpoint, NOTHING).expect("it has just synced");
                self.points.insert(point, self.log.len());
                stage.checkpoints.push(checkpoint);
                Some((Deed::Operator, next.bind_checkpoint(variable, Tau(stage.checkpoints.len() as u32 - 1))))
            }
            Action::Commit(tau) | Action::Restart(tau) | Action::Rollback(tau) => {
                let mode = match action {
                    Action::Restart(_) => Some(Mode::Resume),
                    Action::Rollback(_) => Some([Mode::CarryOn, Mode::Report, Mode::Abandon][stage.rng.usize(..3)]),
                    _ => None,
                };
                let (ops, checkpoint) = (stage.net.nodes[self.node].ops(), &stage.checkpoints[tau.0 as usize]);
                let result = match mode.filter(|_| stage.rollbacks_left > 0) {
                    Some(mode) => {
                        stage.rollbacks_left -= 1;
                        ops.rollback(&self.process, checkpoint, mode)
                    }
                    None => ops.commit(&self.process, checkpoint).map(drop),
                };
                assert!(matches!(result, Ok(()) | Err(Error::Closed | Error::Rewound)), "{result:?}");
                Some((Deed::Operator, next))
            }
        };
        stage.net.do_jobs(self.node);
        let Some((deed, next)) = step else { return rewound };
        self.log.push(Entry { time: stage.clock, before: self.state, deed });
        self.state = next;
        true
    }

    fn sync(&mut self, net: &Net) -> bool {
        let node = &net.nodes[self.node];
        let news = node.ops().sync(&self.process, |term| *term).expect("the thread may block");
        self.speculative = news.floor.is_some();
        if let Some(rewind) = &news.rewind {
            self.undo(rewind);
            node.ops().restored(&self.process, false).expect("the thread may block");
            if rewind.vanish {
                self.life = Life::Vanished;
                node.dead.borrow_mut().insert(self.process.pid);
                node.ops().gone(self.process.pid);
            }
        }
        if let Some(remaining) = news.remaining {
            self.view.retain(|id, _| remaining.contains(id));
        }
        self.view.extend(news.fresh.iter().map(|item| (item.id, item.body)));
        news.rewind.is_some()
    }

    fn undo(&mut self, rewind: &Rewind) {
        let length = *self.points.get(&rewind.point).expect("it goes back to one of its restore points");
        self.points.retain(|point, _| *point < rewind.point || *point == rewind.point && rewind.keeps_point);
        for entry in self.log.split_off(length).into_iter().rev() {
            self.state = entry.before;
            match entry.deed {
                Deed::Receive(message, Some(id)) if rewind.receipts.contains(&Receipt::Speculative(id)) => {
                    self.view.insert(id, message);
                }
                Deed::Receive(_, Some(id)) if !rewind.receipts.contains(&Receipt::Stable(id)) => {}
                Deed::Receive(message, _) => self.stash.insert(0, message),
                _ => {}
            }
        }
        if (rewind.resume != Some(rewind.point) || rewind.failure.is_some()) && !rewind.vanish {
            self.log.push(Entry { time: 0, before: self.state, deed: Deed::Operator });
            self.state.pc += 1;
        }
    }

    /// False if it has to wait for a session.
    fn send(&self, net: &mut Net, home: usize, kind: Kind, message: Term) -> bool {
        let ops = net.nodes[self.node].ops();
        if !self.speculative {
            net.send_bare(self.node, home, message);
        } else if home == self.node {
            let intent = if kind == Kind::Ask { Intent::Ask } else { Intent::Tell };
            ops.post(&self.process, message.to, Route::Direct, intent, message).expect("it has just synced");
        } else if ops.cluster().export(&self.process, &home.to_string(), kind, false, message)
            == Ok(Exported::NoSession)
        {
            return !net.dial(self.node, home);
        }
        true
    }

    fn spawn(&mut self, stage: &mut Stage<'_>, script: usize, next: State) -> Option<(Deed, State)> {
        let (pid, home) = (model::Pid(100 + stage.clock), script % stage.net.nodes.len());
        let (next, start) = next.bind_child(script, pid);
        let mut child = Actor::new(&stage.net, pid, home, start, Life::Running);
        let go = Term { to: child.process.pid, ..NOTHING };
        if stage.net.nodes[home].crashed {
            child.life = Life::Dead;
        } else if self.speculative && home == self.node {
            let point = stage.net.nodes[home].ops().spawned(&self.process, go.to).expect("it has just synced");
            child.points.extend(point.map(|point| (point, 0)));
        } else if self.speculative {
            child.life = Life::Unborn;
            self.send(&mut stage.net, home, Kind::Spawn, go).then_some(())?;
        }
        stage.homes.insert(pid, home);
        stage.born.push((pid, child));
        Some((Deed::Spawn(pid), next))
    }

    fn receive(&mut self, stage: &mut Stage<'_>, pattern: Option<u8>, next: State) -> Option<(Deed, State)> {
        let node = &stage.net.nodes[self.node];
        let matches = |message: &Term| message.value.is_some_and(|value| matchrec(pattern, &value));
        let extract = |messages: &mut Vec<Term>| Some(messages.remove(messages.iter().position(matches)?));
        let bare =
            extract(&mut self.stash).or_else(|| extract(node.mailboxes.borrow_mut().get_mut(&self.process.pid)?));
        if let Some(message) = bare {
            assert_eq!(node.ops().receive_bare(&self.process).is_ok(), self.speculative);
            return Some((Deed::Receive(message, None), next.bind_message(&message.value?)));
        }
        let mut why = Blocked::Receive;
        if let Some((&id, &message)) = self.view.iter().find(|(_, message)| matches(message)) {
            let joins = stage.joins.is_some_and(|odds| stage.rng.u8(..odds) == 0);
            let place = if joins { Place::NotResumable } else { Place::Resumable };
            match node.ops().take(&self.process, id, place).expect("it has just synced") {
                Taken::Done(point) => {
                    self.view.remove(&id);
                    self.points.extend(point.map(|point| (point, self.log.len())));
                    return Some((Deed::Receive(message, Some(id)), next.bind_message(&message.value?)));
                }
                Taken::Wait(seg) => why = Blocked::Stable(seg),
                _ => return None,
            }
        }
        node.ops().block(&self.process, why).expect("it has just synced");
        self.process.park();
        None
    }
}
