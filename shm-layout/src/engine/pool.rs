//! Allocating and releasing records.

use super::{Engine, Timer};
use crate::format::{Holder, NEVER, Phase, State, TimerId};
use crate::{Fault, Host, Result};

impl<'a, H: Host> Engine<'a, H> {
    /// A new idle timer, which dies with this process if `owned`.
    pub fn allocate(&self, owned: bool) -> Result<TimerId> {
        let (timer, state) = self.claim(owned)?;
        timer.record.deadline.set(NEVER);
        // Commit. A death before it leaves a claim, which the reclaimer releases.
        timer.record.commit(state.bare(Phase::Idle));
        Ok(self.segment.timer_id(timer.index(), state))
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
        if let Ok((timer, state)) = self.timer_at(home)
            && let claimed = state.claimed_by(self.me.entry())
            && state.is(Phase::Free)
            && timer.record.advance(state, claimed)
        {
            self.segment.free_records.mark(home as usize);
            self.detail(timer).owner.set(if owned { self.me } else { Holder::NOBODY }.0);
            return Ok((timer, claimed));
        }
        self.claim(owned)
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
