//! Counters and lateness, which add up over lists and subtract over time.

use std::array;
use std::iter::Sum;

use serde::{Serialize, Serializer};
use shmtimer::Stats;
use shmtimer_layout::format::{LATENESS_BUCKETS, Lateness};

use crate::human::{nanos, or_dash};

/// The figures of some lists or of a callback ID. See [`Stats`] for the counters.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Figures {
    pub pending: u64,
    pub armed: u64,
    pub cancelled: u64,
    pub fired: u64,
    pub missed: u64,
    pub lateness: Histogram,
}

impl Figures {
    pub(super) fn new(pending: u64, stats: Stats, lateness: Histogram) -> Self {
        let Stats { armed, cancelled, fired, missed, .. } = stats;
        Self { pending, armed, cancelled, fired, missed, lateness }
    }

    /// What has been counted since `earlier`, and what is pending now.
    pub fn since(&self, earlier: &Self) -> Self {
        Self { pending: self.pending, ..self.combine(earlier, u64::saturating_sub) }
    }

    fn combine(&self, other: &Self, op: fn(u64, u64) -> u64) -> Self {
        Self {
            pending: op(self.pending, other.pending),
            armed: op(self.armed, other.armed),
            cancelled: op(self.cancelled, other.cancelled),
            fired: op(self.fired, other.fired),
            missed: op(self.missed, other.missed),
            lateness: Histogram {
                buckets: array::from_fn(|n| {
                    op(self.lateness.buckets[n], other.lateness.buckets[n])
                }),
                sum_ns: op(self.lateness.sum_ns, other.lateness.sum_ns),
            },
        }
    }
}

impl<'a> Sum<&'a Figures> for Figures {
    fn sum<I: Iterator<Item = &'a Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, figures| sum.combine(figures, u64::saturating_add))
    }
}

/// How late expiries were. Each bucket is twice as wide as the one before.
#[derive(Clone, Copy, Debug, Default)]
pub struct Histogram {
    pub buckets: [u64; LATENESS_BUCKETS],
    pub sum_ns: u64,
}

impl Histogram {
    /// What every expiry in `bucket` was less late than, in nanoseconds. The last has no bound.
    pub fn bound(bucket: usize) -> Option<u64> {
        Lateness::bound(bucket)
    }

    /// The bound of `bucket` for people, such as `<512ns`.
    pub fn label(bucket: usize) -> String {
        match Self::bound(bucket) {
            Some(bound) => format!("<{}", nanos(bound)),
            None => format!(">{}", nanos(Self::bound(bucket - 1).unwrap_or(0))),
        }
    }

    /// The labels of the median, the 99th percentile and the maximum.
    pub fn percentiles(&self) -> [String; 3] {
        [50, 99, 100].map(|percent| or_dash(self.percentile(percent).map(Self::label)))
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().copied().fold(0, u64::saturating_add)
    }

    /// The bucket by which `percent` of the expiries are counted, if there are any.
    pub fn percentile(&self, percent: u8) -> Option<usize> {
        let total: u128 = self.buckets.iter().copied().map(u128::from).sum();
        let (rank, mut seen) = ((total * u128::from(percent)).div_ceil(100).max(1), 0);
        self.buckets.iter().position(|&count| {
            seen += u128::from(count);
            seen >= rank
        })
    }
}

impl From<&Lateness> for Histogram {
    fn from(shared: &Lateness) -> Self {
        Self { buckets: array::from_fn(|n| shared.buckets[n].get()), sum_ns: shared.sum.get() }
    }
}

/// As the buckets that are not empty, so that their bounds can change.
impl Serialize for Histogram {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Bucket {
            under_ns: Option<u64>,
            count: u64,
        }
        let used = self.buckets.iter().enumerate().filter(|&(_, &count)| count != 0);
        serializer.collect_seq(used.map(|(n, &count)| Bucket { under_ns: Self::bound(n), count }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_bucket_that_reaches_its_rank() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.percentile(50), None);
        (histogram.buckets[2], histogram.buckets[5], histogram.buckets[9]) = (50, 49, 1);
        let found = [50, 51, 99, 100].map(|percent| histogram.percentile(percent));
        assert_eq!(found, [2, 5, 5, 9].map(Some));
    }
}
