//! An expiry in the hands of the application, from a poll or from a queue.

use super::locking::Patience;
use super::take::Taken;
use super::{Engine, Timer};
use crate::format::{CallbackId, Phase, Runner, State, TimerId};
use crate::sync::U32;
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
    ending: Ending<'e, 'a, H>,
}

/// Apart from the expiry, so that a poll builds only as much of that as its callback reads.
struct Ending<'e, 'a, H: Host> {
    engine: &'e Engine<'a, H>,
    timer: Timer<'a>,
    /// The state in which it was taken.
    taken: State,
    runner: Runner,
    /// A periodic timer's next deadline.
    next: u64,
    queued: Option<Receipt>,
}

/// What is special about an expiry from a queue.
#[derive(Clone, Copy)]
struct Receipt {
    /// Its thread may reset the timer and receive it again before dropping this delivery.
    number: u32,
    /// Whether the next tick is due already, and goes straight back into the queue.
    behind: bool,
}

impl<'e, 'a, H: Host> Delivery<'e, 'a, H> {
    #[inline(always)]
    pub(super) fn new(
        engine: &'e Engine<'a, H>,
        taken: Taken<'a>,
        runner: Runner,
        now: u64,
    ) -> Result<Self> {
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
        let ending = Ending { engine, timer, taken: state, runner, next, queued: None };
        Ok(Self { expiry, ending })
    }

    /// As [`Delivery::new`], for the expiry of this `number` from its queue.
    #[inline(always)]
    pub(super) fn from_queue(
        engine: &'e Engine<'a, H>,
        taken: Taken<'a>,
        runner: Runner,
        now: u64,
        number: u32,
    ) -> Result<Self> {
        let mut delivery = Self::new(engine, taken, runner, now)?;
        let behind = delivery.expiry.periodic && delivery.ending.next <= now;
        delivery.ending.receipt_word().set(number);
        delivery.ending.queued = Some(Receipt { number, behind });
        Ok(delivery)
    }

    /// Ends a delivery from a queue with its work not done, so that it comes again, marked.
    #[cold]
    pub fn give_back(self) {
        let Ending { engine, timer, runner, .. } = self.ending;
        while let Some(state) = self.ending.still_running() {
            if state.has(State::DOOMED) {
                return;
            }
            // If neither the queue nor the list can be had, it waits until this process detaches.
            if engine.requeue(timer, state, state.with(State::REDELIVERED)) == Ok(true)
                || engine.put_back(timer, state, Some(runner), Patience::Full) != Ok(false)
            {
                break;
            }
        }
        std::mem::forget(self);
    }

    #[inline(always)]
    pub fn expiry(&self) -> &Expiry {
        &self.expiry
    }

    /// Shows the expiry to `callback`, and ends the delivery even if that panics.
    #[inline(always)]
    pub(super) fn run(self, callback: impl FnOnce(&Expiry)) {
        let Self { expiry, ending } = self;
        callback(&expiry);
        if ending.finish_untouched() {
            std::mem::forget(ending);
        }
    }

    /// As dropping it, but quicker for a one-shot that nobody has touched.
    #[inline(always)]
    pub fn finish(self) {
        if self.ending.is_latest() && self.ending.finish_untouched() {
            std::mem::forget(self);
        }
    }
}

impl<H: Host> Ending<'_, '_, H> {
    #[inline(always)]
    fn receipt_word(&self) -> &U32 {
        let periodic = self.taken.has(State::PERIODIC);
        if periodic { &self.engine.detail(self.timer).receipt } else { &self.timer.record.entry }
    }

    #[inline(always)]
    fn is_latest(&self) -> bool {
        self.queued.is_none_or(|receipt| receipt.number == self.receipt_word().get())
    }

    /// Leaves a plain one-shot idle, if it is just as it was taken.
    #[inline(always)]
    fn finish_untouched(&self) -> bool {
        let Self { timer, taken, runner, .. } = *self;
        let plain = !taken.has(State::PERIODIC | State::FREE_ON_DELIVERY);
        let untouched = timer.record.state() == taken && timer.runner() == Some(runner);
        // Commit. A death before it has the expiry delivered again.
        plain && untouched && timer.record.replace(taken, taken.bare(Phase::Idle))
    }

    /// The timer's state, unless this thread has since reset, stopped or freed it.
    #[inline(always)]
    fn still_running(&self) -> Option<State> {
        let state = self.timer.record.state();
        let same = state.is(Phase::Running) && state.generation() == self.timer.generation();
        // A timer that has been freed has no later delivery, and may have lost its flags.
        let alike = self.queued.is_none() || state == self.taken || state.has(State::DOOMED);
        (same && alike && self.is_latest() && self.timer.runner() == Some(self.runner))
            .then_some(state)
    }

    /// Frees the timer, leaves it idle or has it go on ticking. Returns false if its state has
    /// changed meanwhile. Until the commit, a death has the expiry delivered again.
    #[inline(always)]
    fn finish(&self, state: State) -> bool {
        let (engine, record) = (self.engine, self.timer.record);
        if state.has(State::DOOMED) {
            return engine.let_go_of_doomed(self.timer, state);
        }
        if state.has(State::FREE_ON_DELIVERY) {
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
        let next = state.without(State::REDELIVERED);
        let behind = self.queued.is_some_and(|receipt| receipt.behind);
        // If the queue cannot take it, its list still has it, and posts it at the next tick.
        behind && engine.requeue(self.timer, state, next) == Ok(true)
            || record.replace(state, next.with_phase(Phase::Pending))
    }
}

impl<H: Host> Drop for Ending<'_, '_, H> {
    #[inline(never)]
    fn drop(&mut self) {
        while self.still_running().is_some_and(|state| !self.finish(state)) {}
    }
}
