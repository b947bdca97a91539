//! Cancelling and freeing timers.
//!
//! Neither waits for a stalled list. The timer's entry is then left behind, and the timer is loose
//! until that has been removed. If it was freed, it is doomed meanwhile.

use std::cell::Cell;
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};

use crate::engine::locking::{Blocked, ListGuard, Patience};
use crate::engine::{Engine, Timer};
use crate::format::{CallbackId, Holder, LATEST, ListId, Phase, SlotId, State, TimerId};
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
pub(in crate::engine) enum Fate {
    Idle,
    Free,
}

thread_local! {
    /// The low half of the state of the pending timer that this thread ended last.
    static EXPECTED: Cell<u32> = const { Cell::new(Phase::Pending as u32 | State::FILED as u32) };
}

#[inline]
fn expect(state: State) {
    // Loom replays its runs, so none may leave anything behind for the next.
    if !cfg!(loom) && state.is(Phase::Pending) && state.is_in_place() {
        EXPECTED.set(state.0 as u32);
    }
}

impl<H: Host> Engine<'_, H> {
    /// Ends a timer's arming, which must be in slot `within` if one is given.
    #[inline(always)]
    pub fn cancel(&self, id: TimerId, within: Option<SlotId>) -> Result<Found> {
        if let Ok(timer) = self.timer(id)
            && let Some((list, state)) = self.lock_as_expected(timer, within)
            && let idle = State::idle(timer.generation()).with_callback(state.callback())
            && let Some(entry) = self.commit_end(&list, timer, state, idle)
        {
            return list.skiplist.remove(entry).map(|()| Found::Cancelled);
        }
        self.cancel_unexpected(id, within)
    }

    #[inline(never)]
    fn cancel_unexpected(&self, id: TimerId, within: Option<SlotId>) -> Result<Found> {
        within.map_or(Ok(()), |slot| self.check_slot(slot))?;
        let timer = self.timer(id)?;
        if timer.state()?.is(Phase::Idle) {
            return Ok(Found::NotPending);
        }
        let check = |state: State| match within {
            Some(slot) if state.is_armed() && slot.index() != state.list().slot() => {
                Err(Fault::WrongSlot)
            }
            _ => Ok(()),
        };
        self.end(timer, Fate::Idle, check, |id| self.lock_list_unless_stalled(id, Patience::Brief))
    }

    /// Ends the arming of a timer that is pending and in place on `list`, unless it has just changed.
    /// Returns its entry, for the caller to remove.
    #[inline(always)]
    fn commit_end(&self, list: &ListGuard, timer: Timer, old: State, new: State) -> Option<u32> {
        // After the commit the record is anybody's, so its entry is read before.
        let entry = timer.record.entry.get();
        list.begin_removing(timer.index(), entry);
        // Commit. A death after it leaves the entry to the list's repair, and perhaps a claim.
        if !timer.record.replace(old, new) {
            return None;
        }
        self.count_cancelled(list, old.callback());
        Some(entry)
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
        let timer = self.timer(id)?;
        match self.free_as_expected(timer) {
            Some(outcome) => outcome.map(|()| Found::Cancelled),
            None => self.end(timer, Fate::Free, |_| Ok(()), |id| self.lock_to_free(id)),
        }
    }

    /// Frees a timer if it is [as expected](Engine::lock_as_expected).
    #[inline(always)]
    fn free_as_expected(&self, timer: Timer) -> Option<Result<()>> {
        let (list, state) = self.lock_as_expected(timer, None)?;
        let entry = self.commit_end(&list, timer, state, self.freed(state))?;
        self.release(timer, self.freed(state));
        Some(list.skiplist.remove(entry))
    }

    /// A destructor cannot fail, so a free does without a list that it cannot map, too.
    pub(super) fn lock_to_free(&self, id: ListId) -> Result<Option<ListGuard<'_>>> {
        match self.lock_list(id, Patience::Brief) {
            Err(fault) if fault.is_out_of_reach() => Ok(None),
            list => list.map(Some),
        }
    }

    /// Frees each of `ids`, and returns whether all are gone. Only damage keeps one.
    pub fn free_each(&self, ids: impl Iterator<Item = TimerId>) -> bool {
        let outcomes = ids.map(|id| self.free(id));
        outcomes.filter(|outcome| !matches!(outcome, Ok(_) | Err(Fault::StaleTimer))).count() == 0
    }

    /// As [`Engine::free`], but refused while another thread runs the timer.
    #[inline(always)]
    pub fn withdraw(&self, id: TimerId) -> Result<()> {
        let timer = self.timer(id)?;
        self.free_as_expected(timer).unwrap_or_else(|| self.withdraw_unexpected(timer))
    }

    #[inline(never)]
    fn withdraw_unexpected(&self, timer: Timer) -> Result<()> {
        let check = |state| match self.found(timer, state) {
            Found::Running(runner) => Err(Fault::Running(runner)),
            _ => Ok(()),
        };
        self.end(timer, Fate::Free, check, |id| self.lock_list_unless_stalled(id, Patience::Brief))
            .map(drop)
    }

    /// Ends the arming of a timer in any state, unless `check` refuses that state. `lock` gets its
    /// list, if that can be had.
    #[inline]
    pub(in crate::engine) fn end<'e>(
        &'e self,
        timer: Timer,
        fate: Fate,
        check: impl Fn(State) -> Result<()>,
        mut lock: impl FnMut(ListId) -> Result<Option<ListGuard<'e>>>,
    ) -> Result<Found> {
        loop {
            let old = timer.state()?;
            if old.is(Phase::Arming) {
                check(self.segment.undone(old))?;
                let patience = if fate == Fate::Free { Patience::Brief } else { Patience::Full };
                match self.await_arming(timer, old, patience) {
                    // Commit. Its agent, or the repair, leaves it in the loose set to be released.
                    Err(Fault::Locked(_)) if fate == Fate::Free => {
                        if timer.record.replace(old, old.with(State::DOOMED)) {
                            return Ok(Found::Cancelled);
                        }
                    }
                    outcome => outcome?,
                }
                continue;
            }
            check(old)?;
            expect(old);
            let changes =
                fate == Fate::Free || !matches!(self.found(timer, old), Found::Running(_));
            let list = if changes && old.is_in_place() { lock(old.list())? } else { None };
            if let Some(found) = self.end_from(timer, old, fate, list.as_ref())? {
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
                Found::Running(self.runner_of(state))
            }
            // From its own callback, a one-shot has nothing left to cancel.
            Phase::Running if !state.has(State::PERIODIC) => Found::NotPending,
            _ => Found::Cancelled,
        }
    }

    /// Ends an arming, and removes the timer's entry if it is in place on `list`. Returns `None` if
    /// the state is no longer `old`.
    #[inline(always)]
    pub(super) fn end_from(
        &self,
        timer: Timer,
        old: State,
        fate: Fate,
        list: Option<&ListGuard>,
    ) -> Result<Option<Found>> {
        let (found, callback) = (self.found(timer, old), self.callback_of(timer, old));
        if timer.record.state() != old {
            return Ok(None);
        } else if fate == Fate::Idle && found != Found::Cancelled {
            return Ok(Some(found));
        }
        let list = list.filter(|list| old.is_in_place() && old.list() == list.id);
        let entry = timer.record.entry.get();
        list.inspect(|list| list.begin_removing(timer.index(), entry));
        let rest = if list.is_some() { old.unfiled() } else { old };
        // Commit, in either form. A death after it leaves the entry to the list's repair, or the
        // timer to the sweep.
        let ended = match found {
            Found::Running(_) => {
                let doomed = rest.with(State::DOOMED).keeping_entry_of(rest);
                self.commit_loose(timer, doomed, LATEST, || timer.record.replace(old, doomed))
            }
            _ => self.finish_as(timer, old, rest, fate, callback),
        };
        if !ended {
            return Ok(None);
        }
        self.note_withdrawal(old);
        match list {
            _ if found != Found::Cancelled => {}
            Some(list) => self.count_cancelled(list, callback),
            None => {
                self.segment.callback(callback).cancelled.fetch_add(1);
                self.segment
                    .list(old.list())
                    .cancelled_unlocked
                    .fetch_add(old.needs_entry().into());
            }
        }
        list.map_or(Ok(()), |list| list.skiplist.remove(entry))?;
        Ok(Some(found))
    }

    /// Makes a timer idle or free, if it is still `old` and nobody else runs it. `rest` is `old`
    /// without any entry that the caller is about to remove.
    #[inline(always)]
    pub(in crate::engine) fn finish_as(
        &self,
        timer: Timer,
        old: State,
        rest: State,
        fate: Fate,
        callback: CallbackId,
    ) -> bool {
        let idle = old.bare(Phase::Idle).with_callback(callback);
        let new = match (fate, rest.has(State::FILED)) {
            (Fate::Idle, false) => idle,
            (Fate::Free, false) => self.freed(old),
            (Fate::Idle, true) => idle.with_list(old.list()).loose_after(rest),
            (Fate::Free, true) => idle.with_list(old.list()).loose_after(rest).with(State::DOOMED),
        };
        let commit = || self.commit_loose(timer, new, LATEST, || timer.record.replace(old, new));
        self.leave_phase(timer, old, commit) && {
            if new.is(Phase::Claimed) {
                self.release(timer, new);
            }
            true
        }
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
                && state.list().slot() == slot.index()
                && lcores >> state.list().lcore() & 1 != 0
        };
        let (mut blocked, arg) = (Blocked::default(), Cell::new(0));
        for (index, _) in self.segment.states().filter(|&(_, state)| chosen(state)) {
            let (timer, state) = self.timer_at(index)?;
            let check = |state| {
                arg.set(timer.record.arg.load());
                if chosen(state) { Ok(()) } else { Err(Fault::WrongSlot) }
            };
            match self.end(timer, fate, check, |id| self.lock_list_unless_blocked(id, &mut blocked))
            {
                Ok(Found::Cancelled) => stopped(self.segment.timer_id(index, state), arg.get()),
                Ok(_) | Err(Fault::StaleTimer | Fault::WrongSlot) => {}
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }
}
