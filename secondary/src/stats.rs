//! The counters that every segment keeps.

use shmtimer_layout::format::{Lateness, List, Segment};

use crate::{CallbackId, Client, Lcores, Result, SlotId};

/// Counts for some lists, since their slot was allocated, or for a callback ID.
///
/// They are read while others work, and a process that dies may leave one off by a little.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Armings, those that replaced another included.
    pub armed: u64,
    /// Armings ended by a stop or a free. Lists count those that they still held.
    pub cancelled: u64,
    /// Expiries taken from the lists, or delivered for the callback ID.
    pub fired: u64,
    /// Ticks of periodic timers that had no expiry of their own.
    pub missed: u64,
    /// Timers now on the lists. Zero for a callback ID.
    pub waiting: u64,
    /// Expiries now in the callback ID's queue. Zero for lists.
    pub queued: u64,
}

impl Stats {
    pub(crate) fn of_lists<'a>(lists: impl IntoIterator<Item = &'a List>) -> Self {
        lists.into_iter().fold(Self::default(), |sum, list| Self {
            armed: sum.armed.wrapping_add(list.armed()),
            cancelled: sum.cancelled.wrapping_add(list.cancelled()),
            fired: sum.fired.wrapping_add(count(&list.lateness)),
            missed: sum.missed.wrapping_add(list.missed.get()),
            waiting: sum.waiting + u64::from(list.head.len.get()),
            queued: 0,
        })
    }

    pub(crate) fn of_callback(segment: &Segment, id: CallbackId) -> Self {
        let callback = segment.callback(id.0);
        let (armed, cancelled) = segment.tables.counts(id.0);
        Self {
            armed,
            cancelled,
            fired: count(&callback.lateness),
            missed: callback.missed.get(),
            waiting: 0,
            queued: callback.queue.len().into(),
        }
    }
}

fn count(lateness: &Lateness) -> u64 {
    lateness.buckets.iter().map(|bucket| bucket.get()).fold(0, u64::wrapping_add)
}

impl Client {
    /// The sums for the given lists of `slot`.
    pub fn stats(&self, slot: SlotId, lcores: impl Into<Lcores>) -> Result<Stats> {
        let engine = self.engine()?;
        self.explain(engine.check_slot(slot.0))?;
        let lists = lcores.into().iter().map(|lcore| slot.0.list(lcore.id().into()));
        let waiting = lists.clone().map(|list| u64::from(engine.segment().waiting(list))).sum();
        Ok(Stats { waiting, ..Stats::of_lists(lists.map(|list| engine.segment().list(list))) })
    }

    /// The sums for one callback ID, over every slot and process.
    pub fn callback_stats(&self, callback: CallbackId) -> Result<Stats> {
        let engine = self.engine()?;
        self.explain(engine.check_callback(callback.0))?;
        Ok(Stats::of_callback(engine.segment(), callback))
    }
}
