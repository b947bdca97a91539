//! Taking back what a dead process held.
//!
//! The reclaimer holds the dead process's token, so nobody else sweeps or reuses its index
//! meanwhile. Every step can be repeated, and none waits for a lock: what a paused process
//! stands in the way of is left in the loose set.

use super::Recovery;
use crate::engine::lists::Blocked;
use crate::engine::peer::Patience;
use crate::engine::records::Timer;
use crate::engine::timer::Fate;
use crate::format::*;
use crate::{Fault, Host, Result};

/// How many records a sweep reads before it yields the CPU: about 50 µs' worth.
const SLICE: u32 = 8192;
/// How many nanoseconds a round of sweeps may lose so. A thread that spins takes all it is given.
const COURTESY: u64 = 20_000_000;

impl<'a, H: Host> Recovery<'_, 'a, H> {
    /// Reclaims every dead process that nobody else is reclaiming, and returns their PIDs.
    pub fn reclaim(&self) -> Vec<u32> {
        self.reclaim_all(0)
    }

    /// As [`Recovery::reclaim`], for a thread that nobody waits for. It yields the CPU as it goes.
    pub fn reclaim_in_background(&self) -> Vec<u32> {
        self.reclaim_all(COURTESY)
    }

    fn reclaim_all(&self, mut courtesy: u64) -> Vec<u32> {
        self.0.lists().tidy();
        (0..PROCESSES).filter_map(|process| self.reclaim_with(process, &mut courtesy)).collect()
    }

    pub fn reclaim_process(&self, process: usize) -> Option<u32> {
        self.reclaim_with(process, &mut 0)
    }

    fn reclaim_with(&self, process: usize, courtesy: &mut u64) -> Option<u32> {
        if !self.notice_death(process) || !self.0.host.take_token(process) {
            return None;
        }
        let row = &self.0.segment.tables.processes[process];
        let ((holder, status), pid) = (row.holder(), row.pid.get());
        let done = status != Status::Vacant && self.sweep(process, courtesy);
        if done {
            // Commit. A death before it has the next reclaimer sweep again.
            row.tenancy.set(holder.0, Status::Vacant);
        }
        self.0.host.return_token(process);
        done.then_some(pid)
    }

    /// Whether `process` awaits reclaiming. A death is recorded before anybody takes the token,
    /// or the dead process would seem alive for as long as the reclaimer held it.
    pub(super) fn notice_death(&self, process: usize) -> bool {
        let row = &self.0.segment.tables.processes[process];
        match row.holder() {
            (_, Status::Vacant) => false,
            (_, Status::Closing) => true,
            (holder, Status::Open) => !self.0.is_alive(holder) && row.tenancy.close(holder.0),
        }
    }

    /// Takes back everything in the name of `process`. Returns false if something was out of reach.
    /// What it loses by yielding the CPU comes out of `courtesy`.
    pub(super) fn sweep(&self, process: usize, courtesy: &mut u64) -> bool {
        let mut complete = self.repair_locks(process);
        let (mut blocked, mut recount) = (Blocked::default(), self.0.queues().begin_recount());
        if self.0.segment.catch_up().is_err() {
            return false;
        }
        for (timer, state) in self.0.records().all() {
            if (timer.index + 1) % SLICE == 0 {
                self.give_way(courtesy);
            }
            if !state.is(Phase::Free) || state.has(Flags::LOOSE) {
                let outcome = self.sweep_timer(timer, process, &mut blocked);
                complete &= !outcome.is_err_and(Fault::is_out_of_reach);
                recount.note(timer.state());
            }
        }
        self.0.queues().finish_recount(recount);
        self.0.lists().tidy();
        // Only now, so that an heir to its lcores or subscriptions is handed none of its timers.
        self.vacate_seats(process);
        // It may have died owing somebody a wake-up.
        let slots = self.0.segment.tables.slots.iter().filter_map(|slot| slot.id());
        slots.for_each(|slot| self.0.lists().ring(slot, !0));
        self.0.callbacks().for_each(|callback| self.0.queues().rouse_subscribers(callback));
        complete
    }

    /// Yields the CPU, unless that has used up the nanoseconds `left` for it. A service core or a
    /// subscriber that has woken on this CPU would otherwise wait for the scheduler's next tick.
    #[inline(never)]
    fn give_way(&self, left: &mut u64) {
        if *left != 0 {
            let start = self.0.host.now();
            self.0.host.wait(&mut H::Wait::default());
            *left = left.saturating_sub(self.0.host.now() - start);
        }
    }

    fn repair_locks(&self, process: usize) -> bool {
        let left =
            |lock: &Lock| lock.holder().is_some_and(|h| h.index() == process && h != self.0.me);
        let (tables, patience) = (self.0.segment.tables, Patience::Poller);
        let lists = ListId::all().filter(|&id| left(&self.0.segment.list(id).lock));
        let heads = self.0.callbacks().filter(|&id| left(&self.0.queues().queue(id).head.lock));
        let tails = self.0.callbacks().filter(|&id| left(&self.0.queues().queue(id).tail.lock));
        let spares = (0..SPARES).filter(|&number| left(&tables.spares[number].lock));
        let registry = left(&tables.registry).then(|| self.0.registry().lock(patience).map(drop));
        let outcomes = (lists.map(|id| self.0.lists().lock(id, patience).map(drop)))
            .chain(spares.map(|number| self.0.lists().lock_spare(number, patience).map(drop)))
            .chain(heads.map(|id| self.0.queues().lock_head(id, patience).map(drop)))
            .chain(tails.map(|id| self.0.queues().lock_tail(id, patience).map(drop)))
            .chain(registry);
        outcomes.filter(|outcome| outcome.is_err_and(Fault::is_out_of_reach)).count() == 0
    }

    /// Frees a timer that `process` owned, settles a claim of its, or puts back an expiry that it may
    /// have had in hand.
    fn sweep_timer(&self, timer: Timer<'a>, process: usize, blocked: &mut Blocked) -> Result<()> {
        let (engine, records, handle) = (self.0, self.0.records(), timer.handle());
        if handle.state().is_ok() && records.detail(timer).owner() == Some(process) {
            let lock = |id| engine.lists().lock_unless_blocked(id, blocked);
            match engine.end(handle, Fate::Free, |_| Ok(()), lock) {
                Ok(_) | Err(Fault::StaleTimer) => {}
                Err(fault) => return Err(fault),
            }
        }
        loop {
            let state = timer.state();
            match (state.phase(), state.process() == Some(process)) {
                (Phase::Freeing, true) => records.release(timer, state),
                (Phase::Running, true) => _ = engine.put_back(timer, state),
                (_, true) => engine.keys().inherit_claim(timer, state)?,
                // It does not say who parked it. A service core that lives only meets it again.
                (Phase::Parked, _) if !records.commit(timer, state.unpark()) => {}
                _ => {
                    // It may have died before it could add the timer to the loose set a second time.
                    if state.has(Flags::LOOSE) {
                        records.add_loose(timer, state, timer.deadline());
                    }
                    return Ok(());
                }
            }
        }
    }

    /// Frees the lcores and subscriptions of whoever has had this index.
    pub(super) fn vacate_seats(&self, process: usize) {
        let tables = self.0.segment.tables;
        let subscriptions = tables.callbacks.iter().take(tables.header.callbacks.get() as usize);
        for seat in tables.lcores.iter().chain(subscriptions.map(|c| &c.queue.subscriber)) {
            if let Some(holder) = Holder(seat.get()).some().filter(|h| h.index() == process) {
                let _ = seat.cas(holder.0, Holder::NOBODY.0);
            }
        }
        tables.shares.iter().for_each(|share| share.vacate(process));
    }
}
