//! What the engine needs from the world around it.

use super::ids::{Pid, PostId, TapeId};
use super::post::Route;

/// Why a process is sent a wake-up.
pub enum Wake<'a, T> {
    /// It is parked in a receive, which matches the key, if there is one.
    Parked(Option<&'a T>),
    /// It is a behaviour. The wake-up marks the post's place among the messages in its mailbox.
    Server(Option<PostId>),
}

/// What [`Host::render`] is to show of a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aspect {
    /// Of a checkpoint's handle.
    Label,
    /// Of a post's body. With `discreet`, the receiver may have secrets in it that only it can hide.
    Post {
        route: Route,
        discreet: bool,
    },
    /// Of a message from [`crate::Ops::hold`].
    HeldDestination,
    HeldMessage,
    Reason,
    Action,
}

/// Effects are carried out under the group's lock, which is what keeps them in causal order.
/// None of them may call back into the engine.
pub trait Host<T> {
    fn wake(&self, pid: Pid, wake: Wake<'_, T>);
    /// Puts a stable message in the real mailbox.
    fn deliver(&self, pid: Pid, message: &T);
    /// If not, [`Host::deliver`] may be overtaken, and a released message goes by way of a worker.
    fn can_deliver(&self, _message: &T) -> bool {
        true
    }
    /// Asks for [`crate::Ops::gone`] when the process dies. False if it is dead already.
    fn watch(&self, pid: Pid) -> bool;
    fn alive(&self, pid: Pid) -> bool;
    /// Who has the name of a [`crate::Callee`].
    fn whereis(&self, _name: u64) -> Option<Pid> {
        None
    }
    /// Only a host that sees bare calls needs this.
    fn duplicate(&self, _term: &T) -> Option<T> {
        None
    }
    /// Tells a worker that [`crate::Engine::next_job`] has something for it.
    fn summon_worker(&self, worker: usize);
    /// Asks for [`crate::Ops::patrol`] to be called periodically, until it returns false.
    fn summon_janitor(&self);
    /// Whether this thread may take long. If not, large work fails with [`crate::Error::Heavy`].
    fn may_block(&self) -> bool;
    /// The process as a log line should show it.
    fn describe(&self, pid: Pid) -> String;
    /// Tells the carrier that there is a packet for the peer, or asks for one to dial it. With no
    /// name either, asks for [`crate::cluster::ClusterOps::work`]. Only an engine with peers calls this.
    fn summon_carrier(&self, _carrier: Option<Pid>, _peer: &str) {}
    /// A term as a recorded history should show it, in a few hundred bytes at most.
    fn render(&self, _term: &T, _aspect: Aspect) -> String {
        String::new()
    }
    /// Asks for [`crate::Tape::save`] on a thread that may block.
    fn summon_writer(&self, _tape: TapeId) {}
}
