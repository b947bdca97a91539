//! Asking after a timer. Nothing here takes a lock, unless the timer is `Arming`.

use crate::engine::Engine;
use crate::engine::locking::Patience;
use crate::format::{Phase, State, TimerId};
use crate::{Host, Result};

impl<H: Host> Engine<'_, H> {
    /// A timer's [visible](crate::format::Segment::visible) state, as it was a moment ago.
    #[inline]
    pub fn state(&self, id: TimerId) -> Result<State> {
        let timer = self.timer(id)?;
        loop {
            let raw = timer.state()?;
            let state = self.segment.visible(timer.index(), raw);
            if state == raw || timer.record.state() == raw {
                return Ok(state);
            }
        }
    }

    /// A timer's state, and the deadline of its latest arming or its next tick.
    pub fn deadline(&self, id: TimerId) -> Result<(State, u64)> {
        let timer = self.timer(id)?;
        loop {
            let (state, deadline) = (self.state(id)?, timer.record.deadline().load());
            if self.state(id)? == state {
                return Ok((state, deadline));
            }
        }
    }

    /// A timer's state, and the argument of its latest arming.
    pub fn argument(&self, id: TimerId) -> Result<(State, u64)> {
        let timer = self.timer(id)?;
        loop {
            let (raw, arg) = (timer.state()?, timer.record.arg.load());
            let state = self.segment.visible(timer.index(), raw);
            if raw.is(Phase::Arming) {
                self.await_arming(timer, raw, Patience::Full)?;
            } else if timer.record.state() == raw {
                return Ok((state, arg));
            }
        }
    }
}
