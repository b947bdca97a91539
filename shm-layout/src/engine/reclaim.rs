//! Taking back what a dead process held.
//!
//! The reclaimer holds the dead entry's token, so nobody else sweeps or reuses the entry
//! meanwhile. Every step can be repeated, and none waits for a lock: what a paused process
//! stands in the way of is left for the next sweep.

use super::free::Blocked;
use super::locking::Patience;
use super::{Engine, Timer};
use crate::format::{Holder, ListId, Lock, PROCESSES, Phase, Runner, State, Status};
use crate::{Fault, Host, Result};

impl<H: Host> Engine<'_, H> {
    /// Reclaims every dead process that nobody else is reclaiming, and returns their PIDs.
    pub fn reclaim(&self) -> Vec<u32> {
        self.discard_doomed();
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
        let (mut blocked, mut recount) = (Blocked::default(), self.begin_recount());
        if self.segment.catch_up().is_err() {
            return false;
        }
        for (index, _) in self.segment.states().filter(|(_, state)| !state.is(Phase::Free)) {
            complete &=
                !self.sweep_timer(index, entry, &mut blocked).is_err_and(Fault::is_out_of_reach);
            recount.note(self.segment.records[index as usize].state());
        }
        self.finish_recount(recount);
        // Only now, so that an heir to its lcores or subscriptions is handed none of its timers.
        self.vacate_seats(entry);
        // It may have died owing somebody a wake-up.
        let slots = self.segment.tables.slots.iter().filter_map(|slot| slot.id());
        slots.for_each(|slot| self.ring(slot, !0));
        self.callbacks().for_each(|callback| self.rouse_subscriber(callback));
        complete
    }

    fn repair_locks(&self, entry: usize) -> bool {
        let left = |lock: &Lock| lock.holder().is_some_and(|h| h.entry() == entry && h != self.me);
        let (tables, patience) = (self.segment.tables, Patience::Poller);
        let lists = ListId::all().filter(|&id| left(&self.segment.list(id).lock));
        let heads = self.callbacks().filter(|&id| left(&self.queue(id).head.lock));
        let tails = self.callbacks().filter(|&id| left(&self.queue(id).tail.lock));
        let registry = left(&tables.registry).then(|| self.lock_registry(patience).map(drop));
        let outcomes = (lists.map(|id| self.lock_list(id, patience).map(drop)))
            .chain(heads.map(|id| self.lock_head(id, patience).map(drop)))
            .chain(tails.map(|id| self.lock_tail(id, patience).map(drop)))
            .chain(registry);
        outcomes.filter(|outcome| outcome.is_err_and(Fault::is_out_of_reach)).count() == 0
    }

    /// The owner is read after `state`, and trusted only by a change that finds the same generation.
    fn is_owned_by(&self, index: u32, state: State, entry: usize) -> bool {
        let owner = Holder(self.segment.details[index as usize].owner.get()).some();
        state.is_allocated() && owner.is_some_and(|owner| owner.entry() == entry)
    }

    /// Frees a timer that `entry` owned, releases a record that it had claimed, or puts back an
    /// expiry that it had in hand.
    fn sweep_timer(&self, index: u32, entry: usize, blocked: &mut Blocked) -> Result<()> {
        let (timer, state) = self.timer_at(index)?;
        if self.is_owned_by(index, state, entry) {
            match self.free_one_of_many(timer, blocked) {
                Ok(_) | Err(Fault::StaleTimer) => {}
                Err(fault) => return Err(fault),
            }
        }
        loop {
            let (timer, state) = self.timer_at(index)?;
            let runner = timer.runner().filter(|runner| runner.entry() == entry);
            let in_hand = runner.is_some();
            let doomed = state.has(State::DOOMED);
            match state.phase() {
                Phase::Claimed if state.claimant() == entry => {
                    self.release(timer, state);
                    return Ok(());
                }
                Phase::Running if in_hand && doomed => _ = self.let_go_of_doomed(timer, state),
                Phase::Held | Phase::Running if in_hand && !doomed => {
                    let patience = blocked.patience(state.list(), Patience::Poller);
                    self.put_back(timer, state, runner, patience)
                        .inspect_err(|_| blocked.add(state.list()))?;
                }
                _ => {
                    self.try_discard(timer, state, blocked);
                    return Ok(());
                }
            }
        }
    }

    /// Returns a timer that is `Held` or `Running` to its list, for a runner that is dead or is the
    /// caller. Returns false if it has changed hands or states.
    pub(super) fn put_back(
        &self,
        timer: Timer,
        old: State,
        runner: Option<Runner>,
        patience: Patience,
    ) -> Result<bool> {
        let list = self.lock_list(old.list(), patience)?;
        if timer.record.state() != old || timer.runner() != runner {
            return Ok(false);
        }
        if !list.skiplist.is_started() {
            list.skiplist.start(list.id)?;
        }
        let beacon = &list.list.beacon;
        beacon.set_earliest(beacon.earliest().min(timer.record.deadline.get()));
        let mark = if old.is(Phase::Running) { State::REDELIVERED } else { 0 };
        // Commit. A death after it leaves the filing to the list's repair.
        if !timer.record.replace(old, old.with(mark).with_phase(Phase::Pending)) {
            return Ok(false);
        }
        timer.record.stamp.set(beacon.stamp());
        if old.is_indexed() { list.refile(timer) } else { list.file(timer) }.map(|()| true)
    }
}
