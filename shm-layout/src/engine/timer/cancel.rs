//! Cancelling and freeing timers.
//!
//! Neither waits for a stalled list. The timer's entry is then left behind, and the timer is loose
//! until that has been removed. If it was freed, it is doomed meanwhile.

use std::cell::Cell;
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};

use super::Engine;
use crate::engine::lists::{Blocked, ListGuard};
use crate::engine::peer::Patience;
use crate::engine::records::{Handle, Timer};
use crate::format::*;
use crate::{Fault, Host, Result};

/// What a cancel or a free found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Cancelled,
    NotPending,
    /// Another thread, in the process that is given, is delivering it. A cancel has changed nothing;
    /// a free has ended the timer, and that delivery is its last.
    Running(Holder),
}

/// What becomes of the record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum Fate {
    Idle,
    Free,
}

thread_local! {
    /// The shape of the timer that this thread last found pending and in place.
    static EXPECTED: Cell<u32> = const { Cell::new(Phase::Pending as u32 | Flags::FILED.bits() as u32) };
}

impl<'a, H: Host> Engine<'a, H> {
    /// Ends a timer's arming, which must be in slot `within` if one is given.
    #[inline(always)]
    pub fn cancel(&self, id: TimerId, within: Option<SlotId>) -> Result<Found> {
        if let Ok(handle) = self.records().find(id)
            && let Some(outcome) = self.end_as_expected(handle, within, Fate::Idle)
        {
            return outcome.map(|()| Found::Cancelled);
        }
        self.cancel_unexpected(id, within)
    }

    #[inline(never)]
    fn cancel_unexpected(&self, id: TimerId, within: Option<SlotId>) -> Result<Found> {
        within.map_or(Ok(()), |slot| self.check_slot(slot))?;
        let handle = self.records().find(id)?;
        if handle.state()?.is(Phase::Idle) {
            return Ok(Found::NotPending);
        }
        let check = |state: State| match within {
            Some(slot) if state.is_armed() && slot.index() != state.list().slot() => {
                Err(Fault::WrongSlot)
            }
            _ => Ok(()),
        };
        let lock = |id| self.lists().lock_unless_stalled(id, Patience::Brief);
        self.end(handle, Fate::Idle, check, lock)
    }

    /// Ends a timer that is pending just as this thread's last was, if nobody else wants its list.
    ///
    /// Reading the record usually misses the cache. Since what is read is only compared, the
    /// processor can go on meanwhile, and into the caller's next operation.
    #[inline(always)]
    fn end_as_expected(
        &self,
        handle: Handle<'a>,
        within: Option<SlotId>,
        fate: Fate,
    ) -> Option<Result<()>> {
        let timer = handle.timer();
        if timer.state().shape() != EXPECTED.get() {
            return None;
        }
        // Keeps the optimiser from using what it has read instead.
        compiler_fence(SeqCst);
        let expected = State::of_shape(EXPECTED.get());
        if within.is_some_and(|slot| slot.index() != expected.list().slot() || !self.is_open(slot))
        {
            return None;
        }
        let (list, old) = (self.lists().try_lock(expected.list())?, timer.state());
        if !(old.is_pending_in_place_on(list.id)
            && !old.has(Flags::SUPERSEDED)
            && handle.is_current())
        {
            return None;
        }
        let entry = list.begin_removing(timer);
        if !self.records().commit(timer, self.ending(old, fate, Filing::Locked)) {
            return None;
        }
        list.count_cancelled(&self.segment, old.callback());
        Some(list.skiplist.remove(entry))
    }

    #[inline(always)]
    fn ending(&self, old: State, fate: Fate, filing: Filing) -> Change {
        if fate == Fate::Idle { old.stop(filing) } else { old.free(self.me, filing) }
    }

    /// Cancels a timer and makes its id stale.
    pub fn free(&self, id: TimerId) -> Result<Found> {
        let handle = self.records().find(id)?;
        // A destructor cannot fail, so a free does without a list that it cannot map, too.
        let lock = |id| match self.lists().lock(id, Patience::Brief) {
            Err(fault) if fault.is_out_of_reach() => Ok(None),
            list => list.map(Some),
        };
        match self.end_as_expected(handle, None, Fate::Free) {
            Some(outcome) => outcome.map(|()| Found::Cancelled),
            None => self.end(handle, Fate::Free, |_| Ok(()), lock),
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
        let handle = self.records().find(id)?;
        let ended = self.end_as_expected(handle, None, Fate::Free);
        ended.unwrap_or_else(|| self.withdraw_unexpected(handle).map(drop))
    }

    #[inline(never)]
    fn withdraw_unexpected(&self, handle: Handle<'a>) -> Result<Found> {
        let check = |state| {
            self.other_runner(handle.timer(), state).map_or(Ok(()), |by| Err(Fault::Running(by)))
        };
        self.end(handle, Fate::Free, check, |id| {
            self.lists().lock_unless_stalled(id, Patience::Brief)
        })
    }

    /// Ends the arming of a timer in any state, unless `check` refuses that state. `lock` gets its
    /// list, if that can be had.
    #[inline]
    pub(in crate::engine) fn end<'e>(
        &'e self,
        handle: Handle<'a>,
        fate: Fate,
        check: impl Fn(State) -> Result<()>,
        mut lock: impl FnMut(ListId) -> Result<Option<ListGuard<'e>>>,
    ) -> Result<Found> {
        loop {
            let (timer, old) = (handle.timer(), handle.state()?);
            check(old.visible())?;
            if old.is(Phase::Arming) {
                let patience = if fate == Fate::Free { Patience::Brief } else { Patience::Full };
                match self.lists().await_arming(timer, old, patience) {
                    Err(Fault::Locked(_)) if fate == Fate::Free => {
                        if self.records().commit(timer, old.doom(Filing::Kept)) {
                            return Ok(Found::Cancelled);
                        }
                    }
                    outcome => outcome?,
                }
                continue;
            }
            // Loom replays its runs, so none may leave anything behind for the next.
            if !cfg!(loom) && old.is_pending_in_place_on(old.list()) {
                EXPECTED.set(old.shape());
            }
            let changes = fate == Fate::Free || self.other_runner(timer, old).is_none();
            let list = if changes && old.is_in_place() { lock(old.list())? } else { None };
            if let Some(found) = self.end_from(timer, old, fate, list.as_ref())? {
                return Ok(found);
            }
        }
    }

    /// Ends an arming, and removes the timer's entry if it is in place on `list`. Returns `None` if
    /// the state is no longer `old`.
    #[inline]
    pub(super) fn end_from(
        &self,
        timer: Timer<'a>,
        old: State,
        fate: Fate,
        list: Option<&ListGuard>,
    ) -> Result<Option<Found>> {
        let found = match self.other_runner(timer, old) {
            Some(runner) => Found::Running(runner),
            // In its own delivery, a one-shot has nothing left to cancel.
            None if old.has_expiry_to_come() => Found::Cancelled,
            None => Found::NotPending,
        };
        if timer.state() != old {
            return Ok(None);
        } else if fate == Fate::Idle && found != Found::Cancelled {
            let is_own_delivery = found == Found::NotPending && old.is(Phase::Running);
            let is_done = !is_own_delivery || self.records().commit(timer, old.mark_stopped());
            return Ok(is_done.then_some(found));
        }
        let list = list.filter(|list| old.is_in_place() && old.list() == list.id);
        let entry = list.map(|list| (list, list.begin_removing(timer)));
        let filing = if list.is_some() { Filing::Locked } else { Filing::Kept };
        let change = match found {
            Found::Running(_) => old.doom(filing),
            _ => self.ending(old, fate, filing),
        };
        if !self.records().commit(timer, change) {
            return Ok(None);
        }
        self.queues().note_withdrawal(old);
        match list {
            _ if found != Found::Cancelled => {}
            Some(list) => list.count_cancelled(&self.segment, old.callback()),
            None => {
                self.segment.callback(old.callback()).cancelled.fetch_add(1);
                self.segment
                    .list(old.list())
                    .cancelled_unlocked
                    .fetch_add(old.needs_entry().into());
            }
        }
        entry.map_or(Ok(()), |(list, entry)| list.skiplist.remove(entry))?;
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
        self.registry().await_slot(slot)?;
        self.segment.catch_up()?;
        let chosen = |state: State| {
            state.is_armed()
                && state.list().slot() == slot.index()
                && lcores >> state.list().lcore() & 1 != 0
        };
        let (mut blocked, arg) = (Blocked::default(), Cell::new(0));
        for (timer, _) in self.records().all().filter(|(_, state)| chosen(state.visible())) {
            // No id names one that is superseded, so it cannot stay as an idle timer.
            while let state = timer.state()
                && chosen(state)
                && state.is_live()
                && !state.is_allocated()
                && self.end_from(timer, state, Fate::Free, None)?.is_none()
            {}
            let check = |state| {
                arg.set(timer.record.arg.load());
                if chosen(state) { Ok(()) } else { Err(Fault::WrongSlot) }
            };
            let handle = timer.handle();
            match self
                .end(handle, fate, check, |id| self.lists().lock_unless_blocked(id, &mut blocked))
            {
                Ok(Found::Cancelled) => stopped(self.records().id(handle), arg.get()),
                Ok(_) | Err(Fault::StaleTimer | Fault::WrongSlot) => {}
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }
}
