//! Asking after timers, without changing any.

use super::Engine;
use crate::engine::peer::Patience;
use crate::format::{Phase, SlotId, State, TimerId};
use crate::{Host, Result};

impl<H: Host> Engine<'_, H> {
    /// A timer's [visible](State::visible) state, as it was a moment ago.
    #[inline]
    pub fn state(&self, id: TimerId) -> Result<State> {
        self.records().find(id)?.state().map(State::visible)
    }

    /// A timer's state, and the deadline of its latest arming or its next tick.
    pub fn deadline(&self, id: TimerId) -> Result<(State, u64)> {
        let handle = self.records().find(id)?;
        loop {
            let (state, deadline) = (handle.state()?, handle.timer().deadline());
            if handle.timer().state() == state {
                return Ok((state.visible(), deadline));
            }
        }
    }

    /// A timer's state, and the argument of its latest arming.
    pub fn argument(&self, id: TimerId) -> Result<(State, u64)> {
        let handle = self.records().find(id)?;
        loop {
            let (timer, state) = (handle.timer(), handle.state()?);
            let arg = timer.record.arg.load();
            if state.is(Phase::Arming) {
                self.lists().await_arming(timer, state, Patience::Full)?;
            } else if timer.state() == state {
                return Ok((state, arg));
            }
        }
    }

    /// When a poll of these lists will next have work.
    pub fn next_deadline(&self, slot: SlotId, lcores: u128) -> Result<Option<u64>> {
        self.registry().await_slot(slot).and_then(|()| self.lists().next_deadline(slot, lcores))
    }
}
