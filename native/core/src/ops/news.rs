//! What a process learns when it syncs.

use crate::group::LARGE;
use crate::{Cause, CheckId, Error, Ops, Pid, Point, PostId, Process, Route};
use std::sync::atomic::Ordering::{Acquire, Release};

/// An undone receipt of a post whose sending stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    /// The post is back in the inbox, and counts as revealed.
    Speculative(PostId),
    /// Its sender has turned stable, so the process now keeps the message itself.
    Stable(PostId),
}

/// The owner gets an error, since its checkpoint is not run again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    pub cause: Cause,
    pub check: Option<CheckId>,
}

/// The sum of the rollbacks that have reached a process since it last synced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rewind {
    /// Everything from this restore point on is undone.
    pub point: Point,
    /// Where execution goes on, if not where it is. Never before `point`.
    pub resume: Option<Point>,
    pub failure: Option<Failure>,
    pub cause: Cause,
    /// Its spawn is undone.
    pub vanish: bool,
    /// It carries on or starts afresh, and may yet be sent back to `point`.
    pub keeps_point: bool,
    /// Newest first.
    pub receipts: Vec<Receipt>,
    /// For the owner: the undone spawns, and the processes that have effects to undo.
    pub vanished: Vec<Pid>,
    pub changed: Vec<Pid>,
}

impl Rewind {
    pub(crate) fn new(point: Point) -> Self {
        Rewind {
            point,
            resume: None,
            failure: None,
            cause: Cause::Dependency,
            vanish: false,
            keeps_point: false,
            receipts: Vec::new(),
            vanished: Vec::new(),
            changed: Vec::new(),
        }
    }
}

/// A post, as its receiver sees it.
pub struct Item<B> {
    pub id: PostId,
    pub from: Pid,
    pub route: Route,
    pub body: B,
}

pub struct News<T, B> {
    pub rewind: Option<Box<Rewind>>,
    /// Its oldest restore point that is still needed, or `None` if it is stable.
    pub floor: Option<Point>,
    /// Posts that it has not seen before, in order.
    pub fresh: Vec<Item<B>>,
    /// The posts that it has seen and that are still there, if any has left.
    pub remaining: Option<Vec<PostId>>,
    /// The aborts of its tracked calls that have been undone, whose remains it has to clear away.
    pub aborted: Vec<T>,
}

impl<T> Ops<'_, T> {
    /// Whether the process has yet to learn of a rollback, or to undo its effects.
    pub fn is_restoring(self, process: &Process<T>) -> Result<bool, Error> {
        let rewound =
            self.in_group(process, |group| Ok(group.members.get(&process.pid).is_some_and(|m| m.rewind.is_some())));
        match rewound {
            Ok(false) | Err(Error::Stable) => Ok(process.restoring.load(Acquire)),
            other => other,
        }
    }

    /// `copy` turns the body of each fresh post into the caller's own.
    pub fn sync<B>(self, process: &Process<T>, mut copy: impl FnMut(&T) -> B) -> Result<News<T, B>, Error> {
        // Cleared first, so that whatever happens from here on rings again.
        process.set_news(false);
        let pid = process.pid;
        let news = self.in_group(process, |group| {
            group.unblock(pid);
            let member = group.members.get_mut(&pid).ok_or(Error::Stable)?;
            let receipts = member.rewind.as_ref().map_or(0, |r| r.receipts.len() + r.vanished.len() + r.changed.len());
            let listed = if member.view_is_stale { member.inbox.len() } else { 0 };
            self.afford(|| member.unseen.len() + receipts + listed > 8 * LARGE)?;
            let remaining = std::mem::take(&mut member.view_is_stale)
                .then(|| member.inbox.iter().filter(|(_, post)| post.seen).map(|(id, _)| *id).collect());
            let mut fresh = Vec::new();
            for id in member.unseen.drain(..) {
                if let Some(post) = member.inbox.get_mut(&id) {
                    post.seen = true;
                    fresh.push(Item { id, from: post.from.pid, route: post.route, body: copy(&post.body) });
                }
            }
            let rewind = member.rewind.take();
            if rewind.is_some() {
                process.restoring.store(true, Release);
            }
            let aborted = std::mem::take(&mut member.aborted);
            let floor = member.segs.front().and_then(|id| group.segs.get(id)).map(|seg| seg.point);
            if rewind.is_some() || !aborted.is_empty() {
                group.touch(pid);
            }
            Ok(News { rewind, floor, fresh, remaining, aborted })
        });
        match news {
            Err(Error::Stable) => Ok(News {
                rewind: None,
                floor: None,
                fresh: Vec::new(),
                remaining: Some(Vec::new()),
                aborted: Vec::new(),
            }),
            Err(error) => {
                process.set_news(true);
                Err(error)
            }
            news => news,
        }
    }
}
