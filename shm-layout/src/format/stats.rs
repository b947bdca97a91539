//! Measurements. They are not part of the truth: a death may leave one off by a little.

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
    #[inline(always)]
    pub fn bucket(late: u64) -> usize {
        let doublings = u64::BITS - (late / Self::FIRST_BOUND).leading_zeros();
        (doublings as usize).min(LATENESS_BUCKETS - 1)
    }

    pub fn bound(bucket: usize) -> Option<u64> {
        (bucket < LATENESS_BUCKETS - 1).then(|| Self::FIRST_BOUND << bucket)
    }
}

/// One callback ID's counts on one lcore. Lcores share no cache line of these.
#[derive(Default)]
#[repr(C)]
pub struct Tally {
    pub armed: U64,
    pub cancelled: U64,
}
