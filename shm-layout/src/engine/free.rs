//! Freeing timers, even when a paused process has their list locked.
//!
//! A destructor can neither wait nor fail. So a timer whose list cannot be had is *doomed*: its id
//! is stale and it will not fire, but its record stays in the skiplist. The next poll to meet it
//! releases it, or else the next reclaimer that can lock the list.

use super::cancel::Fate;
use super::locking::{ListGuard, Patience};
use super::{Engine, Found, Timer};
use crate::format::{LCORES, ListId, Phase, State, TimerId};
use crate::sync::Bits;
use crate::{Fault, Host, Result};

/// The lists that could not be had, so that each is waited for once and not once for each timer.
#[derive(Default)]
pub(super) struct Blocked(Vec<ListId>);

impl Blocked {
    pub fn patience(&self, list: ListId, otherwise: Patience) -> Patience {
        if self.0.contains(&list) { Patience::None } else { otherwise }
    }

    pub fn add(&mut self, list: ListId) {
        if !self.0.contains(&list) {
            self.0.push(list);
        }
    }
}

impl<H: Host> Engine<'_, H> {
    /// Cancels a timer and makes its id stale.
    pub fn free(&self, id: TimerId) -> Result<Found> {
        self.free_or_doom(self.timer(id)?, |list| self.patience_to_free(list), |_| {})
    }

    /// Frees each of `ids`, and returns whether all are gone. Only damage keeps one.
    pub fn free_each(&self, ids: impl Iterator<Item = TimerId>) -> bool {
        let mut blocked = Blocked::default();
        let outcomes = ids.map(|id| self.free_one_of_many(self.timer(id)?, &mut blocked));
        outcomes.filter(|outcome| !matches!(outcome, Ok(_) | Err(Fault::StaleTimer))).count() == 0
    }

    pub(super) fn free_one_of_many(&self, timer: Timer, blocked: &mut Blocked) -> Result<Found> {
        let mut doomed_on = None;
        let patience = |list| blocked.patience(list, self.patience_to_free(list));
        let found = self.free_or_doom(timer, patience, |list| doomed_on = Some(list));
        doomed_on.into_iter().for_each(|list| blocked.add(list));
        found
    }

    /// A holder that has outlasted one wait is probably paused.
    fn patience_to_free(&self, list: ListId) -> Patience {
        let has_doomed = self.segment.list(list).beacon.has_doomed.get() != 0;
        if has_doomed { Patience::Poller } else { Patience::Brief }
    }

    fn free_or_doom(
        &self,
        timer: Timer,
        patience: impl Fn(ListId) -> Patience,
        doomed_on: impl FnOnce(ListId),
    ) -> Result<Found> {
        loop {
            match self.end(timer, Fate::Free, None, patience(timer.state()?.list())) {
                Err(fault) if fault.is_out_of_reach() => {}
                outcome => return outcome,
            }
            let old = timer.state()?;
            let found = self.found(timer, old);
            let kept = matches!(found, Found::Running(_)) || !old.is_indexed();
            let new = if kept { old } else { old.with_phase(Phase::Pending) }.with(State::DOOMED);
            // Commit. After a death before the flag is set, the sweep finds the record.
            if old.needs_list() && timer.record.replace(old, new) {
                self.segment.list(old.list()).beacon.has_doomed.store(1);
                self.note_withdrawal(old);
                self.tally(old).cancelled.fetch_add((found == Found::Cancelled).into());
                doomed_on(old.list());
                return Ok(found);
            }
        }
    }

    /// Ends the delivery of a doomed timer. Returns false if its state has changed.
    pub(super) fn let_go_of_doomed(&self, timer: Timer, running: State) -> bool {
        if running.is_indexed() {
            return timer.record.replace(running, running.with_phase(Phase::Pending));
        }
        let freed = self.freed(running);
        timer.record.replace(running, freed) && {
            self.release(timer, freed);
            true
        }
    }

    /// Takes a doomed timer off `list`, and releases it unless its runner still has it.
    #[cold]
    pub(super) fn discard(&self, list: &ListGuard, timer: Timer) -> Result<()> {
        loop {
            let (old, entry) = (timer.record.state(), timer.record.entry.get());
            if !(old.has(State::DOOMED) && old.needs_list() && old.list() == list.id) {
                return Ok(());
            }
            let running = old.is(Phase::Running);
            let new = if running { old.without(State::PERIODIC) } else { self.freed(old) };
            // Commit. A death after it leaves an entry that the rebuild drops, and perhaps a claim.
            if timer.record.replace(old, new) {
                if !running {
                    self.release(timer, new);
                }
                return if old.is_indexed() { list.skiplist.remove(entry) } else { Ok(()) };
            }
        }
    }

    /// Discards a timer if it is doomed on a list, or else leaves word there for a later try.
    pub(super) fn try_discard(&self, timer: Timer, state: State, blocked: &mut Blocked) {
        if state.has(State::DOOMED) && state.needs_list() {
            let id = state.list();
            match self.lock_list(id, blocked.patience(id, Patience::Poller)) {
                Ok(list) => _ = self.discard(&list, timer),
                Err(_) => {
                    blocked.add(id);
                    self.segment.list(id).beacon.has_doomed.store(1);
                }
            }
        }
    }

    /// Releases the doomed timers of every list that can be locked again. Returns whether it looked.
    pub(super) fn discard_doomed(&self) -> bool {
        let slots = self.segment.tables.slots.iter().enumerate();
        let lists = slots.flat_map(|(index, slot)| {
            Bits(slot.active()).map(move |lcore| ListId::new(index * LCORES + lcore))
        });
        let reachable = lists.filter(|&id| {
            let flag = &self.segment.list(id).beacon.has_doomed;
            // After a death with the flag cleared, the sweep finds the records.
            flag.get() != 0 && self.lock_list(id, Patience::Poller).is_ok() && flag.swap(0) != 0
        });
        let (any, mut blocked) = (reachable.count() > 0, Blocked::default());
        if any {
            let timers =
                (0..self.segment.records.len() as u32).flat_map(|index| self.timer_at(index));
            timers.for_each(|(timer, state)| self.try_discard(timer, state, &mut blocked));
        }
        any
    }
}
