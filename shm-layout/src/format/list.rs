//! One lcore's list in one slot.

use super::{Head, Lateness, Lock};
use crate::sync::{U32, U64};

/// Each field starts a cache line: waiters spin on the lock, idle polls read the beacon, and
/// neither may take a line from the holder.
#[derive(Default)]
#[repr(C)]
pub struct List {
    pub lock: Lock,
    pub beacon: Beacon,
    pub intent: Intent,
    pub head: Head,
    pub lateness: Lateness,
}

/// What pollers read without the lock.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Beacon {
    /// Complemented, so that zero is `NEVER`.
    earliest: U64,
    /// Until when some poller sleeps, with a count of sleeps in the low byte. An arm before that
    /// rings the bell.
    pub alarm: U64,
    /// Polls that found something due.
    pub epoch: U64,
    /// Set when a timer was freed without the lock, and its record is still to be released.
    pub has_doomed: U32,
}

impl Beacon {
    /// No key in the list is earlier. Arming lowers it; only a poll raises it.
    #[inline(always)]
    pub fn earliest(&self) -> u64 {
        !self.earliest.get()
    }

    /// What a record is stamped with when armed, so that a poll can tell that it is too new.
    /// It is odd, where every other stamp is even.
    #[inline(always)]
    pub fn stamp(&self) -> u32 {
        (self.epoch.get() as u32) << 1 | 1
    }

    /// For the holder of the list's lock.
    #[inline(always)]
    pub fn set_earliest(&self, key: u64) {
        self.earliest.set(!key);
    }
}

/// The arming under way, written down so that a repair can finish it, and the counters that
/// share its cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Intent {
    /// The record's index + 1, or zero.
    pub timer: U32,
    /// The low half of the state that commits it: phase, flags, callback ID and list.
    pub state: U32,
    pub deadline: U64,
    pub arg: U64,
    pub period: U64,
    pub policy: U64,
    pub armed: U64,
    pub cancelled: U64,
    pub missed: U64,
}
