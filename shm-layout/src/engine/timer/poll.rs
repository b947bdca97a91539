//! The one expiry path: merging lists, and the loose set, by deadline. `take.rs` takes what is due
//! from each.

use super::delivery::Expiry;
use super::take::{Due, Limits, Step, Taker, Turn};
use crate::engine::Engine;
use crate::engine::histogram::{Histograms, Recorder};
use crate::engine::recovery::loose::Scope;
use crate::format::{LCORES, NEVER, SlotId};
use crate::skiplist::Skiplist;
use crate::sync::Bits;
use crate::{Damage, Fault, Host, Result};

/// How many records a poll searches for a paused holder's timers: half a millisecond's worth if it
/// is limited, and otherwise eight times that.
const SEARCH_SLICE: usize = 1 << 17;
/// For how many nanoseconds leftovers stand in for a new pass over the loose set.
const LEFTOVERS_KEEP: u64 = 10_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Polled {
    pub fired: usize,
    /// The lcores whose lists were damaged, and how the last of them was.
    pub damaged: u128,
    pub damage: Option<Damage>,
}

/// Where a poll's timers go: to a callback, or to queues.
pub(super) trait Sink<'e, 'a, H: Host> {
    /// Makes some progress in a list's turn, and returns its next key once that is over.
    fn advance(&mut self, taker: &mut Taker<'e, 'a, H>, turn: &Turn) -> Result<Option<u64>>;

    /// Takes one timer from the loose set, by its deadline and index.
    fn take_loose(
        &mut self,
        taker: &mut Taker<'e, 'a, H>,
        turn: &Turn,
        timer: (u64, u32),
    ) -> Result<()>;

    /// Lets go of whatever it holds, before the poll does something slow.
    fn flush(&mut self) {}
}

/// The loose timers that a limited poll found due but had no room for. They are only hints, which
/// spare the next poll another pass.
pub(in crate::engine) struct Leftovers {
    scope: Scope,
    /// By the host's clock.
    found_at: u64,
    timers: Vec<(u64, u32)>,
}

/// The lists of one poll, which take turns.
struct Merge {
    scope: Scope,
    /// The lcores whose lists may still have something due, and their earliest keys.
    due: u128,
    keys: [u64; LCORES],
    /// The lcores on which the poll has opened an epoch, and each list's stamp then.
    opened: u128,
    stamps: [u32; LCORES],
    /// The deadline and index of each loose timer that is due, the latest first.
    loose: Vec<(u64, u32)>,
    loose_found_at: u64,
}

/// Runs a callback for each timer.
struct Caller<'e, F> {
    deliver: F,
    thread: u32,
    recorder: Recorder<'e>,
}

impl<'a, H: Host> Engine<'a, H> {
    /// No timer on these lists is due before this. It takes no lock and writes nothing.
    #[inline(always)]
    pub fn earliest(&self, slot: SlotId, lcores: u128) -> u64 {
        let earliest = |lcore| self.segment.list(slot.list(lcore)).beacon.earliest_of_all();
        Bits(lcores & self.segment.slot(slot).active()).map(earliest).fold(NEVER, u64::min)
    }

    /// Called at each delivery of a poll, it shows `hint` the arguments of the timers that come a
    /// few deliveries later, for prefetching. It takes no lock, so they may be anything.
    #[inline(always)]
    pub fn upcoming_args(&self, slot: SlotId, lcore: usize, mut hint: impl FnMut(u64)) {
        let upcoming = Skiplist::new(&self.segment, slot.list(lcore)).upcoming();
        let records = upcoming.filter_map(|index| self.segment.records.get(index as usize));
        records.for_each(|record| hint(record.arg.get()));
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
        let recorder = Recorder::new(self.segment(), Histograms::Both);
        let mut caller = Caller { deliver, thread: self.host.thread(), recorder };
        Taker::new(self, slot, limits)?.merge(lcores, &mut caller)
    }
}

impl<F: FnMut(&Expiry)> Caller<'_, F> {
    #[inline(always)]
    fn call<'a>(&mut self, engine: &Engine<'a, impl Host>, due: Due<'a>, now: u64) -> Result<()> {
        self.recorder.note(due.old, now - due.deadline);
        engine.deliver(due, self.thread, now, &mut self.deliver)
    }
}

impl<'e, 'a, H: Host, F: FnMut(&Expiry)> Sink<'e, 'a, H> for Caller<'e, F> {
    #[inline(always)]
    fn advance(&mut self, taker: &mut Taker<'e, 'a, H>, turn: &Turn) -> Result<Option<u64>> {
        let (engine, now, thread) = (taker.engine, taker.now, self.thread);
        let commit = move |due| engine.start_running(due, thread);
        let step = taker.step(&taker.lock(turn, taker.patience)?, turn, commit)?;
        match step {
            Step::Took(due) => {
                self.call(engine, due, now)?;
                taker.fast_path(
                    turn,
                    commit,
                    #[inline(always)]
                    |due| self.call(engine, due, now),
                )?;
            }
            Step::Moved => {}
            Step::Later(key) => return Ok(Some(key)),
        }
        Ok(None)
    }

    #[cold]
    #[inline(never)]
    fn take_loose(
        &mut self,
        taker: &mut Taker<'e, 'a, H>,
        turn: &Turn,
        timer: (u64, u32),
    ) -> Result<()> {
        let (engine, thread) = (taker.engine, self.thread);
        let due = taker.take_loose(timer, turn, |due| engine.start_running(due, thread))?;
        due.map_or(Ok(()), |due| self.call(engine, due, taker.now))
    }
}

impl<'e, 'a, H: Host> Taker<'e, 'a, H> {
    /// Gives the lists their turns, earliest first, until nothing is due or the budget is spent.
    #[inline(always)]
    pub(super) fn merge(
        &mut self,
        lcores: u128,
        sink: &mut impl Sink<'e, 'a, H>,
    ) -> Result<Polled> {
        let (scope, count) = (Scope { slot: self.slot, lcores, now: self.now }, self.left);
        let mut merge = Merge {
            scope,
            due: 0,
            keys: [0; LCORES],
            opened: 0,
            stamps: [0; LCORES],
            loose: Vec::new(),
            loose_found_at: 0,
        };
        merge.begin(self);
        let (mut polled, mut stalled) = (Polled::default(), 0);

        'poll: while let Some(turn) = merge.next_turn() {
            if !merge.loose.is_empty() {
                let key = merge.keys[turn.list.lcore()];
                self.drain_loose(&mut merge, key, sink)?;
            }
            let until =
                merge.loose.last().map_or(turn.until, |&(deadline, _)| turn.until.min(deadline));
            let (turn, lcore) = (Turn { until, ..turn }, turn.list.lcore());
            let key = loop {
                if !self.has_budget() {
                    break 'poll;
                }
                match sink.advance(self, &turn) {
                    Ok(None) => {}
                    Ok(Some(key)) => break key,
                    Err(Fault::Locked(_)) => {
                        stalled |= 1 << lcore;
                        break NEVER;
                    }
                    Err(Fault::Damaged(damage)) => {
                        (polled.damaged, polled.damage) =
                            (polled.damaged | 1 << lcore, Some(damage));
                        break NEVER;
                    }
                    Err(fault) => return Err(fault),
                }
            };
            merge.end_turn(lcore, key);
        }
        if stalled != 0 || !merge.loose.is_empty() {
            self.finish_without_lists(&mut merge, stalled, count, sink)?;
        }
        Ok(Polled { fired: count - self.left, ..polled })
    }

    /// Takes the loose timers that are due no later than `until`.
    #[cold]
    #[inline(never)]
    fn drain_loose(
        &mut self,
        merge: &mut Merge,
        until: u64,
        sink: &mut impl Sink<'e, 'a, H>,
    ) -> Result<()> {
        while self.left > 0
            && let Some(timer) = merge.loose.pop_if(|&mut (deadline, _)| deadline <= until)
        {
            let list = self.engine.timer_at(timer.1)?.1.list();
            if merge.scope.covers(list)
                && merge.opened >> list.lcore() & 1 != 0
                && timer.0 <= self.now
            {
                sink.take_loose(
                    self,
                    &Turn { list, stamp: merge.stamps[list.lcore()], until },
                    timer,
                )?;
            }
        }
        Ok(())
    }

    /// Takes the rest of the loose timers, and those of the `stalled` lists that can be found.
    #[cold]
    #[inline(never)]
    fn finish_without_lists(
        &mut self,
        merge: &mut Merge,
        stalled: u128,
        count: usize,
        sink: &mut impl Sink<'e, 'a, H>,
    ) -> Result<()> {
        let (engine, Scope { slot, now, .. }) = (self.engine, merge.scope);
        // A list that still has a turn to come may have earlier timers.
        let until = merge.next_turn().map_or(NEVER, |turn| merge.keys[turn.list.lcore()]);
        self.drain_loose(merge, until, sink)?;
        sink.flush();
        let slice = if count == usize::MAX { 8 * SEARCH_SLICE } else { SEARCH_SLICE };
        let found =
            Bits(stalled).filter(|&lcore| engine.evacuate(slot.list(lcore), now, slice)).count();
        if found > 0 && self.has_budget() {
            merge.find_loose(engine, false);
            self.latest = 0;
            self.drain_loose(merge, NEVER, sink)?;
        }
        if !merge.loose.is_empty() {
            Bits(merge.opened).for_each(|lcore| {
                engine.segment.list(slot.list(lcore)).beacon.retry_loose_at.set(0)
            });
            if let Ok(mut leftovers) = engine.leftovers.try_lock() {
                let (scope, found_at) = (merge.scope, merge.loose_found_at);
                leftovers.push(Leftovers {
                    scope,
                    found_at,
                    timers: std::mem::take(&mut merge.loose),
                });
            }
        }
        Ok(())
    }
}

impl Merge {
    /// Finds what is due, and opens a new epoch on each list that has any.
    #[inline]
    fn begin(&mut self, taker: &Taker<impl Host>) {
        let (segment, Scope { slot, lcores, now }) = (taker.engine.segment(), self.scope);
        let beacons = || {
            Bits(lcores & segment.slot(slot).active())
                .map(|lcore| (lcore, &segment.list(slot.list(lcore)).beacon))
        };
        if beacons().any(|(_, beacon)| beacon.earliest_loose() <= now) {
            self.find_loose(taker.engine, taker.left != usize::MAX);
        }
        for (lcore, beacon) in beacons() {
            let has_loose = beacon.earliest_loose() <= now;
            self.keys[lcore] = beacon.earliest();
            if has_loose || self.keys[lcore] <= now {
                self.due |= u128::from(self.keys[lcore] <= now) << lcore;
                self.opened |= 1 << lcore;
                // No user code runs in a served poll, so nothing there is too new.
                self.stamps[lcore] = if taker.is_served() { 0 } else { beacon.open_epoch(now) };
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn find_loose(&mut self, engine: &Engine<impl Host>, takes_leftovers: bool) {
        let (time, Scope { slot, lcores, .. }) = (engine.host.now(), self.scope);
        let left = engine.leftovers.try_lock().ok().and_then(|mut all| {
            all.retain(|left| time.saturating_sub(left.found_at) < LEFTOVERS_KEEP);
            let ours = all
                .iter()
                .position(|left| (left.scope.slot, left.scope.lcores) == (slot, lcores))?;
            Some(all.swap_remove(ours))
        });
        (self.loose, self.loose_found_at) = match left.filter(|_| takes_leftovers) {
            Some(left) => (left.timers, left.found_at),
            None => (engine.loose_and_due(self.scope), engine.host.now()),
        };
    }

    #[inline]
    fn next_turn(&self) -> Option<Turn> {
        let first = Bits(self.due).min_by_key(|&lcore| self.keys[lcore])?;
        let others = Bits(self.due & !(1 << first)).map(|lcore| self.keys[lcore]);
        let until = others.fold(self.scope.now, u64::min);
        Some(Turn { list: self.scope.slot.list(first), stamp: self.stamps[first], until })
    }

    #[inline]
    fn end_turn(&mut self, lcore: usize, key: u64) {
        self.keys[lcore] = key;
        self.due &= !(u128::from(key > self.scope.now) << lcore);
    }
}
