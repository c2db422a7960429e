//! The three steps of a call, each in one visit to the lock. They decide nothing that the general
//! operations would not, and leave every case but the common one to those. A group that is being
//! recorded is not the common case.

use super::engine::Ops;
use super::mail::{Intent, Place, Taken};
use super::news::Item;
use crate::base::{Error, Pid, Point, Post, PostId, Route};
use crate::group::Posted;
use crate::state::{LARGE, Origin, Process, Role, Step};
use std::sync::atomic::Ordering::Acquire;

/// A post that a behaviour has consumed between two callbacks.
pub struct Served<B> {
    pub item: Item<B>,
    pub point: Option<Point>,
    /// As in [`crate::News`].
    pub floor: Option<Point>,
}

impl<T> Ops<'_, T> {
    /// Posts a request, and blocks and parks for the reply. The flag is false if
    /// the process has to sync instead. `key` is that of [`Process::park_on`].
    pub fn call(
        &self,
        process: &Process<T>,
        to: Pid,
        request: T,
        key: impl FnOnce(&mut Option<T>),
    ) -> Result<(Posted, bool), Error> {
        let Some(callee) = self.registry.find(to).filter(|callee| callee.role() != Role::Unknown) else {
            return Ok((Posted::Outsider, false));
        };
        self.in_joint_group(process, &callee, |group| {
            let posted = group.send(self, process.pid, to, Route::Direct, Intent::Call, request)?;
            if posted == Posted::Ended || group.is_large() && group.may_close_cycle(process.pid, &[to], None) {
                return Ok((posted, false));
            }
            group.block_on(self, process.pid, smallvec::smallvec![to], None);
            Ok((posted, process.wake_flag.park_on(true, key)))
        })
    }

    /// Has a speculative caller consume a reply on the spot, if it is parked with a key that
    /// `is_call` accepts. `deliver` then sends it the reply in place of a wake-up, which unparks it,
    /// and names the restore point that it has to make, if any. `keep` gives the reply as a post's
    /// body. If the result is false, the reply has to be posted.
    pub fn answer(
        &self,
        process: &Process<T>,
        to: Pid,
        is_call: impl FnOnce(&T) -> bool,
        keep: impl FnOnce() -> T,
        deliver: impl FnOnce(Option<(Point, PostId)>),
    ) -> Result<bool, Error> {
        self.in_group(process, |group| {
            let from = group.enter_speculative(self, process.pid)?;
            let caller = group.members.get(&to).filter(|caller| caller.rewind.is_none() && group.observers.is_empty());
            let Some((caller, top)) = caller.and_then(|caller| Some((caller.process.clone(), caller.top()?))) else {
                return Ok(false);
            };
            Ok(caller.wake_flag.hand_over(is_call, || {
                let id = PostId(caller.next_serial());
                group.unblock(to);
                if let Some(member) = group.members.get_mut(&to) {
                    member.asked.retain(|asked| *asked != process.pid);
                }
                group.log(self, from, Step::Send { to, id });
                if group.is_covered(from, top) {
                    group.link(from, top, true);
                    group.log(self, top, Step::Answered(process.pid));
                    deliver(None);
                } else if let Some(seg) = group.start_segment(to, Origin::Forced, Some(from)) {
                    group.log(
                        self,
                        seg,
                        Step::Receive(
                            id,
                            Post {
                                from,
                                route: Route::Alias,
                                seen: true,
                                releases: process.releases.load(Acquire),
                                time: self.registry.calls.now(),
                                body: keep(),
                            },
                        ),
                    );
                    deliver(Some((Point(seg.serial), id)));
                }
            }))
        })
    }

    /// Whether a post of the process still lies with `to`.
    pub fn is_unread(&self, process: &Process<T>, to: Pid) -> Result<bool, Error> {
        self.in_group(process, |group| {
            let Some(receiver) = group.members.get(&to) else { return Ok(false) };
            self.afford(|| receiver.inbox.len() > 8 * LARGE)?;
            Ok(receiver.inbox.values().any(|post| post.from.pid == process.pid))
        })
    }

    /// For a process with nothing in view: takes the post at a resumable place, if it is the next
    /// that a sync would reveal and there is no other news.
    pub fn serve<B>(
        &self,
        process: &Process<T>,
        id: PostId,
        copy: impl FnOnce(&T) -> B,
    ) -> Result<Option<Served<B>>, Error> {
        let pid = process.pid;
        self.in_group(process, |group| {
            if !group.observers.is_empty() {
                return Ok(None);
            }
            let member = group.enter(self, pid)?;
            let is_next =
                member.unseen.first() == Some(&id) && member.unseen.len() <= LARGE && member.aborted.is_empty();
            let post = member.inbox.get(&id).filter(|post| post.route == Route::Direct);
            let Some(post) = post.filter(|_| is_next && !process.is_relaying() && !process.expects_mail()) else {
                return Ok(None);
            };
            let item = Item { id, from: post.from.pid, route: post.route, body: copy(&post.body) };
            let (from, releases) = (item.from, post.releases);
            // A take asks only once for a look at the real mailbox, so it is left to the caller's own.
            let in_order = |sender: &Process<T>| !sender.is_relaying() && sender.releases.load(Acquire) == releases;
            if !group.members.get(&from).is_some_and(|sender| in_order(&sender.process)) {
                return Ok(None);
            }
            let Taken::Done(point) = group.take(self, pid, id, Place::Resumable)? else { return Ok(None) };
            let Some(member) = group.members.get_mut(&pid) else { return Ok(None) };
            member.unseen.remove(0);
            member.view_is_stale = false;
            process.set_news(!member.unseen.is_empty());
            let floor = member.segs.front().and_then(|id| group.segs.get(id)).map(|seg| seg.point);
            Ok(Some(Served { item, point, floor }))
        })
    }
}
