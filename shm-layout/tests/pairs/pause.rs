//! Stopping a call at an access to shared memory, and choosing the accesses.

use std::cell::Cell;

use shmtimer_layout::crash;

/// More accesses than any script makes, unless it spins for ever.
const ENDLESS: u64 = 1_000_000;
/// A sweep reads thousands of locks that nobody holds. So reads that are further than this from any
/// write, and from both ends of their call, are tried only at every `STRIDE`th.
const NEAR: u64 = 64;
const STRIDE: u64 = 512;

thread_local! {
    /// A trap is a plain function, so it finds its closure here.
    static MEANWHILE: Cell<Option<*const dyn Fn()>> = const { Cell::new(None) };
    static COUNTED: Cell<u64> = const { Cell::new(0) };
}

/// A place where a call can stop: just before one of its accesses.
#[derive(Clone, Copy)]
pub struct Point {
    /// How many came before.
    pub access: u64,
    pub is_write: bool,
}

/// Runs `call`, and `meanwhile` after so many of its accesses. That may end it by [`crash::die`].
/// Returns false if the call ended sooner.
pub fn interrupt(call: impl FnOnce(), accesses: u64, meanwhile: &dyn Fn()) -> bool {
    fn trap() {
        // SAFETY: the trap is set only within `interrupt`, which borrows the closure.
        unsafe { (*MEANWHILE.take().expect("it is set with the trap"))() }
    }
    // SAFETY: only the lifetime changes, and `trap` does not outlast it.
    let meanwhile = unsafe { std::mem::transmute::<&dyn Fn(), *const dyn Fn()>(meanwhile) };
    MEANWHILE.set(Some(meanwhile));
    crash::trap_after_accesses(accesses, trap);
    crash::unless_killed(call);
    MEANWHILE.take().is_none()
}

/// Runs `calls`, and panics rather than let them spin for ever.
pub fn bounded(calls: impl FnOnce()) {
    crash::trap_after_accesses(ENDLESS, || panic!("a call does not end"));
    crash::unless_killed(calls);
}

/// The points of a call. `rehearse` makes that call in a new world, right after the function that
/// it is given, and then calls [`crash::disarm`].
pub fn points(rehearse: impl Fn(&dyn Fn())) -> Vec<Point> {
    fn count() {
        COUNTED.set(COUNTED.get() + 1);
        crash::trap_after_accesses(0, count);
    }
    let accesses_from = |set_trap: &dyn Fn()| {
        COUNTED.set(0);
        rehearse(set_trap);
        COUNTED.get()
    };
    let total = accesses_from(&|| crash::trap_after_accesses(0, count));
    let writes: Vec<u64> = (0..)
        .map(|write| total - accesses_from(&|| crash::trap_after(write, count)))
        .take_while(|&access| access < total)
        .collect();
    let is_near =
        |access: u64| writes.iter().chain(&[0, total]).any(|mark| mark.abs_diff(access) <= NEAR);
    (0..total)
        .filter(|&access| is_near(access) || access.is_multiple_of(STRIDE))
        .map(|access| Point { access, is_write: writes.contains(&access) })
        .collect()
}
