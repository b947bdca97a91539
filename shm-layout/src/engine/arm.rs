//! Arming a timer, and repairing a list whose holder died.

use super::locking::{ListGuard, Patience};
use super::{Engine, Timer};
use crate::format::{CallbackId, Holder, Intent, LATEST, ListId, Phase, SlotId, State, TimerId};
use crate::skiplist::{Skiplist, is_crowded};
use crate::sync::{fence, prefetch, prefetch_in_bulk};
use crate::{Fault, Host, Result, Schedule};

#[derive(Clone, Copy, Debug)]
pub struct Arming {
    pub slot: SlotId,
    pub lcore: usize,
    pub deadline: u64,
    pub schedule: Option<Schedule>,
    pub callback: CallbackId,
    pub arg: u64,
    /// For one-shots only.
    pub free_on_delivery: bool,
}

impl Arming {
    #[inline(always)]
    fn list(&self) -> ListId {
        self.slot.list(self.lcore)
    }

    #[inline(always)]
    fn key(&self) -> u64 {
        self.deadline.min(LATEST)
    }

    #[inline(always)]
    fn state(&self, old: State) -> State {
        let flags = match self.schedule {
            Some(_) => State::PERIODIC,
            None if self.free_on_delivery => State::FREE_ON_DELIVERY,
            None => 0,
        };
        old.pending(self.list(), self.callback).with(flags)
    }
}

impl<H: Host> Engine<'_, H> {
    /// Arms a timer, replacing any arming that it has. Refused while another thread runs it.
    #[inline(always)]
    pub fn arm(&self, id: TimerId, arming: &Arming) -> Result<()> {
        let timer = self.timer(id)?;
        self.check_callback(arming.callback)?;
        let to = self.lock_for_arming(arming.slot, arming.lcore)?;
        let old = timer.record.state();
        let idle = State::idle(timer.generation());
        // The common cases need no lock but this one.
        let done = if old == idle || self.is_own_one_shot(timer, old) {
            self.commit_arming(&to, timer, old, arming) && {
                to.skiplist.insert(arming.key(), timer.index())?;
                true
            }
        } else if old == arming.state(idle)
            && arming.schedule.is_none()
            && timer.record.arg.get() == arming.arg
        {
            self.move_deadline(&to, timer, old, arming.key())?;
            true
        } else {
            false
        };
        drop(to);
        if !done {
            self.replace(timer, *arming)?;
        }
        self.wake_before(arming.slot, arming.lcore, arming.key());
        Ok(())
    }

    /// Starts fetching a timer's record. Call it first: the rest of an arm then hides the miss.
    #[inline(always)]
    pub fn prefetch(&self, id: TimerId) {
        self.timer(id).into_iter().for_each(|timer| prefetch(timer.record));
    }

    /// As [`Engine::prefetch`], for one timer of dozens.
    #[inline(always)]
    pub fn prefetch_in_bulk(&self, id: TimerId) {
        self.timer(id).into_iter().for_each(|timer| prefetch_in_bulk(timer.record));
    }

    /// Re-arms a pending one-shot that keeps its list, callback ID and argument.
    ///
    /// One that is postponed stays filed where it is, and the poll that meets it there files it
    /// again. A timer that is pushed back many times for each timeout thus moves only once. But one
    /// in a crowded block moves now, or the poll would fall behind.
    #[inline(always)]
    fn move_deadline(
        &self,
        list: &ListGuard,
        timer: Timer,
        state: State,
        deadline: u64,
    ) -> Result<()> {
        let stays = deadline >= timer.record.deadline.get() && !is_crowded(timer.record);
        self.tally(state).armed.fetch_add(1);
        list.list.intent.armed.add(1);
        timer.record.stamp.set(list.list.beacon.stamp());
        if stays {
            // Commit, here and below. A death after it leaves at most an entry to be rebuilt.
            timer.record.deadline.store(deadline);
            return Ok(());
        }
        list.announce(deadline);
        timer.record.deadline.store(deadline);
        list.skiplist.remove(timer.record.entry.get())?;
        list.skiplist.insert(deadline, timer.index())
    }

    /// Whether the calling thread is delivering this timer, which is in no skiplist meanwhile.
    #[inline(always)]
    fn is_own_one_shot(&self, timer: Timer, state: State) -> bool {
        self.runs_here(timer, state)
            && state.generation() == timer.generation()
            && !state.has(State::PERIODIC | State::DOOMED)
    }

    /// Arms a timer in any state, wherever it is.
    #[inline(never)]
    fn replace(&self, timer: Timer, arming: Arming) -> Result<()> {
        loop {
            let to = self.lock_for_arming(arming.slot, arming.lcore)?;
            let old = timer.state()?;
            let elsewhere = old.needs_list() && old.list() != to.id;
            let from = match elsewhere.then(|| self.lock_list(old.list(), Patience::None)) {
                Some(Err(_)) => {
                    drop(to);
                    self.lock_list(old.list(), Patience::Full)?;
                    continue;
                }
                from => from.transpose()?,
            };
            if old.is(Phase::Running) && !self.runs_here(timer, old) {
                return Err(Fault::Running(self.runner_of(timer)));
            }
            let entry = timer.record.entry.get();
            if self.commit_arming(&to, timer, old, &arming) {
                self.note_withdrawal(old);
                if old.is_indexed() {
                    from.as_ref().unwrap_or(&to).skiplist.remove(entry)?;
                }
                return to.skiplist.insert(arming.key(), timer.index());
            }
        }
    }

    /// Allocates a detached timer and arms it, in one step: a death leaves both or neither.
    pub fn arm_new(&self, arming: &Arming) -> Result<TimerId> {
        self.check_callback(arming.callback)?;
        let id = self.unless_full(|| {
            self.arm_new_in(&self.lock_for_arming(arming.slot, arming.lcore)?, arming)
        })?;
        self.wake_before(arming.slot, arming.lcore, arming.key());
        Ok(id)
    }

    /// As [`Engine::arm_new`], in record `home` if that is free, so that a caller who can work out
    /// `home` again can prefetch the timer before it has read the id. If `owned`, the timer dies
    /// with this process.
    #[inline(always)]
    pub fn arm_new_at(&self, home: u32, owned: bool, arming: &Arming) -> Result<TimerId> {
        self.check_callback(arming.callback)?;
        let to = self.lock_for_arming(arming.slot, arming.lcore)?;
        let id = self.arm_claimed(&to, self.claim_at(home, owned)?, arming)?;
        drop(to);
        self.wake_before(arming.slot, arming.lcore, arming.key());
        Ok(id)
    }

    pub(super) fn arm_new_in(&self, to: &ListGuard, arming: &Arming) -> Result<TimerId> {
        self.arm_claimed(to, self.claim(false)?, arming)
    }

    #[inline(always)]
    fn arm_claimed(
        &self,
        to: &ListGuard,
        claim: (Timer, State),
        arming: &Arming,
    ) -> Result<TimerId> {
        let (timer, claimed) = claim;
        if !self.commit_arming(to, timer, claimed, arming) {
            return Err(crate::Damage::Record.into());
        }
        to.skiplist.insert(arming.key(), timer.index())?;
        Ok(self.segment.timer_id(timer.index(), claimed))
    }

    /// Locks a list of a slot that is open, and stays so until the guard goes.
    #[inline(always)]
    pub(super) fn lock_for_arming(&self, slot: SlotId, lcore: usize) -> Result<ListGuard<'_>> {
        loop {
            let list = self.lock_list(slot.list(lcore), Patience::Full)?;
            if self.segment.slot(slot).tenancy.is_open_as(slot.0) && list.skiplist.is_started() {
                return Ok(list);
            }
            drop(list);
            self.prepare_list(slot, lcore)?;
        }
    }

    #[cold]
    #[inline(never)]
    fn prepare_list(&self, slot: SlotId, lcore: usize) -> Result<()> {
        self.await_slot(slot)?;
        // Pollers learn of the list before any arm can succeed on it, whoever dies or pauses here.
        self.segment.slot(slot).activate(slot.list(lcore).lcore());
        self.ring(slot, !0);
        let list = self.lock_list(slot.list(lcore), Patience::Full)?;
        if list.skiplist.is_started() { Ok(()) } else { list.skiplist.start(list.id) }
    }

    /// Changes the record, and leaves the indexes to the caller. Returns false, having changed
    /// nothing, if the state is no longer `old`.
    #[inline(always)]
    fn commit_arming(&self, to: &ListGuard, timer: Timer, old: State, arming: &Arming) -> bool {
        let (intent, beacon) = (&to.list.intent, &to.list.beacon);
        let new = arming.state(old);
        to.announce(arming.key());

        intent.deadline.set(arming.key());
        intent.arg.set(arming.arg);
        if let Some(schedule) = arming.schedule {
            intent.period.set(schedule.period.get());
            intent.policy.set(schedule.policy.to_bits());
        }
        intent.state.set(new.0 as u32);
        intent.timer.store(timer.index() + 1);
        // Commit. A death before it leaves the old arming; after it, the repair finds the state
        // that the intent names and finishes. If the two states are equal, the line above commits.
        let committed = timer.record.replace(old, new);
        if committed {
            self.tally(new).armed.fetch_add(1);
            timer.record.deadline.store(arming.key());
            timer.record.arg.store(arming.arg);
            timer.record.stamp.store(beacon.stamp());
            if arming.schedule.is_some() {
                self.copy_schedule(intent, timer);
            }
            intent.armed.add(1);
        }
        intent.timer.store(0);
        committed
    }

    #[inline]
    fn copy_schedule(&self, intent: &Intent, timer: Timer) {
        self.detail(timer).period.store(intent.period.get());
        self.detail(timer).policy.store(intent.policy.get());
    }

    /// Finishes the arming that the dead holder of `id` had committed, and rebuilds its skiplist
    /// from the records. The caller holds the lock.
    pub(super) fn repair_list(&self, id: ListId) -> Result<()> {
        let list = self.segment.list(id);
        let intent = &list.intent;
        if let Ok((timer, state)) = self.timer_at(intent.timer.get().wrapping_sub(1))
            && state.is_pending_on(id)
            && state.0 as u32 == intent.state.get()
        {
            timer.record.deadline.set(intent.deadline.get());
            timer.record.arg.set(intent.arg.get());
            if state.has(State::PERIODIC) {
                self.copy_schedule(intent, timer);
            }
        }
        intent.timer.store(0);

        let skiplist = Skiplist::new(&self.segment, id);
        skiplist.clear(id);
        skiplist.start(id)?;
        let mut earliest = list.beacon.earliest();
        for (index, state) in self.segment.states() {
            if state.is_indexed() && state.list() == id {
                let key = self.segment.records[index as usize].deadline.get().min(LATEST);
                earliest = earliest.min(key);
                skiplist.insert(key, index)?;
            }
        }
        list.beacon.set_earliest(earliest);
        let slot = &self.segment.tables.slots[id.slot()];
        slot.activate(id.lcore());
        slot.id().into_iter().for_each(|slot| self.ring(slot, !0));
        Ok(())
    }

    /// Whether the calling thread is delivering `timer`.
    #[inline(always)]
    pub(super) fn runs_here(&self, timer: Timer, state: State) -> bool {
        state.is(Phase::Running) && timer.runner() == Some(self.runner())
    }

    /// The process that is delivering `timer`.
    pub(super) fn runner_of(&self, timer: Timer) -> Holder {
        let queue = self.queue(timer.record.state().callback());
        match timer.runner() {
            Some(runner) => self.segment.tables.processes[runner.entry()].holder().0,
            // It is just being taken from its queue, or put back.
            None => queue.head.lock.holder().or(queue.tail.lock.holder()).unwrap_or(self.me),
        }
    }

    #[inline(always)]
    pub(super) fn tally(&self, armed: State) -> &crate::format::Tally {
        &self.segment.tables.tallies[armed.list().lcore()][armed.callback().index()]
    }
}

impl ListGuard<'_> {
    /// Lowers the published earliest key. It comes before the commit, so no death can hide a timer.
    #[inline(always)]
    fn announce(&self, key: u64) {
        if key < self.list.beacon.earliest() {
            self.list.beacon.set_earliest(key);
            // Pairs with the fence in `set_alarms`: the sleeper sees this key, or we see its alarm.
            fence();
        }
    }
}
