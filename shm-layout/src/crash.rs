//! Crash points: a trap on the calling thread's nth write to shared memory. Test builds only.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

#[derive(Clone, Copy)]
enum Fuse {
    Unlit,
    Burning { writes_left: u64, trap: fn() },
    Dead,
}

thread_local! {
    static FUSE: Cell<Fuse> = const { Cell::new(Fuse::Unlit) };
}

struct Death;

/// Lets this thread make `writes` more writes, and calls `trap` just before the next.
///
/// A trap that raises `SIGKILL` or `SIGSTOP` kills or pauses a real process at that point.
pub fn trap_after(writes: u64, trap: fn()) {
    FUSE.set(Fuse::Burning { writes_left: writes, trap });
}

/// Removes the trap, and says whether it was still set.
pub fn disarm() -> bool {
    matches!(FUSE.replace(Fuse::Unlit), Fuse::Burning { .. })
}

/// Runs `operation` as if its process were killed after `writes` writes: it unwinds, and the
/// writes of its destructors are discarded. Returns `None` if that happened.
pub fn die_after<T>(writes: u64, operation: impl FnOnce() -> T) -> Option<T> {
    trap_after(writes, || {
        FUSE.set(Fuse::Dead);
        resume_unwind(Box::new(Death));
    });
    let outcome = catch_unwind(AssertUnwindSafe(operation));
    disarm();
    match outcome {
        Ok(value) => Some(value),
        Err(cause) if cause.is::<Death>() => None,
        Err(cause) => resume_unwind(cause),
    }
}

#[inline]
pub(crate) fn survives_write() -> bool {
    match FUSE.get() {
        Fuse::Unlit => {}
        Fuse::Dead => return false,
        Fuse::Burning { writes_left: 0, trap } => {
            disarm();
            trap();
        }
        Fuse::Burning { writes_left, trap } => trap_after(writes_left - 1, trap),
    }
    true
}
