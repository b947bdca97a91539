//! Crash points: a trap on the calling thread's nth write or access to shared memory. Test builds only.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

#[derive(Clone, Copy)]
enum Fuse {
    Unlit,
    Burning { left: u64, reads_count: bool, trap: fn() },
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
    FUSE.set(Fuse::Burning { left: writes, reads_count: false, trap });
}

/// As [`trap_after`], counting reads too.
pub fn trap_after_accesses(accesses: u64, trap: fn()) {
    FUSE.set(Fuse::Burning { left: accesses, reads_count: true, trap });
}

/// Removes the trap, and says whether it was still set.
pub fn disarm() -> bool {
    matches!(FUSE.replace(Fuse::Unlit), Fuse::Burning { .. })
}

/// Runs `operation` as if its process were killed after `writes` writes: it unwinds, and the
/// writes of its destructors are discarded. Returns `None` if that happened.
pub fn die_after<T>(writes: u64, operation: impl FnOnce() -> T) -> Option<T> {
    trap_after(writes, || die());
    unless_killed(operation)
}

/// For a trap within [`unless_killed`].
pub fn die() -> ! {
    FUSE.set(Fuse::Dead);
    resume_unwind(Box::new(Death))
}

/// Runs `operation`, and then removes the trap. Returns `None` if that called [`die`].
pub fn unless_killed<T>(operation: impl FnOnce() -> T) -> Option<T> {
    let outcome = catch_unwind(AssertUnwindSafe(operation));
    disarm();
    match outcome {
        Ok(value) => Some(value),
        Err(cause) if cause.is::<Death>() => None,
        Err(cause) => resume_unwind(cause),
    }
}

#[inline]
pub(crate) fn before_read() {
    if let Fuse::Burning { reads_count: true, .. } = FUSE.get() {
        burn();
    }
}

#[inline]
pub(crate) fn survives_write() -> bool {
    match FUSE.get() {
        Fuse::Unlit => {}
        Fuse::Dead => return false,
        Fuse::Burning { .. } => burn(),
    }
    true
}

#[inline(never)]
fn burn() {
    let Fuse::Burning { left, reads_count, trap } = FUSE.get() else { return };
    match left.checked_sub(1) {
        Some(left) => FUSE.set(Fuse::Burning { left, reads_count, trap }),
        None => {
            disarm();
            trap();
        }
    }
}
