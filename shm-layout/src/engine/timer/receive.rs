//! Receiving expiries from a queue.

use super::{Engine, Expiry, Receipt};
use crate::engine::histogram::Recorder;
use crate::format::{CallbackId, Flags, LATEST_NOW, SlotId};
use crate::{Host, Result};

/// A one-shot that is this many nanoseconds late is measured by the cheaper clock.
const ROUGH_FROM: u64 = 32_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precision {
    Exact,
    Rough,
}

impl<'a, H: Host> Engine<'a, H> {
    /// Takes up to `limit` of the oldest expiries, but none that was posted after `slot` was freed.
    /// `keep` gets each under the head's lock, so it must only store it. `clock` gives the time, or if
    /// that need not be exact, one up to a few microseconds later.
    ///
    /// A shared queue's lock is not waited for long: see [`Engine::take_unlocked`].
    #[inline(always)]
    pub fn take_batch(
        &self,
        slot: Option<SlotId>,
        callback: CallbackId,
        limit: usize,
        clock: impl Fn(Precision) -> u64,
        mut keep: impl FnMut(Expiry, Receipt<'a>),
    ) -> Result<()> {
        let (mut reading, mut recorder) =
            (None, Recorder::new(&self.segment.callback(callback).lateness));
        let read = |precision| (clock(precision).min(LATEST_NOW), precision);
        self.queues().take(
            slot,
            callback,
            limit,
            #[inline(always)]
            |timer, running| {
                let (now, precision) = reading.get_or_insert_with(|| read(Precision::Rough));
                if *precision == Precision::Rough
                    && (running.has(Flags::PERIODIC)
                        || now.saturating_sub(timer.deadline()) < ROUGH_FROM)
                {
                    (*now, *precision) = read(Precision::Exact);
                }
                recorder.note(now.saturating_sub(timer.deadline()));
                #[expect(clippy::redundant_closure, reason = "`&mut keep` would not be inlined")]
                self.begin_delivery(
                    timer,
                    running,
                    *now,
                    true,
                    #[inline(always)]
                    |expiry, receipt| keep(expiry, receipt),
                )
            },
        )
    }

    /// Takes some expiry of `callback`, if there is one, and no lock.
    #[cold]
    pub fn take_unlocked(
        &self,
        callback: CallbackId,
        clock: impl Fn() -> u64,
    ) -> Result<Option<(Expiry, Receipt<'a>)>> {
        let Some((timer, running)) = self.queues().take_unlocked(callback)? else {
            return Ok(None);
        };
        let (now, mut taken) = (clock().min(LATEST_NOW), None);
        Recorder::new(&self.segment.callback(callback).lateness)
            .note(now.saturating_sub(timer.deadline()));
        self.begin_delivery(timer, running, now, true, |expiry, receipt| {
            taken = Some((expiry, receipt))
        })?;
        Ok(taken)
    }
}
