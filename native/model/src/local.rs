//! The local semantics: straight-line scripts, just rich enough to reach every system rule.

/// The most scripts in a program.
pub const SCRIPTS: usize = 6;
/// The number of variables in which a process can hold a checkpoint.
pub const VARIABLES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pid(pub u32);

impl Pid {
    /// An address with no process behind it: messages to it float for ever.
    pub const OUTSIDER: Pid = Pid(u32::MAX);
}

/// The paper's ℓ. Tags grow in the order of sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u32);

/// The paper's τ. Identifiers grow in the order of checking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tau(pub u32);

/// Closing a variable that holds no open checkpoint, or sending to a script whose pid the process
/// has not learned, is a sequential step. Every derivation is therefore well-defined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Seq,
    /// Sends a label to the process that runs a script.
    Send(usize, u8),
    /// Sends a label to [`Pid::OUTSIDER`].
    Emit(u8),
    /// Receives a message with this label, or any message.
    Receive(Option<u8>),
    Spawn(usize),
    Check(usize),
    Commit(usize),
    /// The paper's `rollback`: resumes at the `check`.
    Restart(usize),
    /// Carries on after the call.
    Rollback(usize),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    /// Scripts `0..roots` run from the start, as pids `0..roots`, and know each other.
    pub roots: usize,
    pub scripts: Vec<Vec<Op>>,
    /// After this many restarts in all, [`Op::Restart`] commits instead, so that programs end.
    pub restarts: u32,
}

type Known = [Option<Pid>; SCRIPTS];

/// A message carries the pids that its sender knows, so a pid spreads only along causal paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Value {
    pub label: u8,
    known: Known,
}

/// The paper's s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State {
    pub script: usize,
    /// The index of the next operation.
    pub pc: usize,
    /// A digest of the labels received, in order: it stands for the process's variables.
    pub seen: u32,
    pub checkpoints: [Option<Tau>; VARIABLES],
    known: Known,
}

/// The label of a local step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Seq,
    Send(Pid, Value),
    Rec(Option<u8>),
    Spawn(usize),
    Check(usize),
    Commit(Tau),
    Restart(Tau),
    Rollback(Tau),
}

impl Program {
    pub fn initial(&self) -> impl Iterator<Item = (Pid, State)> {
        let known = std::array::from_fn(|i| (i < self.roots).then_some(Pid(i as u32)));
        (0..self.roots).map(move |script| (Pid(script as u32), State::start(script, known)))
    }

    /// The local step `s → s'`, with any future still to be bound. `None` at the end of the script.
    pub fn step(&self, s: &State) -> Option<(Action, State)> {
        let mut next = State { pc: s.pc + 1, ..*s };
        let value = |label| Value { label, known: s.known };
        let mut close =
            |variable: usize, action: fn(Tau) -> Action| next.checkpoints[variable].take().map_or(Action::Seq, action);
        let action = match *self.scripts[s.script].get(s.pc)? {
            Op::Seq => Action::Seq,
            Op::Send(to, label) => s.known[to].map_or(Action::Seq, |to| Action::Send(to, value(label))),
            Op::Emit(label) => Action::Send(Pid::OUTSIDER, value(label)),
            Op::Receive(pattern) => Action::Rec(pattern),
            Op::Spawn(script) => Action::Spawn(script),
            Op::Check(variable) if s.checkpoints[variable].is_some() => Action::Seq,
            Op::Check(variable) => Action::Check(variable),
            Op::Commit(variable) => close(variable, Action::Commit),
            Op::Restart(variable) => close(variable, Action::Restart),
            Op::Rollback(variable) => close(variable, Action::Rollback),
        };
        Some((action, next))
    }

    /// The paper's s̄: the state with the three operators and all checkpoint identifiers erased.
    pub fn erase(&self, s: &State) -> State {
        let operators = self.scripts[s.script][s.pc..]
            .iter()
            .take_while(|op| matches!(op, Op::Check(_) | Op::Commit(_) | Op::Restart(_) | Op::Rollback(_)))
            .count();
        State { pc: s.pc + operators, checkpoints: [None; VARIABLES], ..*s }
    }
}

pub fn matchrec(pattern: Option<u8>, value: &Value) -> bool {
    pattern.is_none_or(|label| label == value.label)
}

impl State {
    fn start(script: usize, known: Known) -> State {
        State { script, pc: 0, seen: 0, checkpoints: [None; VARIABLES], known }
    }

    /// `s'[κ ← cs_i]`
    pub fn bind_message(mut self, value: &Value) -> State {
        self.seen = self.seen.wrapping_mul(31).wrapping_add(u32::from(value.label) + 1);
        for (mine, theirs) in self.known.iter_mut().zip(value.known) {
            *mine = (*mine).max(theirs);
        }
        self
    }

    /// `s'[κ ← p']`, and the child's s₀.
    pub fn bind_child(mut self, script: usize, child: Pid) -> (State, State) {
        self.known[script] = Some(child);
        (self, State::start(script, self.known))
    }

    /// `s'[κ ← τ]`
    pub fn bind_checkpoint(mut self, variable: usize, tau: Tau) -> State {
        self.checkpoints[variable] = Some(tau);
        self
    }
}
