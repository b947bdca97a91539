//! An expiry in the hands of the application, from a poll or from a queue.

use super::Engine;
use crate::engine::records::Timer;
use crate::format::*;
use crate::{Host, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry {
    pub timer: TimerId,
    pub callback: CallbackId,
    pub lcore: u8,
    pub periodic: bool,
    /// One, unless earlier deliveries of it were cut short or given back.
    pub attempt: u16,
    pub key: Option<Key>,
    pub arg: u64,
    /// Of the first tick that it stands for.
    pub deadline: u64,
    /// How many later ticks it also stands for.
    pub missed: u64,
}

/// What it takes to end a delivery. Until then the timer is `Running`, and a death of this process
/// has it delivered again. It must be ended once, on the thread that took it.
#[derive(Clone, Copy)]
#[must_use]
pub struct Receipt<'a> {
    pub(super) timer: Timer<'a>,
    terms: Terms,
}

/// A [`Receipt`] that belongs to no thread, and borrows nothing.
#[derive(Clone, Copy)]
#[must_use]
pub struct Ticket {
    index: u32,
    terms: Terms,
}

#[derive(Clone, Copy)]
struct Terms {
    /// The state in which it was taken.
    running: State,
    /// A periodic timer's next deadline.
    next: u64,
    /// Whether that is due already, and goes straight back into the queue.
    is_behind: bool,
}

/// Ends a poll's delivery when it is dropped, and so even if the callback panics.
struct Ending<'e, 'a, H: Host>(&'e Engine<'a, H>, Receipt<'a>);

/// Linux has no thread of this number.
const NO_THREAD: u32 = 0;

impl Receipt<'_> {
    /// The timer's state, unless this thread has since reset, stopped or freed it.
    #[inline]
    pub(super) fn still_running(&self) -> Option<State> {
        Some(self.timer.state()).filter(|state| state.continues(self.terms.running))
    }
}

impl<'a, H: Host> Engine<'a, H> {
    /// Gives `then` a timer that has just started `running`, at `now`.
    #[inline(always)]
    pub(super) fn begin_delivery(
        &self,
        timer: Timer<'a>,
        running: State,
        now: u64,
        is_from_queue: bool,
        then: impl FnOnce(Expiry, Receipt<'a>),
    ) -> Result<()> {
        // Two calls, so that an expiry with no key is not copied as if it had one.
        if running.has(Flags::KEYED | Flags::REDELIVERED) {
            let (attempt, cell) = self.attempt_and_cell(timer, running)?;
            let (expiry, receipt) = self.describe(timer, running, now, is_from_queue)?;
            then(Expiry { attempt, key: cell.and_then(KeyCell::key), ..expiry }, receipt);
        } else {
            let (expiry, receipt) = self.describe(timer, running, now, is_from_queue)?;
            then(expiry, receipt);
        }
        Ok(())
    }

    /// As a first attempt, with no key.
    #[inline(always)]
    fn describe(
        &self,
        timer: Timer<'a>,
        running: State,
        now: u64,
        is_from_queue: bool,
    ) -> Result<(Expiry, Receipt<'a>)> {
        let (deadline, periodic) = (timer.deadline(), running.has(Flags::PERIODIC));
        let (missed, next) = match periodic {
            true => self.records().detail(timer).schedule()?.advance(deadline, now),
            false => (0, 0),
        };
        if missed != 0 {
            self.segment.callback(running.callback()).missed.fetch_add(missed);
        }
        let expiry = Expiry {
            timer: self.records().id(timer.handle()),
            callback: running.callback(),
            lcore: running.list().lcore() as u8,
            periodic,
            attempt: 1,
            key: None,
            arg: timer.record.arg.get(),
            deadline,
            missed,
        };
        let is_behind = is_from_queue && periodic && next <= now;
        Ok((expiry, Receipt { timer, terms: Terms { running, next, is_behind } }))
    }

    #[inline(never)]
    fn attempt_and_cell(
        &self,
        timer: Timer<'a>,
        running: State,
    ) -> Result<(u16, Option<KeyCell<'a>>)> {
        // What this process cannot map is left for another, or for a later try.
        let cell = self.segment.cell_of(timer.index, running).inspect_err(|_| {
            while !self.put_back(timer, timer.state()) {}
            self.lists().ring_for(running.list());
        })?;
        cell.inspect(|&cell| self.segment.prefetch_key_hint(cell));
        Ok((self.records().count_attempt(timer, running), cell))
    }

    /// Shows a poll's expiry to `callback`, and ends the delivery.
    #[inline(always)]
    pub(super) fn deliver(
        &self,
        timer: Timer<'a>,
        running: State,
        now: u64,
        callback: impl FnOnce(Expiry),
    ) -> Result<()> {
        self.begin_delivery(
            timer,
            running,
            now,
            false,
            #[inline(always)]
            |expiry, receipt| {
                let ending = Ending(self, receipt);
                callback(expiry);
                if self.finish_untouched(&receipt) {
                    std::mem::forget(ending);
                }
            },
        )
    }

    /// Ends a delivery whose work is done.
    #[inline(always)]
    pub fn finish(&self, receipt: &Receipt<'a>) {
        if !self.finish_untouched(receipt) {
            self.finish_anyhow(*receipt);
        }
    }

    #[inline(always)]
    fn finish_untouched(&self, receipt: &Receipt<'a>) -> bool {
        receipt.timer.state() == receipt.terms.running
            && self.finish_from(receipt, receipt.terms.running)
    }

    #[inline(never)]
    fn finish_anyhow(&self, receipt: Receipt<'a>) {
        while receipt.still_running().is_some_and(|state| !self.finish_from(&receipt, state)) {}
    }

    /// Returns false if the timer is no longer in `state`.
    #[inline(always)]
    fn finish_from(&self, &Receipt { timer, terms }: &Receipt<'a>, state: State) -> bool {
        if !state.has(Flags::PERIODIC) || state.has(Flags::DOOMED) {
            return self.retire(timer, state);
        }
        // If the queue cannot take it, its list still has it, and posts it at the next tick.
        terms.is_behind && self.queues().requeue(timer, state.tick(Phase::Queued, terms.next))
            || self.records().commit(timer, state.tick(Phase::Pending, terms.next))
    }

    /// Ends a timer's last delivery, unless it is no longer `running`.
    #[inline(always)]
    pub(super) fn retire(&self, timer: Timer<'a>, running: State) -> bool {
        // With no entry, there is nothing to lock.
        if !running.has(Flags::FILED | Flags::FREE_ON_DELIVERY | Flags::DOOMED | Flags::KEYED) {
            self.records().commit(timer, running.stop(Filing::Locked))
        } else if running.has(Flags::FREE_ON_DELIVERY | Flags::DOOMED | Flags::KEYED) {
            self.records().commit(timer, running.free(self.me, Filing::Kept))
        } else {
            self.retire_filed(timer, running)
        }
    }

    #[cold]
    #[inline(never)]
    fn retire_filed(&self, timer: Timer<'a>, running: State) -> bool {
        self.records().commit(timer, running.stop(Filing::Kept))
    }

    /// Takes a delivery away from the calling thread, so that any one thread can end it. The receipt
    /// is void from then on.
    pub fn hold(&self, receipt @ Receipt { timer, terms }: Receipt<'a>) -> Ticket {
        self.move_to(NO_THREAD, &receipt);
        let held =
            self.records().update(timer, |now| now.continues(terms.running).then(|| now.hold()));
        Ticket {
            index: timer.index,
            terms: Terms { running: held.unwrap_or(terms.running), ..terms },
        }
    }

    /// Gives the calling thread a delivery that this engine [held](Engine::hold).
    pub fn resume(&self, Ticket { index, terms }: Ticket) -> Receipt<'a> {
        let (timer, _) = self.records().read(index).expect("its record is mapped");
        self.move_to(self.host.thread(), &Receipt { timer, terms });
        Receipt { timer, terms }
    }

    fn move_to(&self, thread: u32, receipt: &Receipt<'a>) {
        if let Some(running) = receipt.still_running() {
            self.records().runner_word(receipt.timer, running).store(Runner::new(thread).0);
        }
    }
}

impl<H: Host> Drop for Ending<'_, '_, H> {
    #[inline(always)]
    fn drop(&mut self) {
        // Field by field, or the receipt would be kept in memory for this rare call.
        let Receipt { timer: Timer { record, index }, terms: Terms { running, next, is_behind } } =
            self.1;
        self.0.finish_anyhow(Receipt {
            timer: Timer { record, index },
            terms: Terms { running, next, is_behind },
        });
    }
}
