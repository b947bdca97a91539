//! Sleeping on a word of shared memory.

use std::ptr;

use shmtimer_layout::sync::U32;

use crate::clock;

/// Sleeps while `word` is `expected`, until woken with a bit of `mask`, interrupted, or `until`
/// on the segment's clock.
pub fn wait(word: &U32, expected: u32, until: u64, mask: u32) {
    let until = clock::local_timespec(until);
    futex(word, libc::FUTEX_WAIT_BITSET, expected, &raw const until, mask);
}

/// Wakes every thread that sleeps on `word` with a bit of `mask`.
pub fn wake(word: &U32, mask: u32) {
    futex(word, libc::FUTEX_WAKE_BITSET, i32::MAX as u32, ptr::null(), mask);
}

/// Every outcome means "look again", so none is returned.
fn futex(word: &U32, operation: i32, value: u32, until: *const libc::timespec, mask: u32) {
    let (word, unused) = (ptr::from_ref(word), ptr::null::<u32>());
    // SAFETY: `word` is a live 32-bit atomic, and `until` is null or the caller's timespec.
    unsafe { libc::syscall(libc::SYS_futex, word, operation, value, until, unused, mask) };
}
