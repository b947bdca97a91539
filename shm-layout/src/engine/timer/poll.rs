//! The one expiry path: merging lists, and the loose set, by deadline. `take.rs` takes what is due
//! from each.

use super::delivery::Expiry;
use super::take::{Due, Limits, Step, Taker, Turn};
use crate::engine::Engine;
use crate::engine::histogram::{Histograms, Recorder};
use crate::engine::recovery::loose::Scope;
use crate::format::{CallbackId, LCORES, ListId, NEVER, SlotId, State};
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

/// The lcores whose lists a poll had to pass by.
#[derive(Default)]
struct Passed {
    stalled: u128,
    damaged: u128,
    damage: Option<Damage>,
}

/// The lists of one poll, which take turns.
struct Merge<'m> {
    scope: Scope,
    /// The lcores whose lists may still have something due.
    due: u128,
    /// The lcores on which the poll has opened an epoch.
    opened: u128,
    /// One for each lcore, or just one if the poll has only one list.
    notes: &'m mut [Note],
    /// The deadline and index of each loose timer that is due, the latest first.
    loose: Vec<(u64, u32)>,
    loose_found_at: u64,
}

#[derive(Clone, Copy, Default)]
struct Note {
    /// The list's earliest key.
    key: u64,
    /// Its stamp when the poll opened an epoch on it.
    stamp: u32,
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
        let recorder = Recorder::new(self.segment(), Histograms::Both);
        let mut caller = Caller { deliver, thread: self.host.thread(), recorder };
        Taker::new(self, slot, limits)?.poll(lcores, &mut caller)
    }
}

impl<F: FnMut(&Expiry)> Caller<'_, F> {
    /// Each loop has a function, and so the registers, to itself.
    #[inline(never)]
    fn call_ordinary(
        &mut self,
        taker: &mut Taker<impl Host>,
        turn: Turn,
        callback: CallbackId,
    ) -> Result<bool> {
        self.call_while(taker, turn, turn.ordinary(callback))
    }

    #[inline(never)]
    fn call_plain(&mut self, taker: &mut Taker<impl Host>, turn: Turn) -> Result<bool> {
        self.call_while(taker, turn, |state| turn.plain(state))
    }

    #[inline(always)]
    fn call_while(
        &mut self,
        taker: &mut Taker<impl Host>,
        turn: Turn,
        admit: impl Fn(State) -> Option<State>,
    ) -> Result<bool> {
        let (engine, now, thread) = (taker.engine, taker.now, self.thread);
        let commit = move |due| engine.start_running(due, thread);
        taker.fast_path(
            &turn,
            admit,
            commit,
            #[inline(always)]
            |due| self.call(engine, due, now),
        )
    }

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
        let list = taker.lock(turn, taker.patience)?;
        let first = match taker.step(&list, turn, commit)? {
            Step::Took(due) => due,
            Step::Moved => return Ok(None),
            Step::Later(key) => return Ok(Some(key)),
        };
        let end = taker.peek_end(&list, turn);
        drop(list);
        self.call(engine, first, now)?;
        // The next timers are likely to be of the same kind.
        if end.is_none() && turn.plain(first.old).is_some() {
            let is_ordinary = turn.ordinary(first.old.callback())(first.old).is_some();
            if !(is_ordinary && self.call_ordinary(taker, *turn, first.old.callback())?) {
                self.call_plain(taker, *turn)?;
            }
        }
        Ok(end)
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
    /// Takes what is due on the lists of `lcores`, earliest first, until the budget is spent.
    #[inline(always)]
    pub(super) fn poll(&mut self, lcores: u128, sink: &mut impl Sink<'e, 'a, H>) -> Result<Polled> {
        let (scope, count) = (Scope { slot: self.slot, lcores, now: self.now }, self.left);
        let mut passed = Passed::default();
        if let Some(list) = self.only_due_list(lcores) {
            let turn = Turn { list, stamp: self.open_epoch(list), until: self.now };
            self.take_turn(&turn, sink, &mut passed)?;
            if passed.stalled != 0 {
                let notes = &mut [Note { key: NEVER, stamp: turn.stamp }];
                let mut merge = Merge { opened: passed.stalled, ..Merge::new(scope, notes) };
                self.finish_without_lists(&mut merge, passed.stalled, count, sink)?;
            }
        } else {
            self.merge(scope, sink, &mut passed)?;
        }
        Ok(Polled { fired: count - self.left, damaged: passed.damaged, damage: passed.damage })
    }

    /// Most polls find timers due on one list and none loose, and so have nothing to merge.
    #[inline(always)]
    fn only_due_list(&self, lcores: u128) -> Option<ListId> {
        let (segment, mut only) = (self.engine.segment(), None);
        for lcore in Bits(lcores & segment.slot(self.slot).active()) {
            let list = self.slot.list(lcore);
            let beacon = &segment.list(list).beacon;
            if beacon.earliest_loose() <= self.now
                || beacon.earliest() <= self.now && only.replace(list).is_some()
            {
                return None;
            }
        }
        only
    }

    /// Returns the stamp that arms on `list` get from now on.
    #[inline(always)]
    fn open_epoch(&self, list: ListId) -> u32 {
        let beacon = &self.engine.segment().list(list).beacon;
        // No user code runs in a served poll, so nothing there is too new.
        if self.is_served() { 0 } else { beacon.open_epoch(self.now) }
    }

    /// Drains one list, and returns its next key, unless the budget ran out first.
    #[inline(never)]
    fn take_turn(
        &mut self,
        turn: &Turn,
        sink: &mut impl Sink<'e, 'a, H>,
        passed: &mut Passed,
    ) -> Result<Option<u64>> {
        while self.has_budget() {
            match sink.advance(self, turn) {
                Ok(None) => continue,
                Err(Fault::Locked(_)) => passed.stalled |= 1 << turn.list.lcore(),
                Err(Fault::Damaged(damage)) => {
                    passed.damaged |= 1 << turn.list.lcore();
                    passed.damage = Some(damage);
                }
                outcome => return outcome,
            }
            return Ok(Some(NEVER));
        }
        Ok(None)
    }

    /// Gives the lists and the loose set their turns.
    #[inline(never)]
    fn merge(
        &mut self,
        scope: Scope,
        sink: &mut impl Sink<'e, 'a, H>,
        passed: &mut Passed,
    ) -> Result<()> {
        let (count, notes) = (self.left, &mut [Note::default(); LCORES]);
        let mut merge = Merge::new(scope, notes);
        merge.begin(self);
        while let Some(turn) = merge.next_turn() {
            let lcore = turn.list.lcore();
            if !merge.loose.is_empty() {
                let key = merge.note(lcore).key;
                self.drain_loose(&mut merge, key, sink)?;
            }
            let until =
                merge.loose.last().map_or(turn.until, |&(deadline, _)| turn.until.min(deadline));
            let Some(key) = self.take_turn(&Turn { until, ..turn }, sink, passed)? else { break };
            merge.end_turn(lcore, key);
        }
        if passed.stalled != 0 || !merge.loose.is_empty() {
            self.finish_without_lists(&mut merge, passed.stalled, count, sink)?;
        }
        Ok(())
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
                    &Turn { list, stamp: merge.note(list.lcore()).stamp, until },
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
        let until = merge.next_turn().map_or(NEVER, |turn| merge.note(turn.list.lcore()).key);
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

impl<'m> Merge<'m> {
    fn new(scope: Scope, notes: &'m mut [Note]) -> Self {
        Self { scope, due: 0, opened: 0, notes, loose: Vec::new(), loose_found_at: 0 }
    }

    #[inline]
    fn note(&self, lcore: usize) -> Note {
        self.notes[lcore & (self.notes.len() - 1)]
    }

    #[inline]
    fn note_mut(&mut self, lcore: usize) -> &mut Note {
        &mut self.notes[lcore & (self.notes.len() - 1)]
    }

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
            let key = beacon.earliest();
            if has_loose || key <= now {
                self.due |= u128::from(key <= now) << lcore;
                self.opened |= 1 << lcore;
                *self.note_mut(lcore) = Note { key, stamp: taker.open_epoch(slot.list(lcore)) };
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
        let first = Bits(self.due).min_by_key(|&lcore| self.note(lcore).key)?;
        let others = Bits(self.due & !(1 << first)).map(|lcore| self.note(lcore).key);
        let until = others.fold(self.scope.now, u64::min);
        Some(Turn { list: self.scope.slot.list(first), stamp: self.note(first).stamp, until })
    }

    #[inline]
    fn end_turn(&mut self, lcore: usize, key: u64) {
        self.note_mut(lcore).key = key;
        self.due &= !(u128::from(key > self.scope.now) << lcore);
    }
}
