//! The stand-in for a managed process. It keeps its own restore points and mail, and learns what
//! to do with them from the engine alone.

mod news;
mod step;

pub use step::Outcome;

use crate::world::{Fate, Letter, StepId, Term, World, engine_pid};
use rewind_core::{Error, Hook, Point, PostId, Process};
use rewind_model::{Pid, State, Tag, Tau};
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Clone, Copy, Debug)]
pub enum Deed {
    Local,
    /// The first step of a process that this step of another spawned.
    Start(StepId),
    Send(Pid, Tag),
    Receive(Letter, Option<PostId>),
    Check(Tau),
    Commit(Tau),
    CarriedOn,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub id: StepId,
    pub deed: Deed,
    /// There is a restore point just before it.
    pub restorable: bool,
}

#[derive(Clone, Copy)]
struct Snapshot {
    /// `None` once the actor has left the frames that it needs.
    state: Option<State>,
    journal: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Alive,
    /// Its spawn was undone.
    Vanished,
    Killed,
}

pub struct Actor {
    pub(crate) pid: Pid,
    pub(crate) state: State,
    pub(crate) life: Life,
    /// The step that spawned it.
    pub(crate) parent: Option<StepId>,
    /// The steps that it believes to stand, and those that it has taken back.
    pub(crate) journal: Vec<Entry>,
    pub(crate) undone: Vec<StepId>,
    /// The posts that it has been shown.
    pub(crate) view: BTreeMap<PostId, Letter>,
    /// Stable messages whose receipt was undone.
    pub(crate) returned: Vec<Letter>,
    pub(crate) handle: Arc<Process<Term>>,
    snapshots: BTreeMap<Point, Snapshot>,
}

impl Actor {
    pub fn roots(world: &World) -> Vec<Actor> {
        world.program.initial().map(|(pid, state)| Actor::new(world, pid, state)).collect()
    }

    fn new(world: &World, pid: Pid, state: State) -> Actor {
        Actor {
            pid,
            state,
            life: Life::Alive,
            parent: None,
            journal: Vec::new(),
            undone: Vec::new(),
            view: BTreeMap::new(),
            returned: Vec::new(),
            handle: world.engine.process(engine_pid(pid)),
            snapshots: BTreeMap::new(),
        }
    }

    pub fn is_alive(&self) -> bool {
        self.life == Life::Alive
    }

    pub fn kill(&mut self, world: &World) {
        self.die(world, Life::Killed);
    }

    fn die(&mut self, world: &World, how: Life) {
        self.life = how;
        world.shared().dead.insert(self.pid);
        world.ops().gone(self.handle.pid);
    }

    /// The messages that it could receive, each with its post if it is speculative.
    pub(crate) fn waiting(&self, world: &World) -> Vec<(Letter, Option<PostId>)> {
        let shared = world.shared();
        let stable = self.returned.iter().chain(shared.mailboxes.get(&self.pid).into_iter().flatten());
        let posts = self.view.iter().map(|(id, letter)| (*letter, Some(*id)));
        let mut waiting: Vec<_> = stable.map(|letter| (*letter, None)).chain(posts).collect();
        waiting.sort_by_key(|(letter, _)| letter.tag);
        waiting
    }

    /// Writes down a step that the engine has accepted, with the restore point that it gave.
    fn record(&mut self, world: &World, deed: Deed, point: Option<Point>) -> StepId {
        if let Some(point) = point {
            let snapshot = Snapshot { state: Some(self.state), journal: self.journal.len() };
            self.snapshots.entry(point).or_insert(snapshot);
        }
        let id = {
            let fates = &mut world.shared().fates;
            fates.push(Fate::Speculative);
            fates.len() - 1
        };
        self.journal.push(Entry { id, deed, restorable: point.is_some() });
        let hook = |when, fate| world.ops().hook(&self.handle, when, Term::Hook(self.pid, id, fate));
        // Another thread may decide the step's fate before the hook for that fate is in place.
        match hook(Hook::Commit, Fate::Stable).map(|()| hook(Hook::Rollback, Fate::Undone)) {
            Err(Error::Stable) => world.shared().fates[id] = Fate::Stable,
            Err(_) | Ok(Err(Error::Rewound)) => world.shared().fates[id] = Fate::Undone,
            Ok(_) => {}
        }
        id
    }
}
