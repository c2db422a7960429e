//! The three steps of a call, each in one visit to the lock. They decide nothing that the general
//! operations would not, and leave every case but the common one to those.

use crate::group::Step;
use crate::{Error, Intent, Item, Ops, Pid, Place, Point, PostId, Posted, Process, Role, Route, Taken};

/// A post that a behaviour has consumed between two callbacks.
pub struct Served<B> {
    pub item: Item<B>,
    pub point: Option<Point>,
    /// As in [`crate::News`].
    pub floor: Option<Point>,
}

impl<T> Ops<'_, T> {
    /// Posts a request, and blocks and parks for the reply with this `token`. The flag is false if
    /// the process has to sync instead. `key` is that of [`Process::park`].
    pub fn call(
        self,
        process: &Process<T>,
        to: Pid,
        token: u64,
        request: T,
        key: impl FnOnce(&mut Option<T>) -> bool,
    ) -> Result<(Posted, bool), Error> {
        let Some(callee) = self.engine.find(to).filter(|callee| callee.role() != Role::Unknown) else {
            return Ok((Posted::Outsider, false));
        };
        self.in_joint_group(process, &callee, |group| {
            let posted = group.send(self, process.pid, to, Route::Direct, Intent::Call, request)?;
            if posted == Posted::Ended || group.waiters > 0 && group.is_large() {
                return Ok((posted, false));
            }
            group.block_on(self, process.pid, smallvec::smallvec![to], None);
            Ok((posted, process.park_for(Some(token), key)))
        })
    }

    /// Has the caller consume a reply on the spot, if it is parked for it and needs no restore
    /// point. `deliver` then sends it the reply in place of a wake-up, and that unparks it. If not,
    /// the reply has to be posted.
    pub fn answer(self, process: &Process<T>, to: Pid, token: u64, deliver: impl FnOnce()) -> Result<bool, Error> {
        self.in_group(process, |group| {
            let from = group.enter_speculative(self, process.pid)?;
            let Some(top) = group.top(to).filter(|top| group.is_covered(from, *top)) else { return Ok(false) };
            let Some(caller) = group.members.get_mut(&to) else { return Ok(false) };
            if caller.rewind.is_some() || !caller.process.hand_over(token, deliver) {
                return Ok(false);
            }
            let id = PostId(caller.process.next_serial());
            caller.asked.retain(|asked| *asked != process.pid);
            group.unblock(to);
            group.link(from, top, true);
            group.log(self, from, Step::Send { to, id });
            group.log(self, top, Step::Answered(process.pid));
            Ok(true)
        })
    }

    /// Syncs and takes the post, at a resumable place, if that post is all the news there is.
    pub fn serve<B>(
        self,
        process: &Process<T>,
        id: PostId,
        copy: impl FnOnce(&T) -> B,
    ) -> Result<Option<Served<B>>, Error> {
        let pid = process.pid;
        self.in_group(process, |group| {
            let member = group.enter(self, pid)?;
            let is_all = member.unseen[..] == [id] && !member.view_is_stale && member.aborted.is_empty();
            let post = member.inbox.get(&id).filter(|post| post.route == Route::Direct);
            let Some(post) = post.filter(|_| is_all && !process.is_relaying()) else { return Ok(None) };
            let item = Item { id, from: post.from.pid, route: post.route, body: copy(&post.body) };
            let Taken::Done(point) = group.take(self, pid, id, Place::Resumable)? else { return Ok(None) };
            let Some(member) = group.members.get_mut(&pid) else { return Ok(None) };
            member.unseen.clear();
            process.set_news(false);
            let floor = member.segs.front().and_then(|id| group.segs.get(id)).map(|seg| seg.point);
            Ok(Some(Served { item, point, floor }))
        })
    }
}
