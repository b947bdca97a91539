//! Ending a delivery whose work is not done, so that the expiry comes again.

use super::{Engine, Receipt};
use crate::Host;
use crate::engine::peer::Patience;
use crate::engine::records::Timer;
use crate::format::{Filing, Flags, LATEST, Phase, State};

/// With either of these, a delivery is the timer's last however it ends.
const LAST: Flags = Flags::DOOMED.union(Flags::STOPPED);

impl<'a, H: Host> Engine<'a, H> {
    /// Ends a delivery from a queue, and puts the expiry at the back of that queue.
    #[cold]
    pub fn give_back(&self, receipt: &Receipt<'a>) {
        while let (timer, Some(state)) = (receipt.timer, receipt.still_running()) {
            self.records().begin_counting_attempts(timer, state);
            let requeue = || {
                self.queues()
                    .requeue(timer, state.give_back(Phase::Queued, timer.deadline(), Filing::Kept))
            };
            if (state.has(LAST) || !requeue()) && self.put_back(timer, state) {
                self.lists().ring_for(state.list());
            }
        }
    }

    /// Ends a delivery from a queue, and has the expiry come again at `when`.
    ///
    /// That becomes a one-shot's deadline. A periodic timer must keep its own, so only its entry
    /// moves, and it comes sooner if its list is stalled or has to be rebuilt.
    #[cold]
    pub fn give_back_until(&self, receipt: &Receipt<'a>, when: u64) {
        while let Some(state) = receipt.still_running() {
            if state.has(LAST) {
                return self.finish(receipt);
            }
            self.records().begin_counting_attempts(receipt.timer, state);
            self.refile_running(receipt.timer, state, when.min(LATEST));
        }
    }

    /// Makes a timer that the caller runs pending at `time`, unless it is no longer `old`.
    fn refile_running(&self, timer: Timer<'a>, old: State, time: u64) {
        let (deadline, patience) = match old.has(Flags::PERIODIC) {
            true => (timer.deadline(), Patience::Short),
            false => (time, Patience::Brief),
        };
        let commit =
            |filing| self.records().commit(timer, old.give_back(Phase::Pending, deadline, filing));
        let list = self.lists().lock(old.list(), patience).ok();
        let Some(list) = list.filter(|list| list.skiplist.is_started() && !old.has(Flags::LOOSE))
        else {
            commit(Filing::Loose);
            return self.lists().ring_for(old.list());
        };
        // A free may have removed its entry before the lock was ours, and the intent must be true.
        if timer.state() != old {
            return;
        }
        list.announce(time);
        let entry = old.has(Flags::FILED).then(|| list.begin_removing(timer));
        if entry.is_none() {
            list.begin_filing(timer);
        }
        if commit(Filing::Locked) {
            // Damage here is for `check` to find: the record is right, and a repair files it.
            let removed = entry.map_or(Ok(()), |entry| list.skiplist.remove(entry));
            let _ = removed.and_then(|()| list.skiplist.insert(time, timer.index));
        }
        drop(list);
        let slot = self.segment.tables.slots[old.list().slot()].id();
        slot.inspect(|&slot| self.lists().wake_before(slot, old.list().lcore(), time));
    }

    /// Cuts short the delivery of a timer whose runner is dead or is the caller. It takes no lock.
    /// Returns false if the timer is no longer `running`.
    pub(in crate::engine) fn put_back(&self, timer: Timer<'a>, running: State) -> bool {
        if running.has(LAST) {
            return self.retire(timer, running);
        }
        self.records().begin_counting_attempts(timer, running);
        self.records()
            .commit(timer, running.give_back(Phase::Pending, timer.deadline(), Filing::Loose))
    }
}
