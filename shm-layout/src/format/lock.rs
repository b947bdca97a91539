//! A spinlock that names its holder. `engine/peer.rs` has what a waiter does.

use super::Holder;
use crate::sync::{U32, U64};

#[derive(Default)]
#[repr(C)]
pub struct Lock {
    word: U64,
    /// Set while a poller waits. Others then stand back, so a busy producer cannot starve it.
    pub wanted: U32,
}

/// The holder in the low half. The high half is zero, or says since when the holder has been *stalled*:
/// a waiter writes the time there when it has spun in vain, and the release wipes it out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LockWord(u64);

impl LockWord {
    #[inline]
    pub fn holder(self) -> Option<Holder> {
        Holder(self.0 as u32).some()
    }

    /// A number that tells this stall from others, if there is one.
    #[inline]
    pub fn stall(self) -> Option<u32> {
        Some((self.0 >> 32) as u32).filter(|&mark| mark != 0)
    }

    /// For how many nanoseconds the holder has been stalled. It wraps after 73 minutes.
    pub fn stalled_for(self, now: u64) -> u64 {
        // The clock of the waiter that made the mark may have been read after ours.
        let ticks = self.stall().map_or(0, |since| mark(now).wrapping_sub(since));
        if ticks > u32::MAX - 0xffff { 0 } else { u64::from(ticks) << 10 }
    }
}

fn mark(now: u64) -> u32 {
    (now >> 10) as u32 | 1
}

impl Lock {
    #[inline]
    pub fn word(&self) -> LockWord {
        LockWord(self.word.load())
    }

    #[inline]
    pub fn holder(&self) -> Option<Holder> {
        self.word().holder()
    }

    /// Takes the lock from `from`, who is not stalled. Acquires what `release` released.
    #[inline(always)]
    #[must_use]
    pub fn take(&self, from: Holder, me: Holder) -> bool {
        self.take_from(LockWord(from.0.into()), me)
    }

    /// Takes the lock if it is still as in `seen`, whose holder is nobody or dead.
    #[inline]
    #[must_use]
    pub fn take_from(&self, seen: LockWord, me: Holder) -> bool {
        self.word.cas(seen.0, me.0.into())
    }

    /// Notes that the holder in `seen` is stalled, unless that is known or it has let go.
    pub fn mark_stalled(&self, seen: LockWord, now: u64) {
        if seen.stall().is_none() {
            let _ = self.word.cas(seen.0, seen.0 | u64::from(mark(now)) << 32);
        }
    }

    /// Undoes a taking from the dead.
    pub fn hand_back(&self, seen: LockWord) {
        self.word.store(seen.0);
    }

    #[inline]
    pub fn release(&self) {
        self.word.store(0);
    }
}
