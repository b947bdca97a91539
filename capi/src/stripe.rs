//! Giving threads different stripes, so that their counters lie on different cache lines.
//!
//! In a shared library a thread-local costs a call. So a thread takes the stripe that its identity
//! hashes to, where it can find it without one, and another only if that is taken.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) const STRIPES: usize = 128;

/// The identity of the thread that took each stripe, or zero. Sharing one is only slower.
static TAKERS: [AtomicUsize; STRIPES] = [const { AtomicUsize::new(0) }; STRIPES];

/// The calling thread's stripe.
#[inline]
pub(crate) fn mine() -> usize {
    let me = identity();
    let home = me.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - STRIPES.ilog2());
    if TAKERS[home].load(Relaxed) == me { home } else { take(home) % STRIPES }
}

#[cold]
#[inline(never)]
fn take(home: usize) -> usize {
    thread_local!(static TAKEN: Cell<Option<usize>> = const { Cell::new(None) });
    // A new thread often has the identity of one that has ended, and then inherits its stripe.
    let take = |&stripe: &usize| {
        let taken = TAKERS[stripe].compare_exchange(0, identity(), Relaxed, Relaxed);
        taken.is_ok() || taken == Err(identity())
    };
    let search = || (home..STRIPES).chain(0..home).find(take).unwrap_or(home);
    let stripe = TAKEN.get().unwrap_or_else(search);
    TAKEN.set(Some(stripe));
    stripe
}

/// Not zero, and no other live thread's.
#[inline(always)]
fn identity() -> usize {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the ABI puts the thread pointer there, and it never changes.
    unsafe {
        let pointer;
        std::arch::asm!("mov {}, fs:0", out(reg) pointer, options(pure, nomem, nostack));
        pointer
    }
    #[cfg(not(target_arch = "x86_64"))]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::pthread_self() as usize
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Barrier;
    use std::thread;

    use super::*;

    #[test]
    fn live_threads_keep_stripes_of_their_own() {
        const THREADS: usize = 64;
        let all_alive = Barrier::new(THREADS);
        let ask = || {
            let first = mine();
            all_alive.wait();
            assert_eq!(mine(), first);
            first
        };
        let stripes: HashSet<_> = thread::scope(|scope| {
            let threads: Vec<_> = (0..THREADS).map(|_| scope.spawn(ask)).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        assert_eq!(stripes.len(), THREADS);
    }
}
