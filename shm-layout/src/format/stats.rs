//! Measurements. They are not part of the truth: a death may leave one off by a little.

use super::ListId;
use crate::sync::{Array, U64};

pub const LATENESS_BUCKETS: usize = 23;

/// How long after their deadlines expiries were handled. Its count is the number fired.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Lateness {
    pub buckets: Array<U64, LATENESS_BUCKETS>,
    /// Nanoseconds, wrapping.
    pub sum: U64,
}

impl Lateness {
    const FIRST_BOUND: u64 = 256;

    /// Bucket `n` takes what is under `256 << n` nanoseconds, and the last takes the rest.
    #[inline]
    pub fn bucket(late: u64) -> usize {
        let doublings = u64::BITS - (late / Self::FIRST_BOUND).leading_zeros();
        (doublings as usize).min(LATENESS_BUCKETS - 1)
    }

    pub fn bound(bucket: usize) -> Option<u64> {
        (bucket < LATENESS_BUCKETS - 1).then(|| Self::FIRST_BOUND << bucket)
    }
}

/// Some of one callback ID's counts. Lists share no cache line of these.
#[derive(Default)]
#[repr(C)]
pub struct Tally {
    pub armed: Count,
    pub cancelled: Count,
}

/// A counter that belongs to the first list to use it, whose lock then spares it an atomic addition.
/// That list's tag is in the top 14 bits.
#[derive(Default)]
#[repr(transparent)]
pub struct Count(U64);

impl Count {
    const BITS: u32 = 50;

    pub fn get(&self) -> u64 {
        self.0.get() % (1 << Self::BITS)
    }

    /// The tag of the list that it belongs to, or zero.
    pub fn owner(&self) -> u16 {
        (self.0.get() >> Self::BITS) as u16
    }

    /// For the holder of the lock of `list`. Returns false if the counter is another list's.
    #[inline(always)]
    #[must_use]
    pub fn add_for(&self, list: ListId) -> bool {
        let (word, tag) = (self.0.get(), u64::from(list.tag()));
        if word >> Self::BITS == tag {
            self.0.set(word + 1);
            return true;
        }
        word == 0 && self.0.cas(0, tag << Self::BITS | 1)
    }
}
