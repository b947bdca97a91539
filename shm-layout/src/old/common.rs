//! What versions 1 and 2 encode in the same way.

use std::num::NonZeroU64;

use super::Process;
use super::bytes::Bytes;
use crate::contents::{Counts, Slot};
use crate::format::SlotKind;
use crate::{AdapterSettings, Policy, Schedule};

pub const PROCESSES: usize = 256;
pub const SLOTS: usize = 64;
pub const LCORES: usize = 128;
pub const CALLBACKS: usize = 512;
pub const MAX_TIMERS: u32 = 1 << 26;

/// The first 64 bytes of a segment.
#[derive(Clone, Copy)]
pub struct Header<'a>(pub Bytes<'a>);

impl Header<'_> {
    pub const SIZE: usize = 64;

    /// The version and the fingerprint, if it has shmtimer's mark.
    pub fn format(self) -> Option<(u32, u64)> {
        (self.0.u64(0).to_le_bytes() == *b"shmtimer").then(|| (self.0.u32(8), self.0.u64(16)))
    }

    pub fn boot_id(self) -> u128 {
        u128::from(self.0.u64(32)) << 64 | u128::from(self.0.u64(24))
    }

    /// How many timers the segment was made for, unless that is out of range.
    pub fn first_capacity(self) -> Option<u32> {
        Some(self.0.u32(40)).filter(|timers| (1..=MAX_TIMERS).contains(timers))
    }

    pub fn salt(self) -> u32 {
        self.0.u32(44)
    }

    /// How many callback IDs are registered.
    pub fn callbacks(self) -> u16 {
        self.0.u32(48).clamp(1, CALLBACKS as u32) as u16
    }

    /// The id of the timer in record `index`, whose state word has the generation in its high half.
    pub fn timer_id(self, index: u32, state: u64) -> u64 {
        u64::from(((state >> 32) as u32).wrapping_add(self.salt())) << 32 | u64::from(index)
    }
}

pub fn process(entry: Bytes) -> Process {
    Process { pid: entry.u32(8), name: entry.name(12) }
}

/// A slot that has ever been allocated, without what only version 2 has. One that somebody was
/// trying to free is still allocated.
pub fn slot(index: usize, entry: Bytes, name_offset: usize) -> Option<Slot> {
    let tenancy = entry.u64(0);
    (tenancy != 0).then(|| Slot {
        index,
        kind: match tenancy >> 6 & 3 {
            0 => SlotKind::Polled,
            1 => SlotKind::Served,
            _ => SlotKind::CallerClock,
        },
        generation: tenancy as u32 >> 8,
        allocated: tenancy >> 32 != 0,
        name: entry.name(name_offset),
        stopped: entry.u32(24) != 0,
        adapter: AdapterSettings {
            ticks: entry.u64(32),
            tick: entry.u64(40),
            capacity: entry.u32(48),
            periodic: entry.u32(52) != 0,
            counts_unreceived: false,
            created: entry.u64(56),
        },
        destinations: Vec::new(),
        retries: entry.u64(64),
    })
}

/// A histogram of lateness: 23 buckets, and then their sum.
pub fn lateness(histogram: Bytes) -> Counts {
    let lateness = histogram.u64s(0, 23).collect();
    Counts { lateness, lateness_sum: histogram.u64(184), ..Counts::default() }
}

/// A period, and then a policy. A period of zero is none.
pub fn schedule(words: Bytes) -> Option<Schedule> {
    let policy = match words.u64(8) {
        0 => Policy::Skip,
        1 => Policy::Delay,
        backlog => Policy::CatchUp(backlog - 2),
    };
    NonZeroU64::new(words.u64(0)).map(|period| Schedule { period, policy })
}
