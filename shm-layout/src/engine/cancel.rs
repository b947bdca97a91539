//! Cancelling and freeing timers, and asking after them.

use std::cell::Cell;
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};

use super::locking::{ListGuard, Patience};
use super::{Engine, Timer};
use crate::format::{Holder, Phase, Record, SlotId, State, TimerId};
use crate::{Fault, Host, Result};

/// What a cancel or a free found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Cancelled,
    NotPending,
    /// A thread of this process is delivering it. A cancel has changed nothing; a free has ended
    /// the timer, and that delivery is its last.
    Running(Holder),
}

/// What becomes of the record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Idle,
    Free,
}

thread_local! {
    /// The low half of the state of the pending timer that this thread ended last.
    static EXPECTED: Cell<u32> = const { Cell::new(Phase::Pending as u32) };
}

#[inline]
fn expect(state: State) {
    if state.is(Phase::Pending) {
        EXPECTED.set(state.0 as u32);
    }
}

impl<H: Host> Engine<'_, H> {
    /// Ends a timer's arming, which must be in slot `within` if one is given.
    #[inline(always)]
    pub fn cancel(&self, id: TimerId, within: Option<SlotId>) -> Result<Found> {
        if let Ok(timer) = self.timer(id)
            && let Some((list, state)) = self.lock_as_expected(timer, within)
        {
            return self.cancel_pending(&list, timer, state);
        }
        self.cancel_unexpected(id, within)
    }

    #[inline(never)]
    fn cancel_unexpected(&self, id: TimerId, within: Option<SlotId>) -> Result<Found> {
        within.map_or(Ok(()), |slot| self.check_slot(slot))?;
        let timer = self.timer(id)?;
        let state = timer.state()?;
        if state.is(Phase::Idle) {
            return Ok(Found::NotPending);
        }
        expect(state);
        match self.lock_as_expected(timer, within) {
            Some((list, state)) => self.cancel_pending(&list, timer, state),
            None => self.end(timer, Fate::Idle, within, Patience::Full),
        }
    }

    #[inline(always)]
    fn cancel_pending(&self, list: &ListGuard, timer: Timer, state: State) -> Result<Found> {
        // Once the record is idle it is anybody's, so its entry is read first.
        let entry = timer.record.entry.get();
        // Commit. A death after it leaves an entry that the rebuild drops. Only a free can come first.
        if !timer.record.replace(state, State::idle(timer.generation())) {
            return Err(Fault::StaleTimer);
        }
        self.tally(state).cancelled.fetch_add(1);
        list.list.intent.cancelled.add(1);
        list.skiplist.remove(entry).map(|()| Found::Cancelled)
    }

    /// Locks the list of a timer that is pending just as this thread's last was, if nobody else
    /// wants it, and returns the timer's state.
    ///
    /// Reading the record usually misses the cache. Since what is read is only compared, the
    /// processor can go on meanwhile, and into the caller's next operation.
    #[inline(always)]
    fn lock_as_expected(
        &self,
        timer: Timer,
        within: Option<SlotId>,
    ) -> Option<(ListGuard<'_>, State)> {
        let expected = || State(u64::from(timer.generation()) << 32 | u64::from(EXPECTED.get()));
        if timer.record.state() != expected() {
            return None;
        }
        // Keeps the optimiser from using what it has read instead.
        compiler_fence(SeqCst);
        let state = expected();
        let open = |slot: SlotId| self.segment.slot(slot).tenancy.is_open_as(slot.0);
        if within.is_some_and(|slot| slot.index() != state.list().slot() || !open(slot)) {
            return None;
        }
        let list = self.try_lock_list(state.list())?;
        (timer.record.state() == state).then_some((list, state))
    }

    /// As [`Engine::free`], but refused while another thread runs the timer. Not for served slots,
    /// where a delivery can begin under no list's lock.
    #[inline(always)]
    pub fn withdraw(&self, id: TimerId) -> Result<()> {
        let timer = self.timer(id)?;
        match self.lock_as_expected(timer, None) {
            Some((list, state)) => {
                let found = self.end_locked(timer, state, Fate::Free, Some(&list))?;
                found.map(drop).ok_or(Fault::StaleTimer)
            }
            None => self.withdraw_unexpected(timer),
        }
    }

    #[inline(never)]
    fn withdraw_unexpected(&self, timer: Timer) -> Result<()> {
        loop {
            let (list, state) = self.lock_timer(timer, Patience::Full)?;
            if state.is(Phase::Running) && !self.runs_here(timer, state) {
                return Err(Fault::Running(self.runner_of(timer)));
            }
            expect(state);
            if self.end_locked(timer, state, Fate::Free, list.as_ref())?.is_some() {
                return Ok(());
            }
        }
    }

    #[inline(never)]
    pub(super) fn end(
        &self,
        timer: Timer,
        fate: Fate,
        within: Option<SlotId>,
        patience: Patience,
    ) -> Result<Found> {
        loop {
            let (list, state) = self.lock_timer(timer, patience)?;
            if !is_within(state, within) {
                return Err(Fault::WrongSlot);
            }
            if let Some(found) = self.end_locked(timer, state, fate, list.as_ref())? {
                return Ok(found);
            }
        }
    }

    /// What ending the arming of a timer in `state` amounts to.
    #[inline(always)]
    pub(super) fn found(&self, timer: Timer, state: State) -> Found {
        match state.phase() {
            Phase::Idle => Found::NotPending,
            Phase::Running if !self.runs_here(timer, state) => {
                Found::Running(self.runner_of(timer))
            }
            // From its own callback, a one-shot has nothing left to cancel.
            Phase::Running if !state.has(State::PERIODIC) => Found::NotPending,
            _ => Found::Cancelled,
        }
    }

    /// Ends an arming whose list, if it needs that, is locked. Returns `None` if the state is no
    /// longer `old`.
    #[inline(always)]
    pub(super) fn end_locked(
        &self,
        timer: Timer,
        old: State,
        fate: Fate,
        list: Option<&ListGuard>,
    ) -> Result<Option<Found>> {
        let found = self.found(timer, old);
        let new = match (fate, found) {
            (Fate::Idle, Found::Cancelled) => old.bare(Phase::Idle),
            (Fate::Idle, _) => return Ok(Some(found)),
            (Fate::Free, Found::Running(_)) => old.without(State::PERIODIC).with(State::DOOMED),
            (Fate::Free, _) => self.freed(old),
        };
        // After the commit the record is anybody's, so its entry is read before.
        let entry = timer.record.entry.get();
        // Commit. A death after it leaves an entry that the rebuild drops, and perhaps a claim.
        if !timer.record.replace(old, new) {
            return Ok(None);
        }
        self.note_withdrawal(old);
        if let Some(list) = list.filter(|_| old.is_indexed()) {
            list.list.intent.cancelled.add((found == Found::Cancelled).into());
            list.skiplist.remove(entry)?;
        }
        if found == Found::Cancelled {
            self.tally(old).cancelled.fetch_add(1);
        }
        if new.is(Phase::Claimed) {
            self.release(timer, new);
        }
        Ok(Some(found))
    }

    /// Cancels every timer armed on the given lists, queued expiries included, and calls
    /// `stopped` with the id and argument of each, under no lock. One pass over the records
    /// bounds it, however busy the lists are.
    pub fn cancel_all(
        &self,
        slot: SlotId,
        lcores: u128,
        stopped: impl FnMut(TimerId, u64),
    ) -> Result<()> {
        self.end_all(slot, lcores, Fate::Idle, stopped)
    }

    /// Frees every timer armed in `slot`.
    pub fn free_all(&self, slot: SlotId) -> Result<()> {
        self.end_all(slot, !0, Fate::Free, |_, _| {})
    }

    fn end_all(
        &self,
        slot: SlotId,
        lcores: u128,
        fate: Fate,
        mut stopped: impl FnMut(TimerId, u64),
    ) -> Result<()> {
        self.await_slot(slot)?;
        self.segment.catch_up()?;
        let chosen = |state: State| {
            state.is_armed()
                && is_within(state, Some(slot))
                && lcores >> state.list().lcore() & 1 != 0
        };
        for (index, _) in self.segment.states().filter(|&(_, state)| chosen(state)) {
            let (timer, _) = self.timer_at(index)?;
            let found = loop {
                let (list, state) = match self.lock_timer(timer, Patience::Full) {
                    Ok((list, state)) if chosen(state) => (list, state),
                    Ok(_) | Err(Fault::StaleTimer) => break None,
                    Err(fault) => return Err(fault),
                };
                let arg = timer.record.arg.get();
                if let Some(found) = self.end_locked(timer, state, fate, list.as_ref())? {
                    break Some((found, self.segment.timer_id(index, state), arg));
                }
            };
            if let Some((Found::Cancelled, id, arg)) = found {
                stopped(id, arg);
            }
        }
        Ok(())
    }

    /// A timer's state, as it was a moment ago.
    #[inline]
    pub fn state(&self, id: TimerId) -> Result<State> {
        self.timer(id)?.state()
    }

    /// A timer's state, and the deadline of its latest arming or its next tick.
    pub fn deadline(&self, id: TimerId) -> Result<(State, u64)> {
        self.read_settled(id, |record| record.deadline.load())
    }

    /// A timer's state, and the argument of its latest arming.
    pub fn argument(&self, id: TimerId) -> Result<(State, u64)> {
        self.read_settled(id, |record| record.arg.load())
    }

    fn read_settled(&self, id: TimerId, read: impl Fn(&Record) -> u64) -> Result<(State, u64)> {
        let timer = self.timer(id)?;
        loop {
            let (_list, state) = self.lock_timer(timer, Patience::Full)?;
            let value = read(timer.record);
            if timer.record.state() == state {
                return Ok((state, value));
            }
        }
    }
}

#[inline(always)]
fn is_within(state: State, slot: Option<SlotId>) -> bool {
    !state.is_armed() || slot.is_none_or(|slot| slot.index() == state.list().slot())
}
