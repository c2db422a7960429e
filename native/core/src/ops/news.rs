//! What a process learns when it syncs.

use super::engine::Ops;
use crate::base::{Error, Pid, Point, PostId, Rewind, Route};
use crate::state::{LARGE, Process};
use std::sync::atomic::Ordering::{Acquire, Release};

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
    pub fn is_restoring(&self, process: &Process<T>) -> Result<bool, Error> {
        let rewound =
            self.in_group(process, |group| Ok(group.members.get(&process.pid).is_some_and(|m| m.rewind.is_some())));
        match rewound {
            Ok(false) | Err(Error::Stable) => Ok(process.restoring.load(Acquire)),
            other => other,
        }
    }

    /// `copy` turns the body of each fresh post into the caller's own.
    pub fn sync<B>(&self, process: &Process<T>, mut copy: impl FnMut(&T) -> B) -> Result<News<T, B>, Error> {
        // Cleared first, so that whatever happens from here on wakes it again.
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
