//! Counting expiries and their lateness.
//!
//! A histogram is shared and guarded by no lock, so each addition to it is atomic. Expiries that
//! follow each other are about equally late, and so are added up here first.

use crate::format::{CallbackId, Lateness, Segment};

/// Adds to one histogram, when the bucket changes and when it is dropped.
pub(super) struct Recorder<'s> {
    histogram: &'s Lateness,
    /// The least lateness of the bucket that is being counted, and the bucket's width.
    floor: u64,
    width: u64,
    count: u64,
    sum: u64,
}

impl<'s> Recorder<'s> {
    #[inline]
    pub fn new(histogram: &'s Lateness) -> Self {
        Self { histogram, floor: 0, width: 0, count: 0, sum: 0 }
    }

    #[inline(always)]
    pub fn note(&mut self, late: u64) {
        if late.wrapping_sub(self.floor) >= self.width {
            self.change_bucket(Lateness::bucket(late));
        }
        self.count += 1;
        self.sum = self.sum.wrapping_add(late);
    }

    #[cold]
    #[inline(never)]
    fn change_bucket(&mut self, bucket: usize) {
        self.flush();
        self.floor = bucket.checked_sub(1).and_then(Lateness::bound).unwrap_or(0);
        self.width = Lateness::bound(bucket).unwrap_or(u64::MAX) - self.floor;
    }

    #[inline]
    fn flush(&mut self) {
        if self.count != 0 {
            self.histogram.buckets[Lateness::bucket(self.floor)].fetch_add(self.count);
            self.histogram.sum.fetch_add(self.sum);
            (self.count, self.sum) = (0, 0);
        }
    }
}

impl Drop for Recorder<'_> {
    #[inline]
    fn drop(&mut self) {
        self.flush();
    }
}

/// Recorders for the callback IDs that a poll meets. IDs that share a place take turns in it.
#[derive(Default)]
pub(super) struct CallbackRecorders<'s>([Option<(CallbackId, Recorder<'s>)>; 8]);

impl<'s> CallbackRecorders<'s> {
    #[inline(always)]
    pub fn note(&mut self, segment: &'s Segment, callback: CallbackId, late: u64) {
        match &mut self.0[callback.index() % self.0.len()] {
            Some((owner, recorder)) if *owner == callback => recorder.note(late),
            _ => self.take_over(segment, callback).note(late),
        }
    }

    #[cold]
    #[inline(never)]
    fn take_over(&mut self, segment: &'s Segment, callback: CallbackId) -> &mut Recorder<'s> {
        let recorder = Recorder::new(&segment.callback(callback).lateness);
        &mut self.0[callback.index() % self.0.len()].insert((callback, recorder)).1
    }
}
