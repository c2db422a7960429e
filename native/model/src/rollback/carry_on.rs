//! The rollback that carries on after the call, which the paper leaves as future work.
//!
//! The backward rules run as for a restart. The owner then takes up the state after the call, less
//! the checkpoints that it opened later, and repeats its commits of earlier checkpoints. Its
//! variables stand, so it still depends on every surviving checkpoint that it saw in between: if
//! one of those is rolled back, the owner goes back to before the `check`.

use super::{Checkpoints, Item, Stuck, System};
use crate::local::{Pid, Tau};

impl System<'_> {
    /// Finishes the rollback of `tau` that `p` has just started.
    pub(super) fn carry_on(&mut self, p: Pid, tau: Tau) -> Result<(), Stuck> {
        let owner = &self.processes[&p];
        let mut next = owner.state;
        for variable in &mut next.checkpoints {
            variable.take_if(|other| *other > tau);
        }
        let (mut seen, mut commits) = (Checkpoints::new(), Vec::new());
        for (_, item) in owner
            .history
            .iter()
            .skip_while(|(_, item)| *item != Item::Check(tau))
        {
            seen.extend(item.forced());
            match item {
                Item::Commit(earlier) if *earlier < tau => commits.push(*earlier),
                _ => {}
            }
        }

        self.unwind()?;

        let surviving = &seen & &self.unsettled;
        let owner = self.process(p);
        let kept = &surviving - &owner.active;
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
