//! Learning from the engine: syncing, going back, and parking.

use super::{Actor, Deed, Life};
use crate::Verdict;
use crate::world::{Term, World};
use rewind_core::{Cause, Error, Left, Point, Receipt, Rewind, Status};

impl Actor {
    /// Syncs if the engine has said that there is news, and not otherwise.
    pub fn catch_up(&mut self, world: &World) -> Verdict {
        if self.is_alive() && self.handle.has_news() { self.sync(world) } else { Ok(()) }
    }

    pub(super) fn sync(&mut self, world: &World) -> Verdict {
        let pid = self.pid;
        let news = world.ops().sync(&self.handle, |term| *term).map_err(|error| format!("sync gave {error:?}"))?;
        if let Some(rewind) = &news.rewind {
            self.go_back(world, rewind)?;
            world.ops().restored(&self.handle, false).map_err(|error| format!("restoring gave {error:?}"))?;
        }
        if let Some(remaining) = news.remaining {
            self.view.retain(|id, _| remaining.contains(id));
        }
        ensure!(news.fresh.is_sorted_by_key(|item| item.id), "{pid:?} was shown posts out of order");
        for item in news.fresh {
            let Term::Letter(letter) = item.body else { return Err(format!("{pid:?} was shown {:?}", item.body)) };
            ensure!(self.view.insert(item.id, letter).is_none(), "{pid:?} was shown {:?} twice", letter.tag);
        }
        self.snapshots.retain(|point, _| news.floor.is_some_and(|floor| *point >= floor));
        Ok(())
    }

    fn go_back(&mut self, world: &World, rewind: &Rewind) -> Verdict {
        let pid = self.pid;
        let snapshot = |point| self.snapshots.get(&point).copied().ok_or(format!("{pid:?} has no {point:?}"));
        let (kept, resume) = (snapshot(rewind.point)?, rewind.resume.map(snapshot).transpose()?);

        let oldest = self.journal.get(kept.journal).map(|entry| entry.deed);
        let mut receipts = rewind.receipts.iter().peekable();
        for entry in self.journal.drain(kept.journal..).rev() {
            self.undone.push(entry.id);
            let Deed::Receive(letter, post) = entry.deed else { continue };
            let is_this = |receipt: &&Receipt| matches!(receipt, Receipt::Speculative(id) | Receipt::Stable(id) if Some(*id) == post);
            match (post, receipts.next_if(is_this)) {
                (_, Some(Receipt::Speculative(id))) => drop(self.view.insert(*id, letter)),
                (None, _) | (_, Some(Receipt::Stable(_))) => self.returned.push(letter),
                (Some(_), None) => {}
            }
        }
        ensure!(receipts.next().is_none(), "{pid:?} got messages back in the wrong order: {:?}", rewind.receipts);
        self.snapshots.retain(|point, _| *point < rewind.point || *point == rewind.point && rewind.keeps_point);

        if rewind.vanish {
            self.die(world, Life::Vanished);
            return Ok(());
        }
        if let Some(resume) = resume {
            self.state = resume.state.ok_or(format!("{pid:?} is to resume in frames that it has left"))?;
        } else {
            let is_told = rewind.cause == Cause::Owner || rewind.failure.is_some();
            ensure!(is_told, "{pid:?} is rolled back, and neither resumed nor told: {rewind:?}");
        }
        let point = rewind.keeps_point.then_some(rewind.point);
        if let Some(start @ Deed::Start(_)) = oldest {
            self.record(world, start, point);
        }
        if rewind.resume != Some(rewind.point) {
            // Later checkpoints are closed. Their status would also show a rollback not yet heard of.
            let stands = |tau| self.journal.iter().any(|entry| matches!(entry.deed, Deed::Check(t) if t == tau));
            for variable in &mut self.state.checkpoints {
                if let Some(tau) = variable.take_if(|tau| !stands(*tau)) {
                    let status = world.checkpoint(tau).status();
                    ensure!(matches!(status, Status::RolledBack(_)), "{tau:?} is undone, but {status:?}");
                }
            }
            self.record(world, Deed::CarriedOn, point);
        }
        Ok(())
    }

    /// Leaves the frames of its newest restore points, unless it would have to wait.
    pub fn leave(&mut self, world: &World, count: usize) {
        let usable = self.snapshots.iter().rev().filter(|(_, snapshot)| snapshot.state.is_some());
        let point: Option<Point> = usable.take(count).map(|(point, _)| *point).last();
        if let Some(point) = point
            && world.ops().leave(&self.handle, point) == Ok(Left::Done)
        {
            self.snapshots.range_mut(point..).for_each(|(_, snapshot)| snapshot.state = None);
        }
    }

    /// Rolls back whatever it has left open, and says whether there was anything.
    pub(crate) fn abandon(&mut self, world: &World) -> Verdict<bool> {
        match world.ops().abandon(&self.handle) {
            Ok(true) => self.sync(world).map(|()| true),
            Ok(false) | Err(Error::Stable) => Ok(false),
            Err(error) => Err(format!("abandon gave {error:?}")),
        }
    }

    /// False if there is news to sync first.
    pub fn park(&self, world: &World) -> bool {
        world.shared().parked.insert(self.pid, false);
        self.handle.park() || world.shared().parked.remove(&self.pid).is_none()
    }

    pub fn is_parked(&self, world: &World) -> bool {
        world.shared().parked.contains_key(&self.pid)
    }

    /// True if it was woken.
    pub fn unpark(&self, world: &World) -> Verdict<bool> {
        let rung = self.handle.unpark();
        let woken = world.shared().parked.remove(&self.pid) == Some(true);
        ensure!(rung == woken, "{:?} expects a wake-up: {rung}; it has one: {woken}", self.pid);
        Ok(woken)
    }

    /// For an actor that was parked and never woken, once no other is running.
    pub fn ensure_nothing_missed(&mut self, world: &World) -> Verdict {
        let (undone, view) = (self.undone.len(), self.view.clone());
        self.sync(world)?;
        let missed = self.undone.len() > undone || self.view.keys().any(|id| !view.contains_key(id));
        ensure!(!missed, "{:?} slept through a rollback or a post", self.pid);
        Ok(())
    }
}
