//! What the processes of one DPDK run share in a memzone, which no later run inherits.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU64};

use shmtimer_layout::format::LCORES;

#[repr(C)]
pub struct Mark {
    /// The segment's salt and, above it, which of the prefix's names it has. Zero if there is none.
    segment: AtomicU64,
    /// For each list of a slot, one more than the lcore id that it stands for, or zero.
    pub lists: [AtomicU16; LCORES],
}

impl Mark {
    /// A new memzone may hold anything.
    pub fn clear(&self) {
        self.segment.store(0, Relaxed);
        self.lists.iter().for_each(|list| list.store(0, Relaxed));
    }

    /// The number of the segment's name, and its salt.
    pub fn segment(&self) -> Option<(u32, u32)> {
        let word = self.segment.load(Acquire);
        (word != 0).then_some(((word >> 32) as u32, word as u32))
    }

    pub fn set_segment(&self, number: u32, salt: u32) {
        self.segment.store(u64::from(number) << 32 | u64::from(salt), Release);
    }
}
