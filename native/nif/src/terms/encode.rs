//! The engine's results as terms. `rewind_nif` declares the same shapes as types.

use super::kept::Kept;
use crate::vm::{atoms, from_pid};
use rewind_core::cluster::CarrierTask;
use rewind_core::{
    Cause, Committed, Error, Happening, HistoryEvent, Hook, Info, Item, Laggard, Left, News, Parcel, Pid, Point,
    PostId, Posted, Receipt, Rewind, Route, SegId, Served, Stats, Status, Taken, Work,
};
use rustler::sys::enif_make_tuple_from_array;
use rustler::{Encoder, Env, Term};

pub trait ToTerm {
    fn to_term<'a>(&self, env: Env<'a>) -> Term<'a>;
}

macro_rules! tuple {
    ($env:expr; $($field:expr),+) => { make_tuple($env, [$($field.to_term($env)),+]) };
}

/// rustler's allocates, and its tuples stop at seven fields.
fn make_tuple<'a, const N: usize>(env: Env<'a>, fields: [Term<'a>; N]) -> Term<'a> {
    let fields = fields.map(|field| field.as_c_arg());
    // SAFETY: there are `N` terms of this environment.
    unsafe { Term::new(env, enif_make_tuple_from_array(env.as_c_arg(), fields.as_ptr(), N as _)) }
}

macro_rules! encoded_as_is {
    ($($type:ty),+) => {
        $(impl ToTerm for $type {
            fn to_term<'a>(&self, env: Env<'a>) -> Term<'a> {
                self.encode(env)
            }
        })+
    };
}

encoded_as_is!(bool, u64, usize, Kept, Term<'_>);

impl ToTerm for () {
    fn to_term<'a>(&self, env: Env<'a>) -> Term<'a> {
        atoms::ok().encode(env)
    }
}

impl<T: ToTerm> ToTerm for Option<T> {
    fn to_term<'a>(&self, env: Env<'a>) -> Term<'a> {
        self.as_ref().map_or_else(|| atoms::none().encode(env), |value| value.to_term(env))
    }
}

impl<T: ToTerm> ToTerm for Vec<T> {
    fn to_term<'a>(&self, env: Env<'a>) -> Term<'a> {
        self.iter().rev().fold(Term::list_new_empty(env), |list, item| list.list_prepend(item.to_term(env)))
    }
}

impl<T: ToTerm> ToTerm for Result<T, Error> {
    fn to_term<'a>(&self, env: Env<'a>) -> Term<'a> {
        match self {
            Ok(value) => return value.to_term(env),
            Err(Error::Rewound) => atoms::rewound(),
            Err(Error::Stable) => atoms::stable(),
            Err(Error::Heavy) => atoms::heavy(),
            Err(Error::NotOwner) => atoms::not_owner(),
            Err(Error::Closed) => atoms::closed(),
            Err(Error::NotResumable) => atoms::not_resumable(),
            Err(Error::Refused) => atoms::refused(),
        }
        .encode(env)
    }
}

/// Implements [`ToTerm`] from `|value, env| term`.
macro_rules! to_term {
    ($($type:ty => |$value:ident, $env:ident| $term:expr;)+) => {
        $(impl ToTerm for $type {
            fn to_term<'a>(&self, $env: Env<'a>) -> Term<'a> {
                let $value = self;
                $term.encode($env)
            }
        })+
    };
}

to_term! {
    Pid => |pid, env| from_pid(env, *pid);
    Point => |point, env| point.0;
    PostId => |id, env| id.0;
    SegId => |seg, env| tuple!(env; seg.pid, seg.serial);
    Route => |route, env| match route {
        Route::Direct | Route::Reply => atoms::direct(),
        Route::Alias => atoms::alias(),
        Route::Notice => atoms::notice(),
    };
    Cause => |cause, env| match cause {
        Cause::Owner => atoms::owner().encode(env),
        Cause::Dependency => atoms::dependency().encode(env),
        Cause::Deadlock => atoms::deadlock().encode(env),
        Cause::Timeout => atoms::timeout().encode(env),
        Cause::MaxEvents => atoms::max_events().encode(env),
        Cause::Lost(Pid::NOBODY) => atoms::lost().encode(env),
        Cause::Lost(pid) => tuple!(env; atoms::lost(), pid),
        Cause::Nodedown => atoms::nodedown().encode(env),
    };
    Status => |status, env| match status {
        Status::Open => atoms::open().encode(env),
        Status::Delayed => atoms::delayed().encode(env),
        Status::Settled => atoms::settled().encode(env),
        Status::RolledBack(cause) => tuple!(env; atoms::rolled_back(), cause),
    };
    Committed => |committed, env| match committed {
        Committed::Synced => atoms::clean(),
        Committed::Stable => atoms::settled(),
        Committed::Speculative => atoms::speculative(),
    };
    Left => |left, env| match left {
        Left::Done => atoms::ok().encode(env),
        Left::Wait(seg) => tuple!(env; atoms::wait(), seg),
    };
    Posted => |posted, env| match posted {
        Posted::Done => atoms::ok().encode(env),
        Posted::Queued(id) => tuple!(env; atoms::queued(), id),
        Posted::Ended => atoms::ended().encode(env),
        Posted::Outsider => atoms::outsider().encode(env),
        Posted::Bare => atoms::bare().encode(env),
    };
    Taken => |taken, env| match taken {
        Taken::Done(point) => tuple!(env; atoms::ok(), point),
        Taken::NeedsPlace => atoms::needs_place().encode(env),
        Taken::Wait(seg) => tuple!(env; atoms::wait(), seg),
        Taken::Gone => atoms::gone().encode(env),
        Taken::Retry => atoms::retry().encode(env),
    };
    Item<Term<'_>> => |item, env| tuple!(env; item.id, item.from, item.route, item.body);
    (Pid, PostId) => |post, env| tuple!(env; post.0, post.1);
    (Posted, bool) => |call, env| tuple!(env; call.0, call.1);
    Served<Term<'_>> => |served, env| tuple!(env; served.item, served.point, served.floor);
    Receipt => |receipt, env| match receipt {
        Receipt::Speculative(id) => tuple!(env; id, atoms::speculative()),
        Receipt::Stable(id) => tuple!(env; id, atoms::stable()),
    };
    Laggard => |laggard, env| match laggard {
        Laggard::Vanishing(pid) => tuple!(env; atoms::vanishing(), pid),
        Laggard::Restoring(pid) => tuple!(env; atoms::restoring(), pid),
    };
    Box<Rewind> => |rewind, env| {
        let failure = rewind.failure.map(|failure| tuple!(env; failure.cause, failure.check.map_or(0, |id| id.0)));
        tuple!(env; atoms::rewind(), rewind.point, rewind.resume, failure, rewind.cause, rewind.vanish,
            rewind.keeps_point, rewind.receipts, rewind.vanished, rewind.changed)
    };
    News<Kept, Term<'_>> => |news, env| tuple!(env; news.rewind, news.floor, news.fresh, news.remaining, news.aborted);
    Parcel<Kept> => |parcel, env| match parcel {
        Parcel::To(pid, message) => tuple!(env; pid, message),
        Parcel::Addressed(pair) => pair.encode(env),
    };
    Work<Kept> => |work, env| match work {
        Work::Relay(parcels) => tuple!(env; atoms::relay(), parcels),
        Work::Hooks(hooks) => tuple!(env; atoms::hooks(), hooks),
        Work::Reap(pids) => tuple!(env; atoms::reap(), pids),
        Work::LeftBehind(actions) => tuple!(env; atoms::left_behind(), actions),
        Work::Gone(pid) => tuple!(env; atoms::gone(), pid),
    };
    Info<Term<'_>> => |info, env| {
        tuple!(env; info.handle, info.participants, info.depends_on, info.held, info.irreversible)
    };
    HistoryEvent<Term<'_>> => |event, env| {
        let (kind, detail) = match &event.what {
            Happening::Check(handle) => (atoms::check(), Some(*handle).to_term(env)),
            Happening::Commit(handle) => (atoms::commit(), Some(*handle).to_term(env)),
            Happening::Send(to) => (atoms::send(), to.to_term(env)),
            Happening::Receive(from) => (atoms::receive_(), from.to_term(env)),
            Happening::Observe(pid) => (atoms::observe(), pid.to_term(env)),
            Happening::Spawn(pid) => (atoms::spawn(), pid.to_term(env)),
            Happening::Hook(Hook::Commit) => (atoms::on_commit(), atoms::none().encode(env)),
            Happening::Hook(Hook::Rollback) => (atoms::on_rollback(), atoms::none().encode(env)),
            Happening::Effect => (atoms::effect(), atoms::none().encode(env)),
            Happening::Irreversible(action) => (atoms::irreversible(), action.encode(env)),
            Happening::End => (atoms::end(), atoms::none().encode(env)),
        };
        tuple!(env; event.pid, kind, detail)
    };
    Stats => |stats, env| vec![
        (atoms::checkpoints(), stats.checkpoints),
        (atoms::events(), stats.events),
        (atoms::held(), stats.held),
        (atoms::checks(), stats.checks),
        (atoms::settled(), stats.settled),
        (atoms::rolled_back(), stats.rolled_back),
        (atoms::deadlocks(), stats.deadlocks),
        (atoms::irreversible(), stats.irreversible),
    ];
}

impl ToTerm for CarrierTask<Kept> {
    fn to_term<'a>(&self, env: Env<'a>) -> Term<'a> {
        match self {
            CarrierTask::Relay(parcel) => (atoms::relay(), parcel.to_term(env)).encode(env),
            CarrierTask::Admit(to, post) => (atoms::admit(), from_pid(env, *to), post.0).encode(env),
            CarrierTask::Start(child, go, point) => {
                (atoms::started(), from_pid(env, *child), go, point.to_term(env)).encode(env)
            }
            CarrierTask::Ended(pid) => (atoms::ended(), from_pid(env, *pid)).encode(env),
        }
    }
}
