//! An expiry in the hands of the application, from a poll or from a queue.

use super::locking::Patience;
use super::take::Taken;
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
    expiry: Expiry,
    /// The state in which it was taken.
    state: State,
    ending: Ending<'e, 'a, H>,
}

/// Apart from the expiry, so that a poll builds only as much of that as its callback reads.
struct Ending<'e, 'a, H: Host> {
    engine: &'e Engine<'a, H>,
    timer: Timer<'a>,
    runner: Runner,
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
        let ending = Ending { engine, timer, runner: timer.runner(), next, queued: None };
        Ok(Self { expiry, state, ending })
    }

    /// Marks it as taken from a queue at `now`, from the timer's arming on `list`.
    pub(super) fn queued(mut self, list: ListId, now: u64) -> Self {
        let Ending { engine, timer, next, .. } = self.ending;
        let taking = (list, engine.detail(timer).takings.get());
        self.ending.queued = Some(Receipt { taking, behind: self.expiry.periodic && next <= now });
        self
    }

    #[inline(always)]
    pub fn expiry(&self) -> &Expiry {
        &self.expiry
    }

    /// Shows the expiry to `callback`, and ends the delivery even if that panics.
    #[inline(always)]
    pub(super) fn run(self, callback: impl FnOnce(&Expiry)) {
        let Self { expiry, state: taken, ending } = self;
        let Ending { timer, runner, .. } = ending;
        callback(&expiry);
        let plain = !taken.has(State::PERIODIC | State::FREE_ON_DELIVERY);
        let untouched = timer.record.state() == taken && timer.runner() == runner;
        // Commit. A death before it has the expiry delivered again.
        if plain && untouched && timer.record.replace(taken, taken.bare(Phase::Idle)) {
            std::mem::forget(ending);
        }
    }
}

impl<H: Host> Ending<'_, '_, H> {
    /// The timer's state, unless this thread has since reset, stopped or freed it.
    #[inline(always)]
    fn still_running(&self) -> Option<State> {
        let state = self.timer.record.state();
        let same = state.is(Phase::Running) && state.generation() == self.timer.generation();
        let taking = || (state.list(), self.engine.detail(self.timer).takings.get());
        let latest = self.queued.is_none_or(|receipt| receipt.taking == taking());
        (same && latest && self.timer.runner() == self.runner).then_some(state)
    }

    /// Frees the timer, leaves it idle or has it go on ticking. Returns false if its state has
    /// changed meanwhile. Until the commit, a death has the expiry delivered again.
    #[inline(always)]
    fn finish(&self, state: State) -> bool {
        let (engine, record) = (self.engine, self.timer.record);
        if state.has(State::FREE_ON_DELIVERY | State::DOOMED) {
            let freed = engine.freed(state);
            return record.replace(state, freed) && {
                engine.release(self.timer, freed);
                true
            };
        }
        if !state.has(State::PERIODIC) {
            return record.replace(state, state.bare(Phase::Idle));
        }
        // Commit. A death after it delivers the next tick on time, with a needless mark.
        record.deadline.store(self.next);
        let requeue = self.queued.is_some_and(|receipt| receipt.behind);
        let phase = if requeue { Phase::Posting } else { Phase::Pending };
        let next = state.without(State::REDELIVERED).with_phase(phase);
        let done = record.replace(state, next);
        if done && requeue && engine.post(self.timer, next, Patience::Full).is_err() {
            // Its list still has it, and posts it at the next tick.
            let _ = record.replace(next, next.with_phase(Phase::Pending));
        }
        done
    }
}

impl<H: Host> Drop for Ending<'_, '_, H> {
    #[inline(never)]
    fn drop(&mut self) {
        while self.still_running().is_some_and(|state| !self.finish(state)) {}
    }
}
