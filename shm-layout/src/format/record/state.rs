//! The word that says what a record is.

use crate::format::{CallbackId, LISTS, ListId, PROCESSES, SPARES};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Free,
    /// Being released by its agent.
    Freeing,
    /// Being set up by its agent.
    Claimed,
    /// A claim that holds a whole arming, and is about to take over the key of another timer.
    Replacing,
    /// Such a claim, once it is certain to have the key.
    Succeeding,
    Idle,
    Pending,
    /// Due, and kept by a service core until its queue can take it.
    Parked,
    Queued,
    /// Being delivered by its agent.
    Running,
    /// Armed, but its new argument or period is still in the intent of its agent's lock.
    Arming,
    /// Only damage leaves this.
    Garbled,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u64 {
        const PERIODIC = 1 << 4;
        const FREE_ON_DELIVERY = 1 << 5;
        /// Freed, but its agent or a list still has the record. The last of them releases it.
        const DOOMED = 1 << 6;
        /// It has an entry in a skiplist, or the holder of that list is about to give it one.
        const FILED = 1 << 7;
        /// It has changed without its list's lock, so its entry may be missing, wrong or needless.
        const LOOSE = 1 << 8;
        /// It was due already when it was armed, by the clock of a poll that may be under way.
        const LATE = 1 << 9;
        /// An earlier delivery of this expiry was cut short.
        const REDELIVERED = 1 << 32;
        /// Its cell has a key.
        const KEYED = 1 << 33;
        /// Another timer has taken over its key, and no id names it any more.
        const SUPERSEDED = 1 << 34;
        /// A one-shot that its consumer has stopped, so that this delivery is its last.
        const STOPPED = 1 << 35;
    }
}

/// | Bits | |
/// |---|---|
/// | 0 to 3 | phase |
/// | 4 to 9, 32 to 35 | flags |
/// | 10 to 18 | callback ID |
/// | 19 to 31 | list |
/// | 36 to 43 | agent |
/// | 44 to 63 | [turn](State::turn) |
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct State(pub(super) u64);

const PHASE: u64 = 15;
const CALLBACK: u64 = 0x1ff << 10;
const LIST: u64 = (LISTS as u64 - 1) << 19;
const AGENT: u64 = 0xff << 36;
const TURN: u64 = !0 << 44;

impl State {
    #[inline]
    pub fn phase(self) -> Phase {
        use Phase::*;
        const PHASES: [Phase; 11] = [
            Free, Freeing, Claimed, Replacing, Succeeding, Idle, Pending, Parked, Queued, Running,
            Arming,
        ];
        PHASES.get((self.0 & PHASE) as usize).copied().unwrap_or(Garbled)
    }

    #[inline]
    pub fn is(self, phase: Phase) -> bool {
        self.0 & PHASE == phase as u64
    }

    #[inline]
    fn is_between(self, first: Phase, last: Phase) -> bool {
        (first as u64..=last as u64).contains(&(self.0 & PHASE))
    }

    /// Whether it has any of `flags`.
    #[inline]
    pub fn has(self, flags: Flags) -> bool {
        self.0 & flags.bits() != 0
    }

    /// Rises with each arming and each change of phase, so that it tells one arming, post or
    /// delivery from the next.
    #[inline]
    pub fn turn(self) -> u32 {
        (self.0 >> TURN.trailing_zeros()) as u32
    }

    #[inline]
    pub fn callback(self) -> CallbackId {
        CallbackId(((self.0 & CALLBACK) >> CALLBACK.trailing_zeros()) as u16)
    }

    /// The list of its latest arming.
    #[inline]
    pub fn list(self) -> ListId {
        ListId::new(((self.0 & LIST) >> LIST.trailing_zeros()) as usize)
    }

    #[inline]
    fn agent(self) -> usize {
        ((self.0 & AGENT) >> AGENT.trailing_zeros()) as usize
    }

    /// The index of the process that is its agent, in a phase that has one.
    #[inline]
    pub fn process(self) -> Option<usize> {
        let has_one = self.is_between(Phase::Freeing, Phase::Succeeding) || self.is(Phase::Running);
        has_one.then_some(self.agent() % PROCESSES)
    }

    /// While `Arming`, the spare that its agent holds, unless that holds its list.
    #[inline]
    pub fn spare(self) -> Option<usize> {
        self.agent().checked_sub(1).map(|spare| spare % SPARES)
    }

    #[inline]
    pub fn is_claim(self) -> bool {
        self.is_between(Phase::Claimed, Phase::Succeeding)
    }

    /// Whether it is a timer that has not been freed.
    #[inline]
    pub fn is_live(self) -> bool {
        self.is_between(Phase::Idle, Phase::Arming) && !self.has(Flags::DOOMED)
    }

    /// Whether an id can name it.
    #[inline]
    pub fn is_allocated(self) -> bool {
        self.is_live() && !self.has(Flags::SUPERSEDED)
    }

    /// Whether it has an arming that is complete and has not ended.
    #[inline]
    pub fn is_armed(self) -> bool {
        self.is_between(Phase::Pending, Phase::Running)
    }

    /// Whether an expiry is still to be delivered, besides any that is being delivered now.
    #[inline]
    pub fn has_expiry_to_come(self) -> bool {
        self.is_armed() && (self.has(Flags::PERIODIC) || !self.is(Phase::Running))
    }

    /// Whether a poll must be able to find it. A periodic timer keeps its entry through every phase
    /// of a delivery, so no consumer needs a list's lock.
    #[inline]
    pub fn needs_entry(self) -> bool {
        (self.is(Phase::Pending) || self.has(Flags::PERIODIC) && self.is_armed())
            && !self.has(Flags::DOOMED)
    }

    /// Whether its own list has an entry for it, at or before its deadline.
    #[inline]
    pub fn is_in_place(self) -> bool {
        self.has(Flags::FILED) && !self.has(Flags::LOOSE) && !self.is(Phase::Arming)
    }

    #[inline]
    pub fn is_queued_for(self, callback: CallbackId) -> bool {
        self.is(Phase::Queued) && self.callback() == callback
    }

    #[inline]
    pub fn is_pending_on(self, list: ListId) -> bool {
        self.agrees(Self(Phase::Pending as u64).with_list(list), PHASE | LIST, Flags::DOOMED)
    }

    /// Both [`State::is_pending_on`] and [`State::is_in_place`].
    #[inline]
    pub fn is_pending_in_place_on(self, list: ListId) -> bool {
        let model = Self(Phase::Pending as u64).with_list(list).with(Flags::FILED);
        self.agrees(model, PHASE | LIST, Flags::DOOMED | Flags::FILED | Flags::LOOSE)
    }

    /// Whether it is idle, has no entry, and is allocated.
    #[inline]
    pub fn is_at_rest(self) -> bool {
        self.agrees(Self(Phase::Idle as u64), PHASE, Flags::all().difference(Flags::KEYED))
    }

    /// Whether it is in the same arming, post or delivery as `earlier`.
    #[inline]
    pub fn continues(self, earlier: Self) -> bool {
        self.agrees(earlier, PHASE | AGENT | TURN, Flags::empty())
    }

    /// Its phase, callback ID, list and common flags, which many timers share.
    #[inline]
    pub fn shape(self) -> u32 {
        self.0 as u32
    }

    /// One that can only be asked about its [shape](State::shape).
    #[inline]
    pub fn of_shape(shape: u32) -> Self {
        Self(shape.into())
    }

    /// As others should see it: a timer that is `Arming` has its new arming already.
    #[inline]
    pub fn visible(self) -> Self {
        if self.is(Phase::Arming) { self.with_phase(Phase::Pending).with_agent(0) } else { self }
    }

    #[inline]
    fn agrees(self, other: Self, fields: u64, flags: Flags) -> bool {
        (self.0 ^ other.0) & (fields | flags.bits()) == 0
    }

    /// The next turn, in `phase`, with no agent.
    #[inline]
    pub(super) fn becoming(self, phase: Phase) -> Self {
        Self(self.0.wrapping_add(1 << TURN.trailing_zeros())).with_phase(phase).with_agent(0)
    }

    #[inline]
    fn with_field(self, field: u64, value: usize) -> Self {
        Self(self.0 & !field | (value as u64) << field.trailing_zeros())
    }

    #[inline]
    pub(super) fn with_phase(self, phase: Phase) -> Self {
        self.with_field(PHASE, phase as usize)
    }

    #[inline]
    pub(super) fn with_callback(self, callback: CallbackId) -> Self {
        self.with_field(CALLBACK, callback.index())
    }

    #[inline]
    pub(super) fn with_list(self, list: ListId) -> Self {
        self.with_field(LIST, list.index())
    }

    #[inline]
    pub(super) fn with_agent(self, agent: usize) -> Self {
        self.with_field(AGENT, agent)
    }

    #[inline]
    pub(super) fn keeping_agent_of(self, old: Self) -> Self {
        self.with_agent(old.agent())
    }

    #[inline]
    pub(super) fn with(self, flags: Flags) -> Self {
        Self(self.0 | flags.bits())
    }

    #[inline]
    pub(super) fn with_if(self, condition: bool, flags: Flags) -> Self {
        if condition { self.with(flags) } else { self }
    }

    #[inline]
    pub(super) fn without(self, flags: Flags) -> Self {
        Self(self.0 & !flags.bits())
    }
}
