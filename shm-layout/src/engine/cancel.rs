//! Cancelling and freeing timers, and asking after them.

use std::cell::Cell;
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};

use super::locking::{Custody, ListGuard, Patience, QueueGuard};
use super::{Engine, Timer};
use crate::format::{Holder, LATEST, ListId, Phase, Record, SlotId, State, TimerId};
use crate::sync::Bits;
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
        self.tally(state).cancelled.fetch_add(1);
        // Commit. A death after it leaves an entry that the rebuild drops.
        timer.record.commit(State::idle(timer.generation()));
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

    /// Cancels a timer and makes its id stale.
    pub fn free(&self, id: TimerId) -> Result<Found> {
        self.end(self.timer(id)?, Fate::Free, None, Patience::Full)
    }

    /// Frees each of `ids`, and returns whether all are gone. A lock that cannot be had is waited
    /// for once, and keeps only the timers that it guards.
    pub fn free_each(&self, ids: impl Iterator<Item = TimerId>) -> bool {
        let mut blocked = Vec::new();
        for id in ids {
            let Ok(state) = self.state(id) else { continue };
            if state.is_armed() && blocked.contains(&state.place()) {
                continue;
            }
            if self.free(id).is_err_and(|fault| fault != Fault::StaleTimer) {
                blocked.push(state.place());
            }
        }
        blocked.is_empty()
    }

    /// As [`Engine::free`], but refused while another thread runs the timer. Not for served slots,
    /// where a delivery can begin under no list's lock.
    #[inline(always)]
    pub fn withdraw(&self, id: TimerId) -> Result<()> {
        let timer = self.timer(id)?;
        match self.lock_as_expected(timer, None) {
            Some((list, state)) => {
                self.end_held(timer, state, Fate::Free, Some(&list), None).map(drop)
            }
            None => self.withdraw_unexpected(timer),
        }
    }

    #[inline(never)]
    fn withdraw_unexpected(&self, timer: Timer) -> Result<()> {
        loop {
            let Custody { list, queue, state } = self.seize(timer, Patience::Full)?;
            if state.is(Phase::Running) && !self.runs_here(timer, state) {
                return Err(self.running(timer));
            }
            expect(state);
            if self.end_held(timer, state, Fate::Free, list.as_ref(), queue.as_ref())?.is_some() {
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
            let custody = self.seize(timer, patience)?;
            if !is_within(custody.state, within) {
                return Err(Fault::WrongSlot);
            }
            let (list, queue) = (custody.list.as_ref(), custody.queue.as_ref());
            if let Some(found) = self.end_held(timer, custody.state, fate, list, queue)? {
                return Ok(found);
            }
        }
    }

    /// Ends an arming whose locks are held. Returns `None` if the state is no longer `old`.
    #[inline(always)]
    pub(super) fn end_held(
        &self,
        timer: Timer,
        old: State,
        fate: Fate,
        list: Option<&ListGuard>,
        queue: Option<&QueueGuard>,
    ) -> Result<Option<Found>> {
        let found = match old.phase() {
            Phase::Idle => Found::NotPending,
            Phase::Running if !self.runs_here(timer, old) => {
                Found::Running(self.segment.tables.processes[timer.runner().entry()].holder().0)
            }
            // From its own callback, a one-shot has nothing left to cancel.
            Phase::Running if !old.has(State::PERIODIC) => Found::NotPending,
            _ => Found::Cancelled,
        };
        let new = match (fate, found) {
            (Fate::Idle, Found::Cancelled) => old.bare(Phase::Idle),
            (Fate::Idle, _) => return Ok(Some(found)),
            (Fate::Free, Found::Running(_)) => old.without(State::PERIODIC).with(State::DOOMED),
            (Fate::Free, _) => self.freed(old),
        };
        // After the commit the record is anybody's, so its entry and links are used before.
        let entry = timer.record.entry.get();
        if let Some(queue) = queue {
            self.unlink(queue, timer)?;
        }
        // Commit. A death after it leaves an entry that the rebuild drops, and perhaps a claim.
        if !timer.record.advance(old, new) {
            return Ok(None);
        }
        if let Some(list) = list {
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
        let chosen = |state: State| {
            state.is_armed()
                && is_within(state, Some(slot))
                && lcores >> state.list().lcore() & 1 != 0
        };
        for (index, _) in self.segment.states().filter(|&(_, state)| chosen(state)) {
            let (timer, _) = self.timer_at(index)?;
            let found = loop {
                let custody = match self.seize(timer, Patience::Full) {
                    Ok(custody) if chosen(custody.state) => custody,
                    Ok(_) | Err(Fault::StaleTimer) => break None,
                    Err(fault) => return Err(fault),
                };
                let (state, arg) = (custody.state, timer.record.arg.get());
                let (list, queue) = (custody.list.as_ref(), custody.queue.as_ref());
                if let Some(found) = self.end_held(timer, state, fate, list, queue)? {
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
            let custody = self.seize(timer, Patience::Full)?;
            let value = read(timer.record);
            if timer.record.state() == custody.state {
                return Ok((custody.state, value));
            }
        }
    }

    /// When a poll of these lists will next have work.
    pub fn next_deadline(&self, slot: SlotId, lcores: u128) -> Result<Option<u64>> {
        self.await_slot(slot)?;
        let mut next = None;
        for lcore in Bits(lcores & self.segment.slot(slot).active()) {
            next = next.into_iter().chain(self.settle(slot.list(lcore))?).min();
        }
        Ok(next)
    }

    /// Files the postponed timers at the front of a list again, and returns its earliest key.
    fn settle(&self, list: ListId) -> Result<Option<u64>> {
        // Others may go on postponing, so each timer gets one turn at most.
        let mut turns = self.segment.records.len();
        loop {
            let list = self.lock_list(list, Patience::Full)?;
            let Some(front) = list.skiplist.front()? else { return Ok(None) };
            let (timer, state) = self.timer_at(front.timer)?;
            let postponed = timer.record.deadline.get().min(LATEST) > front.key;
            if !postponed || !state.is_pending_on(list.id) || turns == 0 {
                return Ok(Some(front.key));
            }
            list.refile(timer)?;
            turns -= 1;
        }
    }
}

#[inline(always)]
fn is_within(state: State, slot: Option<SlotId>) -> bool {
    !state.is_armed() || slot.is_none_or(|slot| slot.index() == state.list().slot())
}
