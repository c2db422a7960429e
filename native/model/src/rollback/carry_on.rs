//! The rollback that carries on after the call, which the paper leaves as future work.
//!
//! The backward rules run as for a restart. The owner then takes up the state after the call, less
//! the checkpoints that it opened later, and repeats its commits of earlier checkpoints. Its
//! variables stand, so it still depends on every surviving checkpoint that it saw in between: if
//! one of those is rolled back, the owner goes back to before the `check`.

use super::{Checkpoints, Item, Process, Stuck, System};
use crate::local::{Pid, Tau};

impl Process {
    /// The checkpoints whose `check` happened before its present state. C will not do for what an
    /// owner has seen: it lacks the delayed commits, which the rollback may reopen.
    pub fn past(&self) -> Checkpoints {
        let mut past = self.inherited.clone();
        for (_, item) in &self.history {
            match item {
                Item::Check(tau) => past.extend([tau]),
                Item::Rec { message, .. } => past.extend(&message.past),
                Item::CarriedOn(kept) => past.extend(kept),
                _ => {}
            }
        }
        past
    }
}

impl System<'_> {
    /// Finishes the rollback of `tau` that `p` has just started.
    pub(super) fn carry_on(&mut self, p: Pid, tau: Tau) -> Result<(), Stuck> {
        let owner = &self.processes[&p];
        let mut next = owner.state;
        for variable in &mut next.checkpoints {
            variable.take_if(|other| *other > tau);
        }
        let (seen, mut commits) = (owner.past(), Vec::new());
        for (_, item) in owner.history.iter().skip_while(|(_, item)| *item != Item::Check(tau)) {
            match item {
                Item::Commit(earlier) if *earlier < tau => commits.push(*earlier),
                _ => {}
            }
        }

        self.unwind()?;

        let surviving = &seen & &self.unsettled;
        let owner = self.process(p);
        let kept = &surviving - &owner.past();
        owner.active.extend(&kept);
        owner.add(Item::CarriedOn(kept), next);
        for earlier in commits {
            self.commit(p, earlier, next);
        }
        Ok(())
    }

    /// The processes that depend on `tau` because they carried on.
    pub(super) fn keepers(&self, tau: Tau) -> Vec<Pid> {
        let keeps = |item: &Item| matches!(item, Item::CarriedOn(kept) if kept.contains(&tau));
        (self.processes.iter())
            .filter(|(_, process)| process.history.iter().any(|(_, item)| keeps(item)))
            .map(|(&p, _)| p)
            .collect()
    }
}
