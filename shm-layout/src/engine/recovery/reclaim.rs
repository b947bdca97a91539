//! Taking back what a dead process held.
//!
//! The reclaimer holds the dead entry's token, so nobody else sweeps or reuses the entry
//! meanwhile. Every step can be repeated, and none waits for a lock: what a paused process
//! stands in the way of is left in the loose set.

use crate::engine::Engine;
use crate::engine::locking::{Blocked, Patience};
use crate::engine::timer::cancel::Fate;
use crate::format::{ListId, Lock, PROCESSES, Phase, SPARES, State, Status};
use crate::{Fault, Host, Result};

/// How many records a sweep reads before it yields the CPU: about 50 µs' worth.
const SLICE: u32 = 8192;
/// How many nanoseconds a round of sweeps may lose so. A thread that spins takes all it is given.
const COURTESY: u64 = 20_000_000;

impl<H: Host> Engine<'_, H> {
    /// Reclaims every dead process that nobody else is reclaiming, and returns their PIDs.
    pub fn reclaim(&self) -> Vec<u32> {
        self.reclaim_all(0)
    }

    /// As [`Engine::reclaim`], for a thread that nobody waits for. It yields the CPU as it goes.
    pub fn reclaim_in_background(&self) -> Vec<u32> {
        self.reclaim_all(COURTESY)
    }

    fn reclaim_all(&self, mut courtesy: u64) -> Vec<u32> {
        self.tidy();
        (0..PROCESSES).filter_map(|entry| self.reclaim_with(entry, &mut courtesy)).collect()
    }

    pub fn reclaim_entry(&self, entry: usize) -> Option<u32> {
        self.reclaim_with(entry, &mut 0)
    }

    fn reclaim_with(&self, entry: usize, courtesy: &mut u64) -> Option<u32> {
        if !self.notice_death(entry) || !self.host.take_token(entry) {
            return None;
        }
        let process = &self.segment.tables.processes[entry];
        let ((holder, status), pid) = (process.holder(), process.pid.get());
        let done = status != Status::Vacant && self.sweep(entry, courtesy);
        if done {
            // Commit. A death before it has the next reclaimer sweep again.
            process.tenancy.set(holder.0, Status::Vacant);
        }
        self.host.return_token(entry);
        done.then_some(pid)
    }

    /// Whether `entry` awaits reclaiming. A death is recorded before anybody takes the token,
    /// or the dead process would seem alive for as long as the reclaimer held it.
    pub(in crate::engine) fn notice_death(&self, entry: usize) -> bool {
        let process = &self.segment.tables.processes[entry];
        match process.holder() {
            (_, Status::Vacant) => false,
            (_, Status::Closing) => true,
            (holder, Status::Open) => !self.is_alive(holder) && process.tenancy.close(holder.0),
        }
    }

    /// Takes back everything in the name of `entry`. Returns false if something was out of reach.
    /// What it loses by yielding the CPU comes out of `courtesy`.
    pub(in crate::engine) fn sweep(&self, entry: usize, courtesy: &mut u64) -> bool {
        let mut complete = self.repair_locks(entry);
        let (mut blocked, mut recount) = (Blocked::default(), self.begin_recount());
        if self.segment.catch_up().is_err() {
            return false;
        }
        for (index, state) in self.segment.raw_states() {
            if (index + 1) % SLICE == 0 {
                self.give_way(courtesy);
            }
            if !state.is(Phase::Free) {
                let outcome = self.sweep_timer(index, entry, &mut blocked);
                complete &= !outcome.is_err_and(Fault::is_out_of_reach);
                recount.note(self.segment.records[index as usize].state());
            }
        }
        self.finish_recount(recount);
        self.tidy();
        // Only now, so that an heir to its lcores or subscriptions is handed none of its timers.
        self.vacate_seats(entry);
        // It may have died owing somebody a wake-up.
        let slots = self.segment.tables.slots.iter().filter_map(|slot| slot.id());
        slots.for_each(|slot| self.ring(slot, !0));
        self.callbacks().for_each(|callback| self.rouse_subscribers(callback));
        complete
    }

    /// Yields the CPU, unless that has used up the nanoseconds `left` for it. A service core or a
    /// subscriber that has woken on this CPU would otherwise wait for the scheduler's next tick.
    #[inline(never)]
    fn give_way(&self, left: &mut u64) {
        if *left != 0 {
            let start = self.host.now();
            self.host.wait(&mut H::Wait::default());
            *left = left.saturating_sub(self.host.now() - start);
        }
    }

    fn repair_locks(&self, entry: usize) -> bool {
        let left = |lock: &Lock| lock.holder().is_some_and(|h| h.entry() == entry && h != self.me);
        let (tables, patience) = (self.segment.tables, Patience::Poller);
        let lists = ListId::all().filter(|&id| left(&self.segment.list(id).lock));
        let heads = self.callbacks().filter(|&id| left(&self.queue(id).head.lock));
        let tails = self.callbacks().filter(|&id| left(&self.queue(id).tail.lock));
        let spares = (0..SPARES).filter(|&number| left(&tables.spares[number].lock));
        let registry = left(&tables.registry).then(|| self.lock_registry(patience).map(drop));
        let outcomes = (lists.map(|id| self.lock_list(id, patience).map(drop)))
            .chain(spares.map(|number| self.lock_spare(number, patience).map(drop)))
            .chain(heads.map(|id| self.lock_head(id, patience).map(drop)))
            .chain(tails.map(|id| self.lock_tail(id, patience).map(drop)))
            .chain(registry);
        outcomes.filter(|outcome| outcome.is_err_and(Fault::is_out_of_reach)).count() == 0
    }

    /// The owner is read after `state`, and trusted only by a change that finds the same generation.
    fn is_owned_by(&self, index: u32, state: State, entry: usize) -> bool {
        state.is_allocated() && self.segment.details[index as usize].owner() == Some(entry)
    }

    /// Frees a timer that `entry` owned, releases a record that it had claimed, or puts back an
    /// expiry that it may have had in hand.
    fn sweep_timer(&self, index: u32, entry: usize, blocked: &mut Blocked) -> Result<()> {
        let (timer, state) = self.timer_at(index)?;
        if self.is_owned_by(index, state, entry) {
            match self.end(
                timer,
                Fate::Free,
                |_| Ok(()),
                |id| self.lock_list_unless_blocked(id, blocked),
            ) {
                Ok(_) | Err(Fault::StaleTimer) => {}
                Err(fault) => return Err(fault),
            }
        }
        loop {
            let (timer, state) = self.timer_at(index)?;
            let in_its_name = state.agent() == entry;
            let done = match state.phase() {
                Phase::Claimed if in_its_name && state.has(State::REPLACING) => {
                    return self.finish_replacing(timer, state);
                }
                Phase::Claimed if in_its_name => {
                    self.release(timer, state);
                    true
                }
                Phase::Running if in_its_name && state.has(State::DOOMED) => {
                    self.finish_as(timer, state, state, Fate::Free, self.callback_of(timer, state))
                }
                Phase::Running if in_its_name => self.put_back(timer, state),
                // It does not say who holds it. A service core that lives only meets it again.
                Phase::Held => self.put_back(timer, state),
                // It may have died before it could add the timer to the loose set a second time.
                _ if state.has(State::LOOSE) => {
                    self.add_loose(index, state, timer.record.deadline().get());
                    true
                }
                _ => true,
            };
            if done {
                return Ok(());
            }
        }
    }
}
