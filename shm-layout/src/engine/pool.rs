//! Allocating and releasing records.

use std::ops::Range;

use super::{Engine, Timer};
use crate::format::{Holder, NEVER, Phase, Record, State, TimerId};
use crate::{Fault, Host, Result};

impl<'a, H: Host> Engine<'a, H> {
    /// A new idle timer, which dies with this process if `owned`.
    pub fn allocate(&self, owned: bool) -> Result<TimerId> {
        let (timer, state) = self.claim(owned)?;
        let idle = state.bare(Phase::Idle);
        make_idle(timer.record, idle);
        Ok(self.segment.timer_id(timer.index(), idle))
    }

    /// `len` new idle timers with consecutive ids, which die with this process. Returns the first,
    /// or `None` if no such row of records is free.
    pub fn allocate_row(&self, len: usize) -> Option<TimerId> {
        let mut from = 0;
        loop {
            let row = self.free_row(from, len)?;
            let unclaimed = row.clone().find(|&index| self.try_claim(index, true).is_none());
            let claimed = (row.start..unclaimed.unwrap_or(row.end)).flat_map(|i| self.timer_at(i));
            if let Some(lost) = unclaimed {
                claimed.for_each(|(timer, state)| self.release(timer, state));
                from = lost + 1;
                continue;
            }
            // They share the highest of their generations, so that no stale id comes back.
            let idle = State::idle(claimed.clone().map(|(timer, _)| timer.generation()).max()?);
            claimed.for_each(|(timer, _)| make_idle(timer.record, idle));
            return Some(self.segment.timer_id(row.start, idle));
        }
    }

    /// The first `len` records in a row, at or after `from`, that were each free a moment ago.
    fn free_row(&self, mut from: u32, len: usize) -> Option<Range<u32>> {
        loop {
            let row = self.segment.records.get(from as usize..)?.get(..len)?;
            match row.iter().position(|record| !record.state().is(Phase::Free)) {
                Some(taken) => from += taken as u32 + 1,
                None => return Some(from..from + len as u32),
            }
        }
    }

    pub(super) fn claim(&self, owned: bool) -> Result<(Timer<'a>, State)> {
        let won = self.segment.free_records.take(|index| {
            self.segment.records.get(index).is_some_and(|record| {
                let state = record.state();
                state.is(Phase::Free) && record.advance(state, state.claimed_by(self.me.entry()))
            })
        });
        let (timer, state) = self.timer_at(won.ok_or(Fault::TimersFull)? as u32)?;
        self.detail(timer).owner.set(if owned { self.me } else { Holder::NOBODY }.0);
        Ok((timer, state))
    }

    /// Claims record `home`, or another if that is taken.
    #[inline(always)]
    pub(super) fn claim_at(&self, home: u32, owned: bool) -> Result<(Timer<'a>, State)> {
        self.try_claim(home, owned).map_or_else(|| self.claim(owned), Ok)
    }

    #[inline(always)]
    fn try_claim(&self, index: u32, owned: bool) -> Option<(Timer<'a>, State)> {
        let (timer, state) = self.timer_at(index).ok()?;
        let claimed = state.claimed_by(self.me.entry());
        if !(state.is(Phase::Free) && timer.record.replace(state, claimed)) {
            return None;
        }
        self.segment.free_records.mark(index as usize);
        self.detail(timer).owner.set(if owned { self.me } else { Holder::NOBODY }.0);
        Some((timer, claimed))
    }

    /// The state that commits the freeing of a timer in `state`; [`Engine::release`] follows.
    #[inline]
    pub(super) fn freed(&self, state: State) -> State {
        state.next_generation().claimed_by(self.me.entry())
    }

    /// Returns a claimed record to the pool. It can be repeated after a death.
    #[inline]
    pub(super) fn release(&self, timer: Timer, claimed: State) {
        self.segment.free_records.unmark(timer.index() as usize);
        timer.record.commit(claimed.bare(Phase::Free));
    }
}

fn make_idle(claimed: &Record, idle: State) {
    claimed.deadline.set(NEVER);
    // Commit. A death before it leaves a claim, which the reclaimer releases.
    claimed.commit(idle);
}
