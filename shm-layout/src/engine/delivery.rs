//! An expiry in the hands of the application, from a poll or from a queue.

use super::locking::Patience;
use super::poll::Taken;
use super::{Engine, Timer};
use crate::format::{CallbackId, ListId, Phase, Runner, State, TimerId};
use crate::{Host, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry {
    pub timer: TimerId,
    pub callback: CallbackId,
    pub lcore: u8,
    pub periodic: bool,
    pub redelivered: bool,
    pub arg: u64,
    /// Of the first tick that it stands for.
    pub deadline: u64,
    /// How many later ticks it also stands for.
    pub missed: u64,
}

/// Dropping it ends the delivery. Until then the timer is `Running`, and a death of this process
/// has it delivered again. It must be dropped on the thread that took it.
pub struct Delivery<'e, 'a, H: Host> {
    engine: &'e Engine<'a, H>,
    timer: Timer<'a>,
    runner: Runner,
    expiry: Expiry,
    /// A periodic timer's next deadline.
    next: u64,
    queued: Option<Receipt>,
}

/// What is special about an expiry from a queue.
#[derive(Clone, Copy)]
struct Receipt {
    /// Its thread may reset the timer and receive it again before dropping this delivery.
    taking: (ListId, u32),
    /// Whether the next tick is due already, and goes straight back into the queue.
    behind: bool,
}

impl<'e, 'a, H: Host> Delivery<'e, 'a, H> {
    #[inline(always)]
    pub(super) fn new(engine: &'e Engine<'a, H>, taken: Taken<'a>, now: u64) -> Result<Self> {
        let Taken { timer, state, deadline } = taken;
        let periodic = state.has(State::PERIODIC);
        let (missed, next) =
            if periodic { engine.detail(timer).schedule()?.advance(deadline, now) } else { (0, 0) };
        if missed != 0 {
            engine.segment.callback(state.callback()).missed.fetch_add(missed);
        }
        let expiry = Expiry {
            timer: engine.segment.timer_id(timer.index(), state),
            callback: state.callback(),
            lcore: state.list().lcore() as u8,
            periodic,
            redelivered: state.has(State::REDELIVERED),
            arg: timer.record.arg.get(),
            deadline,
            missed,
        };
        Ok(Self { engine, timer, runner: timer.runner(), expiry, next, queued: None })
    }

    /// Marks it as taken from a queue at `now`, from the timer's arming on `list`.
    pub(super) fn queued(mut self, list: ListId, now: u64) -> Self {
        let taking = (list, self.engine.detail(self.timer).takings.get());
        self.queued = Some(Receipt { taking, behind: self.expiry.periodic && self.next <= now });
        self
    }

    #[inline(always)]
    pub fn expiry(&self) -> &Expiry {
        &self.expiry
    }

    /// Ends the delivery of a plain one-shot, after which dropping it has nothing to do.
    #[inline(always)]
    pub(super) fn finish_plainly(&self) -> bool {
        let special = State::PERIODIC | State::FREE_ON_DELIVERY | State::DOOMED;
        // Commit. A death before it has the expiry delivered again.
        let finish = |state: State| self.timer.record.advance(state, state.bare(Phase::Idle));
        self.still_running().is_some_and(|state| !state.has(special) && finish(state))
    }

    /// The timer's state, unless this thread has since reset, stopped or freed it.
    #[inline(always)]
    fn still_running(&self) -> Option<State> {
        let state = self.timer.record.state();
        let same = state.is(Phase::Running) && state.generation() == self.timer.generation();
        let taking = || (state.list(), self.engine.detail(self.timer).takings.get());
        let latest = self.queued.is_none_or(|receipt| receipt.taking == taking());
        (same && latest && self.timer.runner() == self.runner).then_some(state)
    }

    /// Frees the timer or has it go on ticking. Returns false if its state has changed meanwhile.
    #[inline(never)]
    fn finish_specially(&self, state: State) -> bool {
        let (engine, record) = (self.engine, self.timer.record);
        if state.has(State::FREE_ON_DELIVERY | State::DOOMED) {
            let freed = engine.freed(state);
            return record.advance(state, freed) && {
                engine.release(self.timer, freed);
                true
            };
        }
        if !state.has(State::PERIODIC) {
            return false;
        }
        // Commit. A death after it delivers the next tick on time, with a needless mark.
        record.deadline.store(self.next);
        let requeue = self.queued.is_some_and(|receipt| receipt.behind);
        let phase = if requeue { Phase::Posting } else { Phase::Pending };
        let next = state.without(State::REDELIVERED).with_phase(phase);
        let done = record.advance(state, next);
        if done && requeue && engine.post(self.timer, next, Patience::Full).is_err() {
            // Its list still has it, and posts it at the next tick.
            let _ = record.advance(next, next.with_phase(Phase::Pending));
        }
        done
    }
}

impl<H: Host> Drop for Delivery<'_, '_, H> {
    #[inline(always)]
    fn drop(&mut self) {
        while !self.finish_plainly()
            && self.still_running().is_some_and(|state| !self.finish_specially(state))
        {}
    }
}
