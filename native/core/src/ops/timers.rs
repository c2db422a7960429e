//! Steps that are taken later, on behalf of the segment that ordered them: a timer's.

use super::engine::Ops;
use crate::base::{AtomicBool, Counter, Error, Pid, Route, SegId};
use crate::state::{Group, Hook, Process, Step};
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

/// Names a segment, and can still tell whether it was undone once it is gone.
pub struct SegmentRef<T> {
    process: Arc<Process<T>>,
    seg: SegId,
    undone: Arc<AtomicBool>,
}

pub enum LateStep<T> {
    Post(Pid, T),
    /// As for [`Ops::hold`].
    Hold(u64, T),
    OnCommit(T),
}

impl<T> Ops<'_, T> {
    /// An [`Ops::effect`] whose outcome somebody else brings about.
    pub fn late_effect(&self, process: &Arc<Process<T>>) -> Result<SegmentRef<T>, Error> {
        self.in_group(process, |group| {
            let top = group.enter_speculative(self, process.pid)?;
            group.log(self, top, Step::Effect);
            let seg = group.segs.get_mut(&top).ok_or(Error::Stable)?;
            seg.effects = true;
            Ok(SegmentRef { process: process.clone(), seg: top, undone: seg.undone.get_or_insert_default().clone() })
        })
    }

    /// Adds a step to the segment. Fails with `Stable` if the caller is to take it for real, and
    /// with `Rewound` if nobody is.
    pub fn act_for(&self, segment: &SegmentRef<T>, step: LateStep<T>) -> Result<(), Error> {
        let receiver = if let LateStep::Post(to, _) = &step { Some(self.registry.process(*to)) } else { None };
        let act = |group: &mut Group<T>| {
            self.afford(|| group.clock > group.next_audit)?;
            if !group.segs.contains_key(&segment.seg) {
                return Err(Error::Stable);
            }
            match step {
                LateStep::Post(to, body) => _ = group.post(self, segment.seg, to, Route::Direct, false, body),
                LateStep::Hold(destination, message) => {
                    group.log(self, segment.seg, Step::Hold { destination, message: Some(message) });
                    self.count(Counter::Held, 1);
                }
                LateStep::OnCommit(hook) => group.log(self, segment.seg, Step::Hook(Hook::Commit, hook)),
            }
            Ok(())
        };
        let result = match &receiver {
            Some(receiver) => self.in_joint_group(&segment.process, receiver, act),
            None => self.in_group(&segment.process, act),
        };
        if let (Err(_), Some(receiver)) = (result, &receiver) {
            self.registry.forget_stranger(receiver);
        }
        if result == Err(Error::Stable) && segment.undone.load(Acquire) { Err(Error::Rewound) } else { result }
    }
}
