//! The processes that have to catch up with a rollback before those that it takes back go on. A
//! replay would otherwise find the names, tables and links of the steps that it replaces.

use super::ids::Pid;
use super::sync::AtomicU64;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Laggard {
    /// Its spawn is undone, so it has to be gone.
    Vanishing(Pid),
    /// It has to undo effects that others can see.
    Restoring(Pid),
}

/// Those of one rollback. All who wait share it, so that their work is not quadratic.
pub(crate) struct Laggards {
    all: Vec<Laggard>,
    /// Nobody has to wait for this many of the first.
    cleared: AtomicU64,
}

impl Laggards {
    pub fn new(all: Vec<Laggard>) -> Arc<Self> {
        Arc::new(Laggards { all, cleared: AtomicU64::new(0) })
    }
}

/// The rollbacks that one process has yet to wait for, oldest first, and how far it has got in each.
#[derive(Default)]
pub(crate) struct Awaited(VecDeque<(Arc<Laggards>, u64)>);

impl Awaited {
    pub fn push(&mut self, laggards: Arc<Laggards>) {
        self.0.push_back((laggards, 0));
    }

    pub fn first(&mut self) -> Option<Laggard> {
        loop {
            let (laggards, next) = self.0.front_mut()?;
            *next = laggards.cleared.load(Acquire).max(*next);
            if let Some(laggard) = laggards.all.get(*next as usize) {
                return Some(*laggard);
            }
            self.0.pop_front();
        }
    }

    pub fn pass(&mut self, for_all: bool) {
        if let Some((laggards, next)) = self.0.front_mut() {
            if for_all {
                let _ = laggards.cleared.compare_exchange(*next, *next + 1, AcqRel, Acquire);
            }
            *next += 1;
        }
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;

    #[test]
    fn a_laggard_is_passed_for_all_only_if_those_before_it_are() {
        let all = [1, 2, 3].map(|id| Laggard::Restoring(Pid::proxy(id)));
        let laggards = Laggards::new(all.to_vec());
        let (mut first, mut second) = (Awaited::default(), Awaited::default());
        first.push(laggards.clone());
        second.push(laggards);
        for (laggard, for_all) in all.into_iter().zip([true, false, true]) {
            assert_eq!(first.first(), Some(laggard));
            first.pass(for_all);
        }
        assert_eq!((first.first(), second.first()), (None, Some(all[1])));
    }
}
