//! A timer: the truth from which skiplists and queues are rebuilt.
//!
//! ```text
//! Free ⇄ Claimed ⇄ Idle ⇄ Pending ─────────────────────► Running ─► Idle, or Pending if periodic
//!                            └─► (Held) ─► Queued ─────────┘        (served slots)
//! ```
//!
//! Every change of state is a compare-and-swap, except that of a claim.
//!
//! | Phase | Who may change the state |
//! |---|---|
//! | `Free`, `Idle`, `Queued` | anybody, but only the holder of the queue's head makes it `Running` |
//! | `Claimed` | the process that it names |
//! | `Pending`, `Held` | the holder of its list's lock |
//! | `Running` | its runner |
//!
//! A periodic timer stays in its skiplist through every phase of a delivery, so no consumer needs a
//! list's lock. Whatever puts a timer into a skiplist or takes it out holds that lock too.
//!
//! Anybody may free a timer at any time. If its runner or its list is not done with the record, it
//! is only marked [`State::DOOMED`], and the last of those two releases it.

use std::num::NonZeroU64;

use super::{CallbackId, LISTS, ListId, PROCESSES};
use crate::sync::{U32, U64};
use crate::{Damage, Policy, Result, Schedule};

/// What arming, cancelling and expiring a one-shot touch. Two fit in a cache line.
#[derive(Default)]
#[repr(C, align(32))]
pub struct Record {
    state: U64,
    /// The first deadline not yet delivered. While `Idle`, the last one it had, or `NEVER`.
    pub deadline: U64,
    pub arg: U64,
    /// Where the skiplist has it, for `Skiplist::remove`. Part of the index, not of the truth.
    /// A one-shot that has been taken from a queue keeps its receipt here.
    pub entry: U32,
    /// While `Pending`, the list's epoch when it was armed; while `Queued`, its place in the queue;
    /// while `Held` or `Running`, its runner. The low two bits tell the three apart.
    pub stamp: U32,
}

/// The rest of a timer, in an array of its own so that it stays out of the cache.
#[derive(Default)]
#[repr(C)]
pub struct Detail {
    pub period: U64,
    pub policy: U64,
    /// The `Holder` that it dies with, or zero if it is detached.
    pub owner: U32,
    /// The receipt of a periodic timer that has been taken from a queue.
    pub receipt: U32,
}

impl Record {
    #[inline(always)]
    pub fn state(&self) -> State {
        State(self.state.load())
    }

    /// Commits a change of state, unless the state is no longer `old`.
    #[inline(always)]
    #[must_use]
    pub fn replace(&self, old: State, new: State) -> bool {
        self.state.cas(old.0, new.0)
    }

    /// Commits a change of state that nobody can race.
    #[inline(always)]
    pub fn commit(&self, new: State) {
        self.state.store(new.0);
    }
}

impl Detail {
    #[inline]
    pub fn schedule(&self) -> Result<Schedule> {
        let period = NonZeroU64::new(self.period.get()).ok_or(Damage::Record)?;
        Ok(Schedule { period, policy: Policy::from_bits(self.policy.get()) })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Free,
    /// Half allocated or half freed.
    Claimed,
    Idle,
    Pending,
    /// Due, and kept by a service core until its queue can take it.
    Held,
    Queued,
    Running,
    /// No operation writes this.
    Invalid,
}

/// | Bits | |
/// |---|---|
/// | 0 to 2 | phase |
/// | 3 to 6 | flags |
/// | 7 to 15 | callback ID |
/// | 16 to 31 | list; while `Claimed`, the process entry |
/// | 32 to 63 | generation, raised when the timer is freed |
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct State(pub u64);

impl State {
    pub const PERIODIC: u64 = 1 << 3;
    /// An earlier delivery of this expiry was cut short.
    pub const REDELIVERED: u64 = 1 << 4;
    pub const FREE_ON_DELIVERY: u64 = 1 << 5;
    /// Freed, but its runner or its list still has the record.
    pub const DOOMED: u64 = 1 << 6;

    const PHASE: u64 = 7;
    /// The bits that [`State::list`] heeds.
    const LIST: u64 = (LISTS as u64 - 1) << 16;
    const GENERATION: u64 = !0 << 32;

    #[inline(always)]
    pub fn idle(generation: u32) -> Self {
        Self(u64::from(generation) << 32 | Phase::Idle as u64)
    }

    #[inline(always)]
    pub fn phase(self) -> Phase {
        use Phase::*;
        match self.0 & Self::PHASE {
            0 => Free,
            1 => Claimed,
            2 => Idle,
            3 => Pending,
            4 => Held,
            5 => Queued,
            6 => Running,
            _ => Invalid,
        }
    }

    #[inline(always)]
    pub fn is(self, phase: Phase) -> bool {
        self.0 & Self::PHASE == phase as u64
    }

    #[inline(always)]
    pub fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    #[inline(always)]
    pub fn generation(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline(always)]
    pub fn callback(self) -> CallbackId {
        CallbackId((self.0 >> 7 & 0x1ff) as u16)
    }

    #[inline(always)]
    pub fn list(self) -> ListId {
        ListId::new((self.0 >> 16 & 0xffff) as usize)
    }

    pub fn claimant(self) -> usize {
        (self.0 >> 16 & 0xffff) as usize % PROCESSES
    }

    /// Whether an id can name it.
    #[inline(always)]
    pub fn is_allocated(self) -> bool {
        (self.is(Phase::Idle) || self.is_armed()) && !self.has(Self::DOOMED)
    }

    /// Whether it has an arming that has not ended.
    #[inline(always)]
    pub fn is_armed(self) -> bool {
        (Phase::Pending as u64..=Phase::Running as u64).contains(&(self.0 & Self::PHASE))
    }

    /// Whether its list's skiplist has it.
    #[inline(always)]
    pub fn is_indexed(self) -> bool {
        self.is(Phase::Pending) || self.has(Self::PERIODIC) && self.is_armed()
    }

    /// Whether ending or replacing its arming takes its list's lock.
    #[inline(always)]
    pub fn needs_list(self) -> bool {
        self.is_indexed() || self.is(Phase::Held)
    }

    #[inline(always)]
    pub fn is_queued_for(self, callback: CallbackId) -> bool {
        self.is(Phase::Queued) && self.callback() == callback
    }

    #[inline(always)]
    pub fn is_pending_on(self, list: ListId) -> bool {
        self.0 & (Self::PHASE | Self::DOOMED | Self::LIST)
            == Phase::Pending as u64 | (list.index() as u64) << 16
    }

    #[inline(always)]
    pub fn is_one_shot_on(self, list: ListId) -> bool {
        self.is_pending_on(list) && !self.has(Self::PERIODIC)
    }

    /// Whether the two differ in nothing but their generations.
    #[inline(always)]
    pub fn is_like(self, other: Self) -> bool {
        self.0 as u32 == other.0 as u32
    }

    #[inline(always)]
    pub fn with_phase(self, phase: Phase) -> Self {
        Self(self.0 & !Self::PHASE | phase as u64)
    }

    #[inline(always)]
    pub fn with(self, flags: u64) -> Self {
        Self(self.0 | flags)
    }

    #[inline(always)]
    pub fn without(self, flags: u64) -> Self {
        Self(self.0 & !flags)
    }

    /// This generation in `phase`, with all else forgotten.
    #[inline(always)]
    pub fn bare(self, phase: Phase) -> Self {
        Self(self.0 & Self::GENERATION | phase as u64)
    }

    #[inline(always)]
    pub fn pending(self, list: ListId, callback: CallbackId) -> Self {
        let place = (list.index() as u64) << 16 | (callback.index() as u64) << 7;
        Self(self.bare(Phase::Pending).0 | place)
    }

    #[inline(always)]
    pub fn claimed_by(self, entry: usize) -> Self {
        Self(self.bare(Phase::Claimed).0 | (entry as u64) << 16)
    }

    #[inline(always)]
    pub fn next_generation(self) -> Self {
        Self(self.0.wrapping_add(1 << 32))
    }
}
