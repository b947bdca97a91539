//! Claiming and releasing records.

use std::ops::Range;

use super::{Handle, Records, Timer};
use crate::format::{Flags, Holder, Phase, State};
use crate::{Fault, Result};

impl<'a> Records<'_, 'a> {
    /// The timer dies with the process that claims it if it is `owned`.
    pub fn claim(self, by: Holder, owned: bool) -> Result<Timer<'a>> {
        let mut claim = None;
        self.0.free_records.take(|index| {
            claim = self.win(index as u32, by, owned);
            claim.is_some()
        });
        claim.ok_or(Fault::TimersFull)
    }

    /// Claims record `index`, if it is free.
    #[inline]
    pub fn claim_at(self, index: u32, by: Holder, owned: bool) -> Option<Timer<'a>> {
        self.win(index, by, owned).inspect(|_| self.0.free_records.mark(index as usize))
    }

    #[inline]
    fn win(self, index: u32, by: Holder, owned: bool) -> Option<Timer<'a>> {
        let (timer, _) = self.read(index).ok()?;
        self.update(timer, |state| state.is(Phase::Free).then(|| state.claim(by)))?;
        self.detail(timer).set_owner(owned.then_some(by.index()));
        Some(timer)
    }

    /// Makes the caller's claim an idle timer.
    pub fn open(self, timer: Timer<'a>) {
        self.update(timer, |state| state.is(Phase::Claimed).then(|| state.open()));
    }

    /// Gives up the caller's claim, unless it has been armed.
    pub fn abandon(self, claim: Handle<'a>, by: Holder) {
        self.update(claim.timer(), |state| {
            (state.is_claim() && claim.is_current()).then(|| state.abandon(by))
        });
    }

    /// Claims `len` records in a row, as near the top of the pool as they can be had, and gives them
    /// one generation: the highest of theirs, so that no stale id comes back.
    pub fn claim_row(self, len: usize, by: Holder) -> Option<Range<u32>> {
        let mut below = self.0.records.len();
        loop {
            let row = self.vacant_row(below, len)?;
            let lost = row.clone().find(|&index| self.claim_at(index, by, true).is_none());
            let claimed = (row.start..lost.unwrap_or(row.end)).flat_map(|index| self.read(index));
            if let Some(lost) = lost {
                claimed.for_each(|(timer, _)| self.abandon(timer.handle(), by));
                below = lost as usize;
                continue;
            }
            let highest = claimed.clone().map(|(timer, _)| timer.record.generation.get()).max()?;
            claimed.for_each(|(timer, _)| timer.record.generation.store(highest));
            return Some(row);
        }
    }

    /// The last `len` records in a row, before `end`, that were each free a moment ago.
    fn vacant_row(self, mut end: usize, len: usize) -> Option<Range<u32>> {
        loop {
            let start = end.checked_sub(len)?;
            match (start..end).rfind(|&i| !self.0.records[i].state().is(Phase::Free)) {
                Some(taken) => end = taken,
                None => return Some(start as u32..end as u32),
            }
        }
    }

    /// Releases the doomed timers that only an entry on a stalled list keeps, for a pool that is
    /// empty. They stay loose until that list can be had. Returns whether there were any.
    #[cold]
    pub fn salvage(self, by: Holder) -> bool {
        let is_kept_by_entry = |state: State| {
            state.has(Flags::DOOMED) && (state.is(Phase::Idle) || state.is(Phase::Pending))
        };
        let abandon = |state: State| is_kept_by_entry(state).then(|| state.abandon(by));
        let loose = self.0.loose_set().flat_map(|index| self.read(index));
        loose.filter_map(|(timer, _)| self.update(timer, abandon)).count() > 0
    }

    /// Returns a record that is `freeing` to the pool. It can be repeated after a death.
    #[inline]
    pub fn release(self, timer: Timer<'a>, mut freeing: State) {
        if freeing.has(Flags::KEYED) {
            self.release_key(timer, freeing);
        }
        timer.record.generation.store(timer.record.generation.get().wrapping_add(1));
        self.0.free_records.unmark(timer.index as usize);
        while freeing.is(Phase::Freeing) && !timer.record.commit(freeing.release()) {
            freeing = timer.state();
        }
    }
}
