//! All that is known of format version 1: how to read its records and tables.
//!
//! The offsets are spelled out, so that no change to today's types can shift them. Nothing here
//! writes. Every process that was attached must be gone, so what is read is what a reclaimer of
//! that release would have left.

use std::num::NonZeroU64;

use crate::format::{CallbackId, LATENESS_BUCKETS, ListId, MAGIC, SlotId, SlotKind};
use crate::sync::U64;
use crate::{AdapterSettings, Policy, Schedule};

const FINGERPRINT: u64 = 0x8cf0_117a_a619_656b;
const MAX_TIMERS: u32 = 1 << 26;

/// Where an array starts, the size of an item, and how many there are.
struct Table(usize, usize, usize);

const PROCESSES: Table = Table(704, 128, 256);
const SLOTS: Table = Table(33_472, 256, 64);
const CALLBACKS: Table = Table(49_856, 448, 512);
const TALLIES: Table = Table(279_232, 16, 128 * 512);
const LISTS: Table = Table(1_327_808, 576, 64 * 128);
const RECORDS: usize = 6_046_400;

impl Table {
    fn at(&self, index: usize) -> usize {
        self.0 + index % self.2 * self.1
    }
}

/// A segment of version 1.
#[derive(Clone, Copy)]
pub struct Version1<'a> {
    words: &'a [U64],
    capacity: u32,
}

pub(crate) struct Slot {
    /// A vacant slot keeps its last id, from which the next follows.
    pub id: u32,
    pub allocated: bool,
    pub stopped: bool,
    pub name: String,
    pub adapter: AdapterSettings,
    pub retries: u64,
}

/// A histogram of lateness, and the counts beside it.
#[derive(Default, PartialEq)]
pub(crate) struct Counts {
    pub buckets: [u64; LATENESS_BUCKETS],
    pub sum: u64,
    pub missed: u64,
    pub armed: u64,
    pub cancelled: u64,
}

pub(crate) enum Timer {
    /// It is free, or went with its process. Its next id has this generation.
    Free(u32),
    /// Its record makes no sense. Its next id has this generation.
    Garbled(u32),
    Idle {
        generation: u32,
        deadline: u64,
        arg: u64,
    },
    Armed(Armed),
}

pub(crate) struct Armed {
    pub generation: u32,
    pub list: ListId,
    pub callback: CallbackId,
    pub deadline: u64,
    pub arg: u64,
    pub schedule: Option<Schedule>,
    pub free_on_delivery: bool,
    pub redelivered: bool,
    pub queued: bool,
}

impl<'a> Version1<'a> {
    /// Views `words` as such a segment, if they have its header, records and tables.
    pub fn view(words: &'a [U64]) -> Option<Self> {
        let mut this = Self { words, capacity: 0 };
        if size_of_val(words) < RECORDS
            || (this.u64(0), this.u32(8), this.u64(16)) != (MAGIC, 1, FINGERPRINT)
        {
            return None;
        }
        this.capacity = this.u32(40);
        let whole = size_of_val(words) >= this.detail(this.capacity);
        ((1..=MAX_TIMERS).contains(&this.capacity) && whole).then_some(this)
    }

    pub fn capacity(self) -> u32 {
        self.capacity
    }

    pub fn boot_id(self) -> u128 {
        u128::from(self.u64(32)) << 64 | u128::from(self.u64(24))
    }

    /// The kind of slot 0.
    pub fn plain_kind(self) -> SlotKind {
        SlotId(self.u64(SLOTS.at(0)) as u32).kind()
    }

    /// Whether any timer outlives the processes.
    pub fn has_timers(self) -> bool {
        (0..self.capacity).any(|index| !matches!(self.timer(index), Timer::Free(_)))
    }

    pub(crate) fn salt(self) -> u32 {
        self.u32(44)
    }

    pub(crate) fn recoveries(self) -> u64 {
        self.u64(56)
    }

    /// The entry, PID and name of each process that was last in the table. One that lives holds a
    /// lock on the byte of the file that has its entry's number.
    pub fn processes(self) -> impl Iterator<Item = (usize, u32, String)> {
        let entries = (0..PROCESSES.2).map(|entry| (entry, PROCESSES.at(entry)));
        entries.map(move |(entry, at)| (entry, self.u32(at + 8), self.name(at + 12)))
    }

    pub(crate) fn slots(self) -> impl Iterator<Item = Slot> {
        (0..SLOTS.2).map(|index| SLOTS.at(index)).map(move |at| Slot {
            id: self.u64(at) as u32,
            allocated: self.u64(at) >> 32 != 0,
            stopped: self.u32(at + 24) != 0,
            name: self.name(at + 72),
            adapter: AdapterSettings {
                ticks: self.u64(at + 32),
                tick: self.u64(at + 40),
                capacity: self.u32(at + 48),
                periodic: self.u32(at + 52) != 0,
                counts_unreceived: false,
                created: self.u64(at + 56),
            },
            retries: self.u64(at + 64),
        })
    }

    /// The name and counts of each callback ID.
    pub(crate) fn callbacks(self) -> impl Iterator<Item = (String, Counts)> {
        (0..self.registered()).map(|id| CALLBACKS.at(id)).map(move |at| {
            (self.name(at), Counts { missed: self.u64(at + 384), ..self.histogram(at + 192) })
        })
    }

    /// How many timers of `callback` were armed and cancelled on `lcore`.
    pub(crate) fn tally(self, lcore: usize, callback: usize) -> (u64, u64) {
        let at = TALLIES.at(lcore * CALLBACKS.2 + callback);
        (self.u64(at), self.u64(at + 8))
    }

    pub(crate) fn list_counts(self, list: ListId) -> Counts {
        let at = LISTS.at(list.index());
        let [armed, cancelled, missed] = [168, 176, 184].map(|field| self.u64(at + field));
        Counts { armed, cancelled, missed, ..self.histogram(at + 384) }
    }

    /// The records that are linked into a queue, oldest first. After a death or damage, some may be
    /// missing, repeated or not queued at all.
    pub(crate) fn queue(self, callback: CallbackId) -> impl Iterator<Item = u32> {
        let follow = move |at| self.u32(at).checked_sub(1).filter(|&index| index < self.capacity);
        let first = follow(CALLBACKS.at(callback.index()) + 128);
        let linked = std::iter::successors(first, move |&index| follow(self.detail(index) + 24));
        linked.take(self.capacity as usize)
    }

    pub(crate) fn timer(self, index: u32) -> Timer {
        const FREE: u64 = 0;
        const CLAIMED: u64 = 1;
        const IDLE: u64 = 2;
        const PENDING: u64 = 3;
        const QUEUED: u64 = 5;
        const RUNNING: u64 = 6;
        let (record, detail) = (RECORDS + 32 * index as usize, self.detail(index));
        let state = self.u64(record);
        let (phase, generation) = (state & 7, (state >> 32) as u32);
        let [periodic, redelivered, free_on_delivery, doomed] =
            [3, 4, 5, 6].map(|bit| state >> bit & 1 != 0);
        let (list, callback) =
            ((state >> 16) as usize % LISTS.2, (state >> 7) as usize % CALLBACKS.2);

        // An arming that was committed by a process that then died is written beside its list's lock.
        let intent = LISTS.at(list) + 128;
        let locked = self.u32(LISTS.at(list)) != 0;
        let intended = locked
            && phase == PENDING
            && (self.u32(intent), self.u32(intent + 4)) == (index + 1, state as u32);
        let (arming, schedule) =
            if intended { (intent + 8, intent + 24) } else { (record + 8, detail) };
        let (deadline, arg) = (self.u64(arming), self.u64(arming + 8));
        let policy = match self.u64(schedule + 8) {
            0 => Policy::Skip,
            1 => Policy::Delay,
            backlog => Policy::CatchUp(backlog - 2),
        };
        let schedule =
            NonZeroU64::new(self.u64(schedule)).map(|period| Schedule { period, policy });

        let has_slot = self.u64(SLOTS.at(list / 128)) >> 32 != 0;
        let sound = has_slot && callback < self.registered() && (!periodic || schedule.is_some());
        match phase {
            FREE | CLAIMED => Timer::Free(generation),
            _ if doomed || self.u32(detail + 16) != 0 => Timer::Free(generation.wrapping_add(1)),
            IDLE => Timer::Idle { generation, deadline, arg },
            PENDING..=RUNNING if sound => Timer::Armed(Armed {
                generation,
                list: ListId::new(list),
                callback: CallbackId(callback as u16),
                deadline,
                arg,
                schedule: schedule.filter(|_| periodic),
                free_on_delivery,
                redelivered: redelivered || phase == RUNNING,
                queued: phase == QUEUED,
            }),
            _ => Timer::Garbled(generation.wrapping_add(1)),
        }
    }

    fn registered(self) -> usize {
        (self.u32(48) as usize).clamp(1, CALLBACKS.2)
    }

    fn detail(self, index: u32) -> usize {
        RECORDS + (32 * self.capacity as usize).next_multiple_of(64) + 32 * index as usize
    }

    fn histogram(self, at: usize) -> Counts {
        let buckets = std::array::from_fn(|bucket| self.u64(at + 8 * bucket));
        Counts { buckets, sum: self.u64(at + 184), ..Counts::default() }
    }

    fn name(self, at: usize) -> String {
        let bytes: Vec<_> =
            (at + 1..).take(self.u8(at).min(63).into()).map(|at| self.u8(at)).collect();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    fn u64(self, at: usize) -> u64 {
        self.words[at / 8].get()
    }

    fn u32(self, at: usize) -> u32 {
        u32::from_ne_bytes([0, 1, 2, 3].map(|byte| self.u8(at + byte)))
    }

    fn u8(self, at: usize) -> u8 {
        self.u64(at).to_ne_bytes()[at % 8]
    }
}
