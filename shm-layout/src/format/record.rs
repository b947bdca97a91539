//! A timer: the truth from which skiplists and queues are rebuilt.
//!
//! ```text
//! Free ⇄ Claimed ⇄ Idle ⇄ Pending ─────────────────────► Running ─► Idle, or Pending if periodic
//!                            └─► (Held) ─► Queued ─────────┘        (served slots)
//! ```
//!
//! An arm that changes more than the deadline and the list passes through `Arming`. `engine/mod.rs`
//! has the rule of who may change a record.

use super::{CallbackId, LISTS, ListId, PROCESSES};
use crate::sync::{Pair, U16, U32, U64};
use crate::{Damage, Result, Schedule};

/// What arming, cancelling and expiring a one-shot touch. Two fit in a cache line.
#[derive(Default)]
#[repr(C, align(32))]
pub struct Record {
    /// The state and the deadline, which can change in one step.
    words: Pair,
    pub arg: U64,
    /// While it is [`State::FILED`], where its entry is. Only the holder of that list writes it.
    /// Otherwise a delivery from a queue keeps its receipt here.
    pub entry: U32,
    /// While `Queued`, its place in the queue; while `Running`, its [`Runner`](super::Runner); while
    /// [`State::LATE`], the list's epoch when it was armed. The low two bits tell the three apart.
    pub stamp: U32,
}

/// The rest of a timer, in an array of its own so that it stays out of the cache.
#[derive(Default)]
#[repr(C)]
pub struct Detail {
    pub period: U64,
    pub policy: U64,
    /// The entry + 1 of the process that it dies with, or zero if it is detached.
    pub(super) owner: U16,
    /// While it is [`State::REDELIVERED`], how many deliveries of this expiry have begun.
    pub attempts: U16,
    /// Its callback ID, which the state has no room for while it is `Running`.
    pub callback: U16,
    /// The receipt of a delivery from a queue, if the timer has an entry meanwhile.
    pub receipt: U16,
}

impl Record {
    #[inline(always)]
    pub fn state(&self) -> State {
        State(self.words.first())
    }

    /// The first deadline not yet delivered. While `Idle`, the last one it had, or `NEVER`.
    #[inline(always)]
    pub fn deadline(&self) -> &U64 {
        &self.words.second
    }

    /// Commits a change of state, unless the state is no longer `old`.
    #[inline(always)]
    #[must_use]
    pub fn replace(&self, old: State, new: State) -> bool {
        self.words.cas_first(old.0, new.0)
    }

    /// Commits a state and a deadline together, unless either is no longer as in `old`.
    #[inline(always)]
    #[must_use]
    pub fn replace_both(&self, old: (State, u64), new: (State, u64)) -> bool {
        self.words.cas((old.0.0, old.1), (new.0.0, new.1))
    }

    /// Commits a change of state that nobody can race.
    #[inline(always)]
    pub fn commit(&self, new: State) {
        self.words.store_first(new.0);
    }
}

impl Detail {
    #[inline]
    pub fn schedule(&self) -> Result<Schedule> {
        Ok(Schedule::from_bits(self.period.get(), self.policy.get()).ok_or(Damage::Record)?)
    }

    /// The entry of the process that it dies with.
    #[inline]
    pub fn owner(&self) -> Option<usize> {
        usize::from(self.owner.get()).checked_sub(1).map(|entry| entry % PROCESSES)
    }

    #[inline]
    pub fn set_owner(&self, entry: Option<usize>) {
        self.owner.set(entry.map_or(0, |entry| entry as u16 + 1));
    }

    #[inline]
    pub fn set_schedule(&self, schedule: Schedule) {
        self.period.store(schedule.period.get());
        self.policy.store(schedule.policy.to_bits());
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
    /// Being given a new argument, callback ID or period. An intent has the old ones.
    Arming,
}

/// | Bits | |
/// |---|---|
/// | 0 to 2 | phase |
/// | 3 to 6, 29 to 31 | flags |
/// | 7 to 15 | callback ID, or else the [agent](State::agent) |
/// | 16 to 28 | list |
/// | 32 to 63 | generation, raised when the timer is freed. Its top bit is [`State::KEYED`]. |
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct State(pub u64);

impl State {
    pub const PERIODIC: u64 = 1 << 3;
    /// An earlier delivery of this expiry was cut short.
    pub const REDELIVERED: u64 = 1 << 4;
    pub const FREE_ON_DELIVERY: u64 = 1 << 5;
    /// Freed, but its runner or a list still has the record. The last of them releases it.
    pub const DOOMED: u64 = 1 << 6;
    /// It has an entry in a skiplist, or the holder of that list is about to give it one.
    pub const FILED: u64 = 1 << 29;
    /// It has changed without its list's lock, so its entry may be missing, wrong or needless.
    pub const LOOSE: u64 = 1 << 30;
    /// It was due already when it was armed, by the clock of a poll that may be under way.
    pub const LATE: u64 = 1 << 31;
    /// It may have a key; its cell says for sure, since format 1 counted generations in this bit too.
    /// As a part of the generation it lasts through every change, and is a part of the id.
    pub const KEYED: u64 = 1 << 63;
    /// While `Claimed`: it is taking over the key of another timer, and holds its whole arming.
    pub const REPLACING: u64 = Self::REDELIVERED;
    /// With that: unless the other timer has an expiry to come.
    pub const IF_ABSENT: u64 = Self::FREE_ON_DELIVERY;

    const PHASE: u64 = 7;
    const CALLBACK: u64 = 0x1ff << 7;
    const LIST: u64 = (LISTS as u64 - 1) << 16;
    const GENERATION: u64 = !0 << 32;

    /// For the default callback ID.
    #[inline(always)]
    pub fn idle(generation: u32) -> Self {
        Self(u64::from(generation) << 32 | Phase::Idle as u64)
    }

    #[inline(always)]
    pub fn phase(self) -> Phase {
        use Phase::*;
        [Free, Claimed, Idle, Pending, Held, Queued, Running, Arming]
            [(self.0 & Self::PHASE) as usize]
    }

    #[inline(always)]
    pub fn is(self, phase: Phase) -> bool {
        self.0 & Self::PHASE == phase as u64
    }

    /// Whether it has any of `flags`.
    #[inline(always)]
    pub fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    #[inline(always)]
    pub fn generation(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// Of a state that has no [agent](State::agent), or comes from [`Segment::visible`](super::Segment::visible).
    #[inline(always)]
    pub fn callback(self) -> CallbackId {
        CallbackId(self.agent() as u16)
    }

    /// Who has the record to itself: while `Claimed` or `Running`, a process entry; while `Arming`,
    /// a spare + 1, or zero for the holder of its list.
    #[inline(always)]
    pub fn agent(self) -> usize {
        ((self.0 & Self::CALLBACK) >> 7) as usize
    }

    #[inline(always)]
    pub fn list(self) -> ListId {
        ListId::new(((self.0 & Self::LIST) >> 16) as usize)
    }

    /// Whether an id can name it.
    #[inline(always)]
    pub fn is_allocated(self) -> bool {
        self.0 & Self::PHASE >= Phase::Idle as u64 && !self.has(Self::DOOMED)
    }

    /// Whether it has an arming that has not ended.
    #[inline(always)]
    pub fn is_armed(self) -> bool {
        (Phase::Pending as u64..=Phase::Running as u64).contains(&(self.0 & Self::PHASE))
    }

    /// Whether an expiry is still to be delivered, besides any that is being delivered now.
    #[inline]
    pub fn has_expiry_to_come(self) -> bool {
        self.is_armed() && (self.has(Self::PERIODIC) || !self.is(Phase::Running))
    }

    #[inline(always)]
    pub fn is_keyed(self) -> bool {
        self.has(Self::KEYED)
    }

    /// Whether a poll must be able to find it. A periodic timer keeps its entry through every phase
    /// of a delivery, so no consumer needs a list's lock.
    #[inline(always)]
    pub fn needs_entry(self) -> bool {
        (self.is(Phase::Pending) || self.has(Self::PERIODIC) && self.is_armed())
            && !self.has(Self::DOOMED)
    }

    /// Whether its own list has an entry for it, at or before its deadline.
    #[inline(always)]
    pub fn is_in_place(self) -> bool {
        self.0 & (Self::FILED | Self::LOOSE) == Self::FILED && !self.is(Phase::Arming)
    }

    #[inline(always)]
    pub fn is_queued_for(self, callback: CallbackId) -> bool {
        self.is(Phase::Queued) && self.callback() == callback
    }

    #[inline(always)]
    pub fn is_pending_on(self, list: ListId) -> bool {
        self.0 & (Self::PHASE | Self::DOOMED | Self::LIST)
            == Self(Phase::Pending as u64).with_list(list).0
    }

    /// Both [`State::is_pending_on`] and [`State::is_in_place`].
    #[inline(always)]
    pub fn is_pending_in_place_on(self, list: ListId) -> bool {
        self.0 & (Self::PHASE | Self::LIST | Self::DOOMED | Self::FILED | Self::LOOSE)
            == Self(Phase::Pending as u64 | Self::FILED).with_list(list).0
    }

    #[inline(always)]
    pub fn with_phase(self, phase: Phase) -> Self {
        Self(self.0 & !Self::PHASE | phase as u64)
    }

    #[inline(always)]
    pub fn with_callback(self, callback: CallbackId) -> Self {
        self.with_agent(callback.index())
    }

    #[inline(always)]
    pub fn with_agent(self, agent: usize) -> Self {
        Self(self.0 & !Self::CALLBACK | (agent as u64) << 7)
    }

    #[inline(always)]
    pub fn with_list(self, list: ListId) -> Self {
        Self(self.0 & !Self::LIST | (list.index() as u64) << 16)
    }

    #[inline(always)]
    pub fn with(self, flags: u64) -> Self {
        Self(self.0 | flags)
    }

    #[inline(always)]
    pub fn without(self, flags: u64) -> Self {
        Self(self.0 & !flags)
    }

    /// Without the flags that speak of its entry.
    #[inline(always)]
    pub fn unfiled(self) -> Self {
        self.without(Self::FILED | Self::LOOSE)
    }

    /// As the successor of `old` by a change that touches no skiplist, and brings no deadline forward.
    #[inline(always)]
    pub fn keeping_entry_of(self, old: Self) -> Self {
        match (old.has(Self::FILED), self.needs_entry()) {
            (false, false) => self.unfiled(),
            (true, true) => self.unfiled().with(old.0 & (Self::FILED | Self::LOOSE)),
            _ => self.loose_after(old),
        }
    }

    /// As the successor of `old` by a change that leaves its entry, if it has one, wrong.
    #[inline(always)]
    pub fn loose_after(self, old: Self) -> Self {
        self.unfiled().with(old.0 & Self::FILED | Self::LOOSE)
    }

    /// This generation in `phase`, with all else forgotten.
    #[inline(always)]
    pub fn bare(self, phase: Phase) -> Self {
        Self(self.0 & Self::GENERATION | phase as u64)
    }

    #[inline(always)]
    pub fn pending(self, list: ListId, callback: CallbackId) -> Self {
        self.bare(Phase::Pending).with_list(list).with_callback(callback)
    }

    #[inline(always)]
    pub fn claimed_by(self, entry: usize) -> Self {
        self.bare(Phase::Claimed).with_agent(entry)
    }

    #[inline(always)]
    pub fn next_generation(self) -> Self {
        Self(self.0.wrapping_add(1 << 32) & !Self::KEYED | self.0 & Self::KEYED)
    }
}
