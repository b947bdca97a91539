//! Polling a slot, and running a callback for each timer that is due.

use super::Engine;
use super::delivery::Expiry;
use super::take::{Limits, Polled, Sink, Taker};
use crate::engine::histogram::CallbackRecorders;
use crate::engine::records::Timer;
use crate::format::*;
use crate::skiplist::Skiplist;
use crate::sync::Bits;
use crate::{Host, Result};

/// Runs a callback for each timer.
struct Caller<'e, 'a, H: Host, F> {
    engine: &'e Engine<'a, H>,
    deliver: F,
    thread: u32,
    recorders: CallbackRecorders<'e>,
}

impl<'a, H: Host> Engine<'a, H> {
    /// No timer on these lists is due before this. It takes no lock and writes nothing.
    #[inline(always)]
    pub fn earliest(&self, slot: SlotId, lcores: u128) -> u64 {
        let earliest = |lcore| self.segment.list(slot.list(lcore)).beacon.earliest_of_all();
        if lcores != 0 && lcores & (lcores - 1) == 0 {
            // A list that has never been used says `NEVER`.
            return earliest(lcores.trailing_zeros() as usize);
        }
        Bits(lcores & self.segment.slot(slot).active()).map(earliest).fold(NEVER, u64::min)
    }

    /// Called at each delivery of a poll, it shows `hint` the arguments of the timers that come a
    /// few deliveries later, for prefetching. It takes no lock, so they may be anything.
    #[inline(always)]
    pub fn upcoming_args(&self, slot: SlotId, lcore: usize, mut hint: impl FnMut(u64)) {
        Skiplist::new(&self.segment, slot.list(lcore)).upcoming(|index| {
            if let Some(record) = self.segment.records.get(index as usize) {
                hint(record.arg.get());
            }
        });
    }

    /// Calls `deliver`, under no lock, for what is due on the given lists, in order.
    ///
    /// It takes a list's lock once for each timer and lets go before the callback, so a timer can be
    /// cancelled until the moment it is handed over.
    pub fn poll(
        &self,
        slot: SlotId,
        lcores: u128,
        limits: Limits,
        deliver: impl FnMut(&Expiry),
    ) -> Result<Polled> {
        let (thread, recorders) = (self.host.thread(), CallbackRecorders::default());
        let mut caller = Caller { engine: self, deliver, thread, recorders };
        Taker::new(self, slot, limits)?.poll(lcores, &mut caller)
    }
}

impl<'a, H: Host, F: FnMut(&Expiry)> Sink<'a> for Caller<'_, 'a, H, F> {
    #[inline(always)]
    fn commit(&mut self, timer: Timer<'a>, old: State, filing: Filing) -> Option<State> {
        self.engine.records().start_running(timer, old.take(self.engine.me, filing), self.thread)
    }

    #[inline(always)]
    fn hand_over(&mut self, timer: Timer<'a>, running: State, now: u64, late: u64) -> Result<()> {
        self.recorders.note(self.engine.segment(), running.callback(), late);
        self.engine.deliver(
            timer,
            running,
            now,
            #[inline(always)]
            |expiry| (self.deliver)(&expiry),
        )
    }
}
