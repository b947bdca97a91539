//! Finding the timers of a list whose holder is paused.
//!
//! Its skiplist cannot be read, so its pollers go through the records, a slice at each poll, and add
//! those that are soon due to the loose set. They change no record and take no lock, and the
//! skiplist is as good as ever when its holder goes on. The progress is in the list, so any poller
//! can take the work over. It counts for one stall only: during that, nothing new can be filed.

use super::Lists;
use crate::Host;
use crate::engine::peer::PAUSED_AFTER;
use crate::format::*;

/// How far ahead one search looks, in nanoseconds, and at least how far for each record. The
/// searches then take about 2% of a CPU.
const WINDOW: u64 = 250_000_000;
const WINDOW_PER_RECORD: u64 = 200;
/// How soon a sleeper tries a stalled lock again, in nanoseconds: later as the stall goes on.
const RETRY: std::ops::RangeInclusive<u64> = 50_000..=4_000_000;

impl<'a, H: Host> Lists<'_, 'a, H> {
    /// What a poll at `now` does about a list that it could not lock: nothing, until the holder seems
    /// paused, and then a search of up to `slice` records. Returns whether that found a timer.
    #[cold]
    pub(in crate::engine) fn evacuate(&self, id: ListId, now: u64, slice: usize) -> bool {
        // What cannot be mapped cannot be delivered here either.
        let _ = self.0.segment.catch_up();
        let (list, time) = (self.0.segment.list(id), self.0.host.now());
        let (lock, records) = (list.lock.word(), self.0.segment.records.len());
        let Some(stall) = lock.stall() else { return false };
        let retry_at = time + (lock.stalled_for(time) / 4).clamp(*RETRY.start(), *RETRY.end());
        list.beacon.retry_lock_at.set(retry_at);
        if lock.stalled_for(time) < PAUSED_AFTER {
            return false;
        }

        let window = WINDOW.max(records as u64 * WINDOW_PER_RECORD);
        let seen @ (progress, horizon) = list.evacuation.get();
        let (next, is_ours) = (progress as u32 as usize, (progress >> 32) as u32 == stall);
        let is_current = is_ours && (next < records || now.saturating_add(window / 4) < horizon);
        let (start, horizon) =
            if is_current { (next.min(records), horizon) } else { (0, now.saturating_add(window)) };
        let end = records.min(start + slice);

        // The holder may have gone on for a moment, and armed the timer that it names.
        let mut earliest = NEVER;
        for index in (start as u32..end as u32).chain(list.intent.timer()) {
            let Ok((timer, state)) = self.records().read(index) else { continue };
            let deadline = timer.deadline();
            let soon_due = deadline <= horizon && state.list() == id && state.needs_entry();
            if soon_due && !self.0.segment.is_in_loose_set(index) {
                self.0.segment.add_to_loose_set(index);
            }
            earliest = if soon_due { earliest.min(deadline) } else { earliest };
        }
        if earliest != NEVER {
            list.beacon.lower_loose(earliest);
        }
        // Commit. After a death or a pause before it, another poller searches the slice again.
        let _ = list.evacuation.cas(seen, (u64::from(stall) << 32 | end as u64, horizon));
        if end < records {
            list.beacon.retry_lock_at.set(0);
        }
        earliest <= now
    }
}
