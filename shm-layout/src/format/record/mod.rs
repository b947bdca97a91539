//! A timer: the truth from which skiplists and queues are rebuilt.
//!
//! Its state and deadline are private to this folder, where only `protocol.rs` writes them.

mod protocol;
mod state;

pub use protocol::{Change, Filing, RULES, Rule, Target};
pub use state::{Flags, Phase, State};

use super::PROCESSES;
use crate::sync::{Pair, U16, U32, U64};
use crate::{Damage, Result, Schedule};

/// What arming, cancelling and expiring a one-shot touch. Two fit in a cache line.
#[derive(Default)]
#[repr(C, align(32))]
pub struct Record {
    /// The state and the deadline, which can change in one step.
    words: Pair,
    pub arg: U64,
    /// While it is [`Flags::FILED`], where its entry is. Only the holder of that list writes it.
    /// A one-shot that is delivered with no entry has its [`Runner`] here.
    pub link: U32,
    /// The high half of its id, less the salt. It rises when the record is released.
    pub generation: U32,
}

/// The rest of a timer, in an array of its own so that it stays out of the cache.
#[derive(Default)]
#[repr(C)]
pub struct Detail {
    pub period: U64,
    pub policy: U64,
    /// The index + 1 of the process that it dies with, or zero if it is detached.
    pub(super) owner: U16,
    /// While it is [`Flags::REDELIVERED`], how many deliveries of this expiry have begun.
    pub attempts: U16,
    /// While `Running`, its [`Runner`] unless the link has that; while [`Flags::LATE`], the epoch of
    /// its list when it was armed; while `Replacing` or `Succeeding`, the id of its slot.
    pub note: U32,
}

impl Record {
    #[inline]
    pub fn state(&self) -> State {
        State(self.words.first())
    }

    /// The first deadline not yet delivered. While `Idle`, the last one it had, or `NEVER`.
    /// It belongs to a state that is read before it, and then found unchanged.
    #[inline]
    pub fn deadline(&self) -> u64 {
        self.words.second.load()
    }
}

impl Detail {
    #[inline]
    pub fn schedule(&self) -> Result<Schedule> {
        Ok(Schedule::from_bits(self.period.get(), self.policy.get()).ok_or(Damage::Record)?)
    }

    /// The index of the process that it dies with.
    #[inline]
    pub fn owner(&self) -> Option<usize> {
        usize::from(self.owner.get()).checked_sub(1).map(|process| process % PROCESSES)
    }

    #[inline]
    pub fn set_owner(&self, process: Option<usize>) {
        self.owner.set(process.map_or(0, |process| process as u16 + 1));
    }

    #[inline]
    pub fn set_schedule(&self, schedule: Schedule) {
        self.period.store(schedule.period.get());
        self.policy.store(schedule.policy.to_bits());
    }
}

/// Which thread of its process has an expiry in hand. It is written just after the timer starts
/// `Running`, and wiped just before that ends. No entry has its bit 30, and no epoch its bit 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Runner(pub u32);

impl Runner {
    const TAG: u32 = 1 << 30 | 1;

    #[inline]
    pub fn new(thread: u32) -> Self {
        Self(thread << 1 | Self::TAG)
    }

    #[inline]
    pub fn is_in(word: u32) -> bool {
        word & Self::TAG == Self::TAG
    }
}
