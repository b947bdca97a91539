//! Ending a delivery whose work is not done, so that the expiry comes again, and counting attempts.
//!
//! A timer's count of attempts means something only while it is [`State::REDELIVERED`], so a first
//! delivery never touches it.

use super::delivery::Claim;
use crate::Host;
use crate::engine::locking::{ListGuard, Patience};
use crate::engine::{Engine, Timer};
use crate::format::{LATEST, Phase, State};

impl<H: Host> Engine<'_, H> {
    /// Ends a delivery from a queue, and puts the expiry at the back of that queue.
    #[cold]
    pub fn give_back(&self, claim: &Claim) {
        while let Some(state) = self.still_running(claim) {
            if state.has(State::DOOMED) {
                return self.finish(claim);
            }
            let marked = self.mark_redelivered(claim.timer, state);
            if self.requeue(claim.timer, state, marked) != Ok(true)
                && self.put_back(claim.timer, state)
            {
                self.ring_for(state.list());
            }
        }
    }

    /// Ends a delivery from a queue, and has the expiry come again at `when`.
    ///
    /// That becomes a one-shot's deadline. A periodic timer must keep its own, so only its entry
    /// moves, and it comes sooner if its list is stalled or has to be rebuilt.
    #[cold]
    pub fn give_back_until(&self, claim: &Claim, when: u64) {
        while let Some(state) = self.still_running(claim) {
            if state.has(State::DOOMED) {
                return self.finish(claim);
            }
            let patience =
                if state.has(State::PERIODIC) { Patience::Short } else { Patience::Brief };
            let list = self.lock_list(state.list(), patience).ok();
            let list = list.filter(|list| list.skiplist.is_started() && !state.has(State::LOOSE));
            if self.refile_running(claim.timer, state, when.min(LATEST), list) {
                let slot = self.segment.tables.slots[state.list().slot()].id();
                slot.into_iter()
                    .for_each(|slot| self.wake_before(slot, state.list().lcore(), when));
            }
        }
    }

    /// Makes a timer that the caller runs pending under `key`, unless it is no longer `old`.
    fn refile_running(&self, timer: Timer, old: State, key: u64, list: Option<ListGuard>) -> bool {
        let (record, seen) = (timer.record, (old, timer.record.deadline().get()));
        let deadline = if old.has(State::PERIODIC) { seen.1 } else { key };
        let pending = self.mark_redelivered(timer, old).with_phase(Phase::Pending);
        let pending = pending.with_callback(self.callback_of(timer, old));
        let Some(list) = list else {
            let new = pending.loose_after(old);
            // Commit. The next pass over the loose set files it.
            let commit = || {
                self.commit_loose(timer, new, deadline, || {
                    record.replace_both(seen, (new, deadline))
                })
            };
            return self.leave_phase(timer, old, commit) && {
                self.ring_for(old.list());
                true
            };
        };
        let entry = old.has(State::FILED).then(|| record.entry.get());
        list.announce(key);
        match entry {
            Some(entry) => list.begin_removing(timer.index(), entry),
            None => list.begin_filing(timer),
        }
        // Commit. A death after it leaves the entry to the list's repair.
        let commit = || record.replace_both(seen, (pending.with(State::FILED), deadline));
        self.leave_phase(timer, old, commit) && {
            // Damage here is for `check` to find: the record is right, and a repair files it.
            let removed = entry.map_or(Ok(()), |entry| list.skiplist.remove(entry));
            let _ = removed.and_then(|()| list.skiplist.insert(key, timer.index()));
            true
        }
    }

    /// Makes a timer that is `Held`, or `Running` for a runner that is dead or is the caller, pending
    /// again. Returns false if its state has changed.
    pub(in crate::engine) fn put_back(&self, timer: Timer, old: State) -> bool {
        let marked = if old.is(Phase::Running) { self.mark_redelivered(timer, old) } else { old };
        let pending = marked.with_phase(Phase::Pending).with_callback(self.callback_of(timer, old));
        let (new, key) = (pending.loose_after(old), timer.record.deadline().get());
        // Commit. The next pass over the loose set files it.
        self.leave_phase(timer, old, || {
            self.commit_loose(timer, new, key, || timer.record.replace(old, new))
        })
    }

    /// Returns `running` with the mark, for the timer's agent to commit. It can be repeated.
    pub(super) fn mark_redelivered(&self, timer: Timer, running: State) -> State {
        if !running.has(State::REDELIVERED) {
            self.detail(timer).attempts.set(1);
        }
        running.with(State::REDELIVERED)
    }

    /// Counts the delivery of a marked timer that the caller has just taken.
    pub(super) fn count_attempt(&self, timer: Timer) -> u16 {
        let attempts = &self.detail(timer).attempts;
        attempts.set(attempts.get().max(1).saturating_add(1));
        attempts.get()
    }
}
