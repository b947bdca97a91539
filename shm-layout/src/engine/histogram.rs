//! Counting expiries and their lateness.
//!
//! The counters are shared and guarded by no lock, so a run of expiries with the same list,
//! callback ID and bucket is added at once. Within a poll, lateness only falls.

use crate::format::{Lateness, Segment, State};

/// Whose counters an expiry goes to. A served timer meets each in a different process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Histograms {
    List,
    Callback,
    Both,
}

pub(super) struct Recorder<'s> {
    segment: &'s Segment<'s>,
    histograms: Histograms,
    /// The run's first state, and the least lateness of its bucket.
    /// That of the timers counted so far, or zero, which no due timer has.
    state: State,
    floor: u64,
    count: u64,
    sum: u64,
}

impl<'s> Recorder<'s> {
    #[inline(always)]
    pub fn new(segment: &'s Segment<'s>, histograms: Histograms) -> Self {
        Self { segment, histograms, state: State(0), floor: 0, count: 0, sum: 0 }
    }

    #[inline(always)]
    pub fn note(&mut self, state: State, late: u64) {
        if !state.is_like(self.state) || late < self.floor {
            self.flush();
            let floor = Lateness::bucket(late).checked_sub(1).and_then(Lateness::bound);
            (self.state, self.floor) = (state, floor.unwrap_or(0));
        }
        self.count += 1;
        self.sum = self.sum.wrapping_add(late);
    }

    #[inline(always)]
    pub fn flush(&mut self) {
        let (count, sum) = (std::mem::take(&mut self.count), std::mem::take(&mut self.sum));
        let state = std::mem::replace(&mut self.state, State(0));
        let add = |lateness: &Lateness| {
            lateness.buckets[Lateness::bucket(self.floor)].fetch_add(count);
            lateness.sum.fetch_add(sum);
        };
        if count != 0 && self.histograms != Histograms::Callback {
            add(&self.segment.list(state.list()).lateness);
        }
        if count != 0 && self.histograms != Histograms::List {
            add(&self.segment.callback(state.callback()).lateness);
        }
    }
}

impl Drop for Recorder<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.flush();
    }
}
