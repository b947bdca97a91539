//! Taking back what a dead process held.
//!
//! The reclaimer holds the dead entry's token, so nobody else sweeps or reuses the entry
//! meanwhile. Every step can be repeated, and none waits for a lock: what a paused process
//! stands in the way of is left for the next sweep.

use super::cancel::Fate;
use super::locking::Patience;
use super::{Engine, Timer};
use crate::format::{CALLBACKS, CallbackId, Holder, ListId, Lock, PROCESSES, Phase, State, Status};
use crate::{Fault, Host, Result};

impl<H: Host> Engine<'_, H> {
    /// Reclaims every dead process that nobody else is reclaiming, and returns their PIDs.
    pub fn reclaim(&self) -> Vec<u32> {
        (0..PROCESSES).filter_map(|entry| self.reclaim_entry(entry)).collect()
    }

    pub fn reclaim_entry(&self, entry: usize) -> Option<u32> {
        if !self.notice_death(entry) || !self.host.take_token(entry) {
            return None;
        }
        let process = &self.segment.tables.processes[entry];
        let ((holder, status), pid) = (process.holder(), process.pid.get());
        let done = status != Status::Vacant && self.sweep(entry);
        if done {
            // Commit. A death before it has the next reclaimer sweep again.
            process.tenancy.set(holder.0, Status::Vacant);
        }
        self.host.return_token(entry);
        done.then_some(pid)
    }

    /// Whether `entry` awaits reclaiming. A death is recorded before anybody takes the token,
    /// or the dead process would seem alive for as long as the reclaimer held it.
    pub(super) fn notice_death(&self, entry: usize) -> bool {
        let process = &self.segment.tables.processes[entry];
        match process.holder() {
            (_, Status::Vacant) => false,
            (_, Status::Closing) => true,
            (holder, Status::Open) => !self.is_alive(holder) && process.tenancy.close(holder.0),
        }
    }

    /// Takes back everything in the name of `entry`. Returns false if something was out of reach.
    pub(super) fn sweep(&self, entry: usize) -> bool {
        let mut complete = self.repair_locks(entry);
        // A lock that cannot be had is tried once, not once for each of a million timers.
        let mut blocked = Vec::new();
        let mut timers_left = false;
        for (index, state) in self.segment.states().filter(|(_, state)| !state.is(Phase::Free)) {
            let place = state.place();
            if state.is_armed() && blocked.contains(&place) {
                timers_left |= self.is_owned_by(index, state, entry);
            } else if let Err(Fault::Locked(_)) = self.sweep_timer(index, entry) {
                blocked.push(place);
                complete = false;
                timers_left |= self.is_owned_by(index, state, entry);
            }
        }
        // An heir to its lcores or subscriptions would be handed the timers that are left.
        if !timers_left {
            self.vacate_seats(entry);
        }
        // It may have died owing somebody a wake-up.
        let slots = self.segment.tables.slots.iter().filter_map(|slot| slot.id());
        slots.for_each(|slot| self.ring(slot, !0));
        (0..CALLBACKS).for_each(|callback| self.rouse_subscriber(CallbackId(callback as u16)));
        complete
    }

    fn repair_locks(&self, entry: usize) -> bool {
        let left = |lock: &Lock| lock.holder().is_some_and(|h| h.entry() == entry && h != self.me);
        let (tables, patience) = (self.segment.tables, Patience::Poller);
        let lists = ListId::all().filter(|&id| left(&self.segment.list(id).lock));
        let queues = (0..CALLBACKS as u16).map(CallbackId);
        let queues = queues.filter(|&id| left(&self.segment.callback(id).queue.lock));
        let registry = left(&tables.registry).then(|| self.lock_registry(patience).map(drop));
        let outcomes = (lists.map(|id| self.lock_list(id, patience).map(drop)))
            .chain(queues.map(|id| self.lock_queue(id, patience).map(drop)))
            .chain(registry);
        outcomes.filter(|outcome| matches!(outcome, Err(Fault::Locked(_)))).count() == 0
    }

    /// The owner is read after `state`, and trusted only by a change that finds the same generation.
    fn is_owned_by(&self, index: u32, state: State, entry: usize) -> bool {
        let owner = Holder(self.segment.details[index as usize].owner.get()).some();
        state.is_allocated() && owner.is_some_and(|owner| owner.entry() == entry)
    }

    fn sweep_timer(&self, index: u32, entry: usize) -> Result<()> {
        let (timer, state) = self.timer_at(index)?;
        if self.is_owned_by(index, state, entry) {
            match self.end(timer, Fate::Free, None, Patience::Poller) {
                Ok(_) | Err(Fault::StaleTimer) => {}
                Err(fault) => return Err(fault),
            }
        }
        self.take_back(index, entry)
    }

    /// Releases a record that `entry` had claimed, or puts back an expiry that it had in hand.
    pub(super) fn take_back(&self, index: u32, entry: usize) -> Result<()> {
        loop {
            let (timer, state) = self.timer_at(index)?;
            let done = match state.phase() {
                Phase::Claimed if state.claimant() == entry => {
                    self.release(timer, state);
                    true
                }
                Phase::Posting | Phase::Running if timer.runner().entry() == entry => {
                    self.put_back(timer, state, entry)?
                }
                _ => true,
            };
            if done {
                return Ok(());
            }
        }
    }

    /// Returns false if the state has changed.
    fn put_back(&self, timer: Timer, old: State, entry: usize) -> Result<bool> {
        if old.has(State::DOOMED) {
            let freed = self.freed(old);
            return Ok(timer.record.advance(old, freed) && {
                self.release(timer, freed);
                true
            });
        }
        // A runner's name is written under the lock of the list or, for a queued timer, the queue.
        let list = self.lock_list(old.list(), Patience::Poller)?;
        if timer.record.state() != old || timer.runner().entry() != entry {
            return Ok(false);
        }
        if !list.skiplist.is_started() {
            list.skiplist.start(list.id)?;
        }
        let beacon = &list.list.beacon;
        beacon.set_earliest(beacon.earliest().min(timer.record.deadline.get()));
        let mark = if old.is(Phase::Running) { State::REDELIVERED } else { 0 };
        // Commit. A death after it leaves the filing to the list's repair.
        if !timer.record.advance(old, old.with(mark).with_phase(Phase::Pending)) {
            return Ok(false);
        }
        timer.record.stamp.set(beacon.stamp());
        if old.is_indexed() { list.refile(timer) } else { list.file(timer) }.map(|()| true)
    }
}
