//! A process's handle on the engine, which is a resource.

use super::engine::ENGINE;
use crate::terms::Kept;
use crate::vm::from_pid;
use parking_lot::Mutex;
use rewind_core::{Checkpoint, Process};
use rustler::sys::{self, ErlNifEnv, ErlNifResourceFlags, ErlNifResourceType};
use rustler::{Encoder, Env, Error, NifResult, Term};
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{null, null_mut};
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

pub type Me = Arc<Process<Kept>>;

pub struct Handle {
    pub me: Me,
    /// The last transaction that the process began while idle, which it knows by its id alone.
    pub outermost: Mutex<Option<Arc<Checkpoint<Kept>>>>,
}

// The emulator aligns a resource for a word, and hands it to any thread.
const _: () = {
    const fn is_shareable<T: Send + Sync>() {}
    is_shareable::<Handle>();
    assert!(align_of::<Handle>() <= align_of::<usize>());
};

static TYPE: AtomicPtr<ErlNifResourceType> = AtomicPtr::new(null_mut());

/// Only while the library is being loaded.
pub fn register(env: Env<'_>) -> bool {
    let (name, flags) = (c"rewind_handle".as_ptr(), ErlNifResourceFlags::ERL_NIF_RT_CREATE);
    // SAFETY: `env` is the load callback's, and the name outlives the call.
    let opened =
        unsafe { sys::enif_open_resource_type(env.as_c_arg(), null(), name, Some(destroy), flags, null_mut()) };
    TYPE.store(opened.cast_mut(), Relaxed);
    !opened.is_null()
}

unsafe extern "C" fn destroy(_: *mut ErlNifEnv, object: *mut c_void) {
    // SAFETY: `make` wrote a `Handle` there, and the emulator calls this once.
    let handle = unsafe { object.cast::<Handle>().read() };
    // A panic must not unwind into the emulator.
    let _ = catch_unwind(AssertUnwindSafe(|| {
        let Handle { me, outermost } = handle;
        drop(outermost);
        if me.detach() {
            ENGINE.forget(&me);
        }
    }));
}

pub fn make(env: Env<'_>, process: Me) -> Term<'_> {
    // SAFETY: a resource is aligned for a pointer, and the term keeps it once it is released here.
    unsafe {
        let object = sys::enif_alloc_resource(TYPE.load(Relaxed), size_of::<Handle>());
        object.cast::<Handle>().write(Handle { me: process, outermost: Mutex::new(None) });
        let term = Term::new(env, sys::enif_make_resource(env.as_c_arg(), object));
        sys::enif_release_resource(object);
        term
    }
}

pub fn open(handle: Term<'_>) -> NifResult<&Handle> {
    let mut object: *const c_void = null();
    // SAFETY: the emulator checks the type, and the term keeps the resource for its lifetime.
    unsafe {
        let found =
            sys::enif_get_resource(handle.get_env().as_c_arg(), handle.as_c_arg(), TYPE.load(Relaxed), &mut object);
        if found == 0 { Err(Error::BadArg) } else { Ok(&*object.cast::<Handle>()) }
    }
}

/// The calling process, given its own handle. Another's is a bad argument.
pub fn caller(handle: Term<'_>) -> NifResult<&Handle> {
    let (env, own) = (handle.get_env(), open(handle)?);
    if from_pid(env, own.me.pid).as_c_arg() == env.pid().encode(env).as_c_arg() { Ok(own) } else { Err(Error::BadArg) }
}
