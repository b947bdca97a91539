//! Allocating and releasing records.

use std::ops::Range;

use crate::engine::locking::Patience;
use crate::engine::{Engine, Timer};
use crate::format::{NEVER, Phase, State, TimerId};
use crate::{Fault, Host, Result};

impl<'a, H: Host> Engine<'a, H> {
    /// A new idle timer, which dies with this process if `owned`.
    pub fn allocate(&self, owned: bool) -> Result<TimerId> {
        let (timer, state) = self.unless_full(|| self.claim(owned))?;
        let idle = state.bare(Phase::Idle);
        self.make_idle(timer, idle);
        Ok(self.segment.timer_id(timer.index(), idle))
    }

    /// Tries again if the pool is empty, but has doomed timers to give back or may have grown.
    /// No list may be locked.
    pub(in crate::engine) fn unless_full<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(Fault::TimersFull) if self.tidy() || self.has_grown() => {
                self.segment.catch_up().and_then(|()| attempt())
            }
            outcome => outcome,
        }
    }

    fn has_grown(&self) -> bool {
        self.segment.tables.header.added.get() != 0
    }

    /// `len` new idle timers with consecutive ids, which die with this process. Returns the first,
    /// or `None` if no such row of records is free.
    ///
    /// Rows are allocated one at a time, and from the top of the pool while single timers come from
    /// the bottom, so that nothing breaks into a row while there is room elsewhere.
    pub fn allocate_row(&self, len: usize) -> Result<Option<TimerId>> {
        self.tidy();
        let _registry = self.lock_registry(Patience::Full)?;
        let mut below = self.segment.records.len();
        while let Some(row) = self.vacant_row(below, len) {
            let lost = row.clone().find(|&index| self.try_claim(index, true).is_none());
            let claimed = (row.start..lost.unwrap_or(row.end)).flat_map(|i| self.timer_at(i));
            if let Some(lost) = lost {
                claimed.for_each(|(timer, state)| self.release(timer, state));
                below = lost as usize;
                continue;
            }
            // They share the highest of their generations, so that no stale id comes back.
            let generations = claimed.clone().map(|(timer, _)| timer.generation());
            let idle = State::idle(generations.fold(0, u32::max));
            claimed.for_each(|(timer, _)| self.make_idle(timer, idle));
            return Ok(Some(self.segment.timer_id(row.start, idle)));
        }
        Ok(None)
    }

    /// The last `len` records in a row, before `end`, that were each free a moment ago.
    fn vacant_row(&self, mut end: usize, len: usize) -> Option<Range<u32>> {
        loop {
            let start = end.checked_sub(len)?;
            match (start..end).rfind(|&i| !self.segment.records[i].state().is(Phase::Free)) {
                Some(taken) => end = taken,
                None => return Some(start as u32..end as u32),
            }
        }
    }

    pub(in crate::engine) fn claim(&self, owned: bool) -> Result<(Timer<'a>, State)> {
        let won = self.segment.free_records.take(|index| {
            self.segment.records.get(index).is_some_and(|record| {
                let state = record.state();
                state.is(Phase::Free) && record.replace(state, state.claimed_by(self.me.entry()))
            })
        });
        let (timer, state) = self.timer_at(won.ok_or(Fault::TimersFull)? as u32)?;
        self.detail(timer).set_owner(owned.then_some(self.me.entry()));
        Ok((timer, state))
    }

    /// Claims record `home`, or another if that is taken.
    #[inline(always)]
    pub(in crate::engine) fn claim_at(&self, home: u32, owned: bool) -> Result<(Timer<'a>, State)> {
        match self.try_claim(home, owned) {
            Some(claim) => Ok(claim),
            None => self.claim(owned),
        }
    }

    #[inline(always)]
    fn try_claim(&self, index: u32, owned: bool) -> Option<(Timer<'a>, State)> {
        let (timer, state) = self.timer_at(index).ok()?;
        let claimed = state.claimed_by(self.me.entry());
        if !(state.is(Phase::Free) && timer.record.replace(state, claimed)) {
            return None;
        }
        self.segment.free_records.mark(index as usize);
        self.detail(timer).set_owner(owned.then_some(self.me.entry()));
        Some((timer, claimed))
    }

    /// The state that commits the freeing of a timer in `state`; [`Engine::release`] follows.
    #[inline]
    pub(in crate::engine) fn freed(&self, state: State) -> State {
        state.next_generation().claimed_by(self.me.entry())
    }

    /// Returns a claimed record to the pool. It can be repeated after a death.
    #[inline(always)]
    pub(in crate::engine) fn release(&self, timer: Timer, claimed: State) {
        if claimed.is_keyed() {
            self.release_key(timer);
        }
        self.segment.free_records.unmark(timer.index() as usize);
        timer.record.commit(claimed.bare(Phase::Free).without(State::KEYED));
    }

    /// If the index cannot be mapped, the entry stays behind, and nobody believes it.
    #[inline(never)]
    fn release_key(&self, timer: Timer) {
        let _ = self.segment.unindex_key(timer.index());
    }

    fn make_idle(&self, claimed: Timer, idle: State) {
        claimed.record.deadline().set(NEVER);
        claimed.record.stamp.set(0);
        self.detail(claimed).callback.set(idle.callback().0);
        // Commit. A death before it leaves a claim, which the reclaimer releases.
        claimed.record.commit(idle);
    }
}
