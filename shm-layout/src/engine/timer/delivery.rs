//! An expiry in the hands of the application, from a poll or from a queue.

use super::cancel::Fate;
use super::take::Due;
use crate::engine::{Engine, Timer};
use crate::format::{CallbackId, Key, KeyCell, Phase, Runner, State, TimerId};
use crate::{Host, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry {
    pub timer: TimerId,
    pub callback: CallbackId,
    pub lcore: u8,
    pub periodic: bool,
    /// One, unless earlier deliveries of it were cut short or given back.
    pub attempt: u16,
    pub key: Option<Key>,
    pub arg: u64,
    /// Of the first tick that it stands for.
    pub deadline: u64,
    /// How many later ticks it also stands for.
    pub missed: u64,
}

/// What it takes to end a delivery. Until then the timer is `Running`, and a death of this process
/// has it delivered again. It must be ended once, on the thread that took it.
#[derive(Clone, Copy)]
#[must_use]
pub struct Claim<'a> {
    pub(super) timer: Timer<'a>,
    /// The state in which it was taken.
    taken: State,
    /// A periodic timer's next deadline.
    next: u64,
    runner: Runner,
    receipt: Receipt,
}

/// A [`Claim`] that belongs to no thread, and borrows nothing.
#[derive(Clone, Copy)]
#[must_use]
pub struct Ticket {
    index: u32,
    taken: State,
    next: u64,
    runner: Runner,
    receipt: Receipt,
}

/// Dropping it ends the delivery.
pub struct Delivery<'e, 'a, H: Host> {
    expiry: Expiry,
    ending: Ending<'e, 'a, H>,
}

/// Apart from the expiry, so that a poll builds only as much of that as its callback reads.
struct Ending<'e, 'a, H: Host>(&'e Engine<'a, H>, Claim<'a>);

/// Linux has no thread of this number.
const NO_THREAD: u32 = 0;

/// With any of these, a record's `entry` is not free to hold a receipt.
const HAS_ENTRY: u64 = State::FILED | State::PERIODIC;

/// Tells one delivery from a queue from the next, since its thread may reset the timer and receive it
/// again before it ends the first. Zero for a delivery from a poll.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Receipt(u32);

impl Receipt {
    const POLLED: Self = Self(0);
    const QUEUED: u32 = 1 << 31;
    /// The next tick is due already, and goes straight back into the queue.
    const BEHIND: u32 = 1 << 30;
}

impl<'a, H: Host> Engine<'a, H> {
    /// Makes a due timer `Running` on the calling `thread`, unless it has just changed.
    #[inline(always)]
    pub(in crate::engine) fn start_running(&self, due: Due, thread: u32) -> bool {
        let Due { timer, old, deadline, .. } = due;
        // Commit. A death after it leaves the timer in our name, and the reclaimer puts it back.
        timer.record.replace_both((old, deadline), (self.running(due), deadline)) && {
            timer.record.stamp.set(Runner::new(thread, old.callback()).0);
            true
        }
    }

    #[inline(always)]
    fn running(&self, due: Due) -> State {
        due.taken.with_phase(Phase::Running).with_agent(self.me.entry())
    }

    /// Gives `then` a timer that `thread` has just [started running](Engine::start_running).
    #[inline(always)]
    fn begin_delivery(
        &self,
        due: Due<'a>,
        thread: u32,
        now: u64,
        then: impl FnOnce(Expiry, Claim<'a>),
    ) -> Result<()> {
        // Two calls, so that an expiry with no key is not copied as if it had one.
        if due.old.has(State::KEYED | State::REDELIVERED) {
            let (attempt, cell) = self.attempt_and_cell(due.timer, self.running(due))?;
            let (expiry, claim) = self.describe(due, thread, now)?;
            then(Expiry { attempt, key: cell.and_then(KeyCell::key), ..expiry }, claim);
        } else {
            let (expiry, claim) = self.describe(due, thread, now)?;
            then(expiry, claim);
        }
        Ok(())
    }

    /// As a first attempt, with no key.
    #[inline(always)]
    fn describe(&self, due: Due<'a>, thread: u32, now: u64) -> Result<(Expiry, Claim<'a>)> {
        let Due { timer, old, deadline, .. } = due;
        let periodic = old.has(State::PERIODIC);
        let (missed, next) =
            if periodic { self.detail(timer).schedule()?.advance(deadline, now) } else { (0, 0) };
        if missed != 0 {
            self.segment.callback(old.callback()).missed.fetch_add(missed);
        }
        let expiry = Expiry {
            timer: self.segment.timer_id(timer.index(), old),
            callback: old.callback(),
            lcore: old.list().lcore() as u8,
            periodic,
            attempt: 1,
            key: None,
            arg: timer.record.arg.get(),
            deadline,
            missed,
        };
        let (taken, runner) = (self.running(due), Runner::new(thread, old.callback()));
        Ok((expiry, Claim { timer, taken, next, runner, receipt: Receipt::POLLED }))
    }

    #[inline(never)]
    fn attempt_and_cell(&self, timer: Timer, running: State) -> Result<(u16, Option<KeyCell<'a>>)> {
        // What this process cannot map is left for another, or for a later try.
        let cell = self.segment.cell_of(timer.index(), running).inspect_err(|_| {
            let put_back = |state: State| match state.has(State::DOOMED) {
                true => {
                    self.finish_as(timer, state, state, Fate::Free, self.callback_of(timer, state))
                }
                false => self.put_back(timer, state),
            };
            while !put_back(timer.record.state()) {}
            self.ring_for(running.list());
        })?;
        cell.inspect(|&cell| self.segment.prefetch_key_entry(cell));
        let attempt = if running.has(State::REDELIVERED) { self.count_attempt(timer) } else { 1 };
        Ok((attempt, cell))
    }

    /// As [`Engine::begin_delivery`], for the expiry of this `number` from its queue.
    #[inline(always)]
    pub(in crate::engine) fn begin_queued_delivery(
        &self,
        due: Due<'a>,
        thread: u32,
        now: u64,
        number: u32,
        keep: impl FnOnce(Expiry, Claim<'a>),
    ) -> Result<()> {
        self.begin_delivery(
            due,
            thread,
            now,
            #[inline(always)]
            |expiry, claim| {
                let behind = if expiry.periodic && claim.next <= now { Receipt::BEHIND } else { 0 };
                let receipt = (number % Receipt::BEHIND) | Receipt::QUEUED | behind;
                match due.taken.has(HAS_ENTRY) {
                    true => self.detail(due.timer).receipt.set(receipt as u16),
                    false => due.timer.record.entry.set(receipt),
                }
                keep(expiry, Claim { receipt: Receipt(receipt), ..claim });
            },
        )
    }

    /// Shows an expiry to `callback`, and ends the delivery even if that panics.
    #[inline(always)]
    pub(super) fn deliver(
        &self,
        due: Due<'a>,
        thread: u32,
        now: u64,
        callback: impl FnOnce(Expiry),
    ) -> Result<()> {
        self.begin_delivery(
            due,
            thread,
            now,
            #[inline(always)]
            |expiry, claim| {
                let ending = Ending(self, claim);
                callback(expiry);
                if self.finish_untouched(&claim) {
                    std::mem::forget(ending);
                }
            },
        )
    }

    /// Ends a delivery whose work is done.
    #[inline(always)]
    pub fn finish(&self, claim: &Claim) {
        if !(self.is_latest(claim) && self.finish_untouched(claim)) {
            self.finish_anyhow(*claim);
        }
    }

    /// Takes a delivery away from the calling thread, so that any one thread can end it.
    pub fn hold(&self, claim: Claim) -> Ticket {
        let Claim { timer, taken, next, runner, receipt } = self.hand_over(claim, NO_THREAD);
        Ticket { index: timer.index(), taken, next, runner, receipt }
    }

    /// Gives the calling thread a delivery that this engine [held](Engine::hold).
    pub fn resume(&self, Ticket { index, taken, next, runner, receipt }: Ticket) -> Claim<'a> {
        let record = self.segment.records.get(index as usize).expect("its record is mapped");
        let timer = Timer::new(record, index, taken);
        self.hand_over(Claim { timer, taken, next, runner, receipt }, self.host.thread())
    }

    /// A delivery that is over already is left alone: the timer may be another's by now.
    fn hand_over<'t>(&self, claim: Claim<'t>, thread: u32) -> Claim<'t> {
        if self.still_running(&claim).is_none() {
            return Claim { runner: Runner::NONE, ..claim };
        }
        let runner = Runner::new(thread, claim.runner.callback());
        claim.timer.record.stamp.store(runner.0);
        Claim { runner, ..claim }
    }

    #[inline(always)]
    fn is_latest(&self, &Claim { timer, taken, receipt, .. }: &Claim) -> bool {
        receipt == Receipt::POLLED
            || match taken.has(HAS_ENTRY) {
                true => self.detail(timer).receipt.get() == receipt.0 as u16,
                false => timer.record.entry.get() == receipt.0,
            }
    }

    /// Ends most deliveries of a timer that is just as it was taken. It leaves the rest alone.
    #[inline(always)]
    fn finish_untouched(&self, claim: &Claim) -> bool {
        let &Claim { timer, taken, runner, .. } = claim;
        let untouched = timer.record.state() == taken && timer.record.stamp.get() == runner.0;
        // Commit. A death before it has the expiry delivered again.
        let commit = |new| self.leave_phase(timer, taken, || timer.record.replace(taken, new));
        if !untouched {
            false
        } else if taken.has(State::PERIODIC | State::FILED | State::KEYED) {
            taken.has(State::PERIODIC)
                && !taken.has(State::FREE_ON_DELIVERY)
                && self.tick_again(claim, taken)
        } else if taken.has(State::FREE_ON_DELIVERY) {
            commit(self.freed(taken)).then(|| self.release(timer, self.freed(taken))).is_some()
        } else {
            commit(taken.bare(Phase::Idle).with_callback(runner.callback()))
        }
    }

    #[inline(never)]
    fn finish_anyhow(&self, claim: Claim) {
        while self.still_running(&claim).is_some_and(|state| !self.finish_from(&claim, state)) {}
    }

    /// The timer's state, unless this thread has since reset, stopped or freed it.
    #[inline(always)]
    pub(super) fn still_running(&self, claim: &Claim) -> Option<State> {
        let state = claim.timer.record.state();
        let same = state.unfiled().without(State::DOOMED) == claim.taken.unfiled();
        (same && self.is_latest(claim) && claim.timer.runner() == Some(claim.runner))
            .then_some(state)
    }

    /// Frees the timer, leaves it idle or has it go on ticking. Returns false if its state has
    /// changed meanwhile. Until the commit, a death has the expiry delivered again.
    #[inline(always)]
    fn finish_from(&self, claim: &Claim, state: State) -> bool {
        let (timer, callback) = (claim.timer, claim.runner.callback());
        let has_key = || matches!(self.segment.cell_of(timer.index(), state), Ok(Some(_)));
        if state.has(State::FREE_ON_DELIVERY | State::DOOMED)
            || state.is_keyed() && !state.has(State::PERIODIC) && has_key()
        {
            self.finish_as(timer, state, state, Fate::Free, callback)
        } else if state.has(State::PERIODIC) {
            self.tick_again(claim, state)
        } else {
            self.finish_as(timer, state, state, Fate::Idle, callback)
        }
    }

    /// Has a periodic timer wait for its next tick, unless its state has changed meanwhile.
    #[inline(always)]
    fn tick_again(&self, claim: &Claim, state: State) -> bool {
        let (timer, callback) = (claim.timer, claim.runner.callback());
        // Commit. A death after it delivers the next tick on time, with a needless mark.
        timer.record.deadline().store(claim.next);
        let next = state.without(State::REDELIVERED);
        let behind = claim.receipt.0 & Receipt::BEHIND != 0;
        // If the queue cannot take it, its list still has it, and posts it at the next tick.
        behind && self.requeue(timer, state, next) == Ok(true) || {
            let next = next.with_phase(Phase::Pending).with_callback(callback);
            let replace = || timer.record.replace(state, next);
            self.leave_phase(
                timer,
                state,
                #[inline(always)]
                || self.commit_loose(timer, next, claim.next, replace),
            )
        }
    }
}

impl<'e, 'a, H: Host> Delivery<'e, 'a, H> {
    pub fn new(engine: &'e Engine<'a, H>, expiry: Expiry, claim: Claim<'a>) -> Self {
        Self { expiry, ending: Ending(engine, claim) }
    }

    pub fn expiry(&self) -> &Expiry {
        &self.expiry
    }

    pub fn claim(&self) -> &Claim<'a> {
        &self.ending.1
    }

    /// As [`Engine::give_back`].
    pub fn give_back(self) {
        self.ending.0.give_back(self.claim());
    }
}

impl<H: Host> Drop for Ending<'_, '_, H> {
    #[inline(always)]
    fn drop(&mut self) {
        // Field by field, or the claim would be kept in memory for this rare call.
        let Claim { timer, taken, next, runner, receipt } = self.1;
        self.0.finish_anyhow(Claim { timer, taken, next, runner, receipt });
    }
}
