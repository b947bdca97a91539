//! One lcore's list in one slot, and the spares that stand in for a list's lock.

use super::{Head, Lateness, ListId, Lock, NEVER};
use crate::Schedule;
use crate::sync::{Pair, U16, U32, U64, in_order};

/// Waiters spin on the lock and idle polls read the beacon. Neither may take a cache line from the
/// holder, so each part from the beacon on starts one.
#[derive(Default)]
#[repr(C)]
pub struct List {
    pub lock: Lock,
    /// How far the search for a stalled holder's timers has come: the lock's stall and the next
    /// record in the first word, and in the second the latest deadline that it looks for.
    pub evacuation: Pair,
    /// Armings and cancels without the lock. Those with it are counted in the intent.
    pub armed_unlocked: U64,
    pub cancelled_unlocked: U64,
    pub missed: U64,
    pub beacon: Beacon,
    pub intent: Intent,
    pub head: Head,
    pub lateness: Lateness,
}

impl List {
    /// Names a timer, before its `entry` here is removed or replaced. Only the lock's holder may.
    #[inline]
    pub fn begin_removing(&self, timer: u32, entry: u32) {
        self.intent.entry.set(entry);
        self.intent.begin(timer, self.head.len.get().wrapping_sub(1));
        in_order();
    }

    pub fn armed(&self) -> u64 {
        self.intent.armed.get().wrapping_add(self.armed_unlocked.get())
    }

    pub fn cancelled(&self) -> u64 {
        self.intent.cancelled.get().wrapping_add(self.cancelled_unlocked.get())
    }
}

/// What pollers read without the lock. Times are complemented, so that zero is `NEVER`.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Beacon {
    earliest: U64,
    /// Until when some poller sleeps, with a count of sleeps in the low byte. An arm before that
    /// rings the bell.
    pub alarm: U64,
    /// How often a loose timer has been announced, and the earliest time among them.
    loose: Pair,
    /// How many polls have run callbacks, and the latest time that any was given.
    polls: Pair,
    /// By the host's clock, when a sleeper should next try a stalled lock, and the loose set.
    pub retry_lock_at: U64,
    pub retry_loose_at: U64,
}

impl Beacon {
    /// No time in the skiplist is earlier. Only the holder of the lock changes it.
    #[inline]
    pub fn earliest(&self) -> u64 {
        !self.earliest.get()
    }

    #[inline]
    pub fn set_earliest(&self, time: u64) {
        self.earliest.set(!time);
    }

    /// No loose timer of this list is due earlier. It is `NEVER` only if there is none.
    #[inline]
    pub fn earliest_loose(&self) -> u64 {
        !self.loose.second.load()
    }

    /// No timer of this list is due earlier. A loose one may just be moving into the skiplist, so
    /// the order of the two reads matters.
    #[inline]
    pub fn earliest_of_all(&self) -> u64 {
        self.earliest_loose().min(self.earliest())
    }

    pub fn lower_loose(&self, time: u64) {
        self.loose.update(|(version, earliest)| (version.wrapping_add(1), earliest.max(!time)));
    }

    /// What [`Beacon::raise_loose`] needs, if there may be loose timers.
    #[inline]
    pub fn loose_version(&self) -> Option<(u64, u64)> {
        (self.earliest_loose() != NEVER).then(|| self.loose.get())
    }

    /// Sets the earliest loose time, unless another timer has been announced since `version`.
    pub fn raise_loose(&self, version: (u64, u64), time: u64) {
        let _ = self.loose.cas(version, (version.0.wrapping_add(1), !time));
    }

    /// Opens a new epoch for a poll at `now`, and returns it.
    #[inline]
    pub fn open_epoch(&self, now: u64) -> u32 {
        let (epoch, _) =
            self.polls.update(|(epoch, until)| (epoch.wrapping_add(1), until.max(now)));
        (epoch as u32) << 2
    }

    /// Whether a poll that may be under way would take a timer with this deadline.
    #[inline]
    pub fn has_polled(&self, deadline: u64) -> bool {
        deadline <= self.polls.second.get()
    }

    /// The present epoch, which a late timer notes so that a poll can tell that it is too new.
    #[inline]
    pub fn epoch(&self) -> u32 {
        (self.polls.first() as u32) << 2
    }

    /// For a slot's new tenant, whose clock may be another.
    pub fn forget_polls(&self) {
        self.polls.second.set(0);
    }
}

/// The latest step of a lock's holder, written down first so that a repair need look at nothing else.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Intent {
    /// The record + 1 in the low half, and in the high half the skiplist's length without it.
    step: U64,
    /// The entry that it had, if it had one here.
    pub entry: U32,
    /// The blocks + 1 between which entries are moving, or zero. `to` is set for a split alone.
    pub from: U32,
    pub to: U32,
    /// While it is `Arming`, what it is to have.
    pub arg: U64,
    pub period: U64,
    pub policy: U64,
    /// Counters, which are here because they share the cache line.
    pub armed: U64,
    pub cancelled: U64,
}

impl Intent {
    /// As `from`: blocks are being linked or unlinked, which only a rebuild can repair.
    pub const RELINKING: u32 = u32::MAX;

    #[inline]
    pub fn begin(&self, timer: u32, len_without: u32) {
        self.step.store(u64::from(len_without) << 32 | u64::from(timer + 1));
    }

    #[inline]
    pub fn timer(&self) -> Option<u32> {
        (self.step.load() as u32).checked_sub(1)
    }

    /// The schedule of a timer that is `Arming` and periodic.
    #[inline]
    pub fn schedule(&self) -> Option<Schedule> {
        Schedule::from_bits(self.period.load(), self.policy.load())
    }

    pub fn len_without(&self) -> u32 {
        (self.step.get() >> 32) as u32
    }

    pub fn clear(&self) {
        self.step.store(0);
    }
}

/// A lock and an intent for whoever cannot have a list's.
#[derive(Default)]
#[repr(C)]
pub struct Spare {
    pub lock: Lock,
    /// The tag of the list that its holder is arming on, or zero.
    pub list: U16,
    pub intent: Intent,
}

impl Spare {
    /// The list that it stands in for, while it is held.
    pub fn stands_in_for(&self) -> Option<ListId> {
        self.lock.holder().and(usize::from(self.list.load()).checked_sub(1)).map(ListId::new)
    }
}
