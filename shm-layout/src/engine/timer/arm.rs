//! Arming a timer: choosing the locks, and keeping the skiplists in step. `commit.rs` has the record.

use super::commit::{Arming, Under};
use crate::engine::locking::{ListGuard, Patience, SpareGuard};
use crate::engine::{Engine, Timer};
use crate::format::{ListId, Phase, Record, SlotId, State, TimerId};
use crate::skiplist::is_crowded;
use crate::sync::{fence, prefetch, prefetch_in_bulk};
use crate::{Damage, Fault, Host, Result};

/// The lock that an arm holds. While it does, the slot stays open.
pub(super) enum Access<'e> {
    List(ListGuard<'e>),
    /// The list's holder is stalled, so the timer will be loose.
    Spare(SpareGuard<'e>),
}

impl<H: Host> Engine<'_, H> {
    /// Arms a timer, replacing any arming that it has. Refused while another thread runs it.
    ///
    /// The two commonest cases are spelled out here, for a one-shot whose list is free and that keeps
    /// its argument and callback ID. Nothing else may see `arming` by reference, so that what the
    /// caller knows of it is folded in.
    #[inline(always)]
    pub fn arm(&self, id: TimerId, arming: &Arming) -> Result<()> {
        let timer = self.timer(id)?;
        self.check_callback(arming.callback)?;
        let (record, key, idle) = (timer.record, arming.key(), State::idle(timer.generation()));
        let new = arming.state(idle).with(State::FILED);
        match self.try_lock_list(arming.list()) {
            Some(to) if self.is_ready(arming.slot, &to) => {
                let seen @ (old, _) = (record.state(), record.deadline().load());
                let plain = arming.schedule.is_none()
                    && record.arg.get() == arming.arg
                    && !self.is_late(arming);
                if plain && old == new && self.commit_deadline(&to, timer, seen, key) {
                    self.count_armed(&to, arming.callback);
                    if to.must_move(record, seen.1, key) {
                        to.skiplist.remove(record.entry.get())?;
                        to.skiplist.insert(key, timer.index())?;
                    }
                } else if plain
                    && old == idle.with_callback(arming.callback)
                    && self.commit_filing(&to, timer, seen, (new, key))
                {
                    self.count_armed(&to, arming.callback);
                    to.skiplist.insert(key, timer.index())?;
                    if record.arg.get() != arming.arg {
                        self.arm_anyhow(Some(to), timer, *arming)?;
                    }
                } else {
                    self.arm_anyhow(Some(to), timer, *arming)?;
                }
            }
            to => {
                drop(to);
                self.arm_anyhow(None, timer, *arming)?;
            }
        }
        self.wake_before(arming.slot, arming.lcore, key);
        Ok(())
    }

    /// Starts fetching a timer's record. Call it first: the rest of an arm then hides the miss.
    #[inline(always)]
    pub fn prefetch(&self, id: TimerId) {
        self.segment.records.get(id.0 as u32 as usize).into_iter().for_each(prefetch);
    }

    /// As [`Engine::prefetch`], for one timer of dozens.
    #[inline(always)]
    pub fn prefetch_in_bulk(&self, id: TimerId) {
        self.segment.records.get(id.0 as u32 as usize).into_iter().for_each(prefetch_in_bulk);
    }

    /// Gives a one-shot that is pending and in place on `list` a new deadline, unless it is no longer
    /// as `seen`. The caller then moves its entry, if it [must](ListGuard::must_move).
    #[inline(always)]
    fn commit_deadline(
        &self,
        list: &ListGuard,
        timer: Timer,
        seen: (State, u64),
        key: u64,
    ) -> bool {
        if list.must_move(timer.record, seen.1, key) {
            list.announce(key);
            list.begin_removing(timer.index(), timer.record.entry.get());
        }
        // Commit. A death after it leaves at most the entry to the list's repair.
        timer.record.replace_both(seen, (seen.0, key))
    }

    /// Makes an idle timer `new`, unless it is no longer as `seen`. The caller then files it.
    #[inline(always)]
    fn commit_filing(
        &self,
        to: &ListGuard,
        timer: Timer,
        seen: (State, u64),
        new: (State, u64),
    ) -> bool {
        to.announce(new.1);
        to.begin_filing(timer);
        // Commit. A death after it leaves the entry to the list's repair.
        timer.record.replace_both(seen, new)
    }

    /// Arms a timer that has no entry.
    #[inline(always)]
    fn file_new(&self, to: &ListGuard, timer: Timer, old: State, arming: &Arming) -> Result<bool> {
        to.announce(arming.key());
        to.begin_filing(timer);
        if !self.commit_arming(Under { intent: &to.list.intent, agent: 0 }, timer, old, arming) {
            return Ok(false);
        }
        self.count_armed(to, arming.callback);
        to.skiplist.insert(arming.key(), timer.index()).map(|()| true)
    }

    /// Arms a timer in any state, wherever it is, and whoever is stalled. `held` is its new list,
    /// if the caller has that locked and ready.
    #[inline(never)]
    fn arm_anyhow<'e>(
        &'e self,
        mut held: Option<ListGuard<'e>>,
        timer: Timer,
        arming: Arming,
    ) -> Result<()> {
        // Between a look at the settings and the commit, another arm may have changed them and left
        // the state and the deadline as they were. That is rare enough to be mended by arming again.
        for _ in 0..2 {
            while !self.try_arming(held.take(), timer, &arming)? {}
            if self.has_settings(timer, &arming) || timer.record.deadline().get() != arming.key() {
                break;
            }
        }
        Ok(())
    }

    /// Returns false for "look again".
    #[inline(always)]
    fn try_arming<'e>(
        &'e self,
        held: Option<ListGuard<'e>>,
        timer: Timer,
        arming: &Arming,
    ) -> Result<bool> {
        let access = match held {
            Some(to) => Access::List(to),
            None => self.lock_for_arming(arming.slot, arming.lcore)?,
        };
        let old = timer.state()?;
        if old.is(Phase::Arming) {
            drop(access);
            return self.await_arming(timer, old, Patience::Full).map(|()| false);
        }
        if old.is(Phase::Running) && !self.runs_here(timer, old) {
            return Err(Fault::Running(self.runner_of(old)));
        }
        if old.is_keyed()
            && self.callback_of(timer, old) != arming.callback
            && self.segment.key_of(timer.index(), old)?.is_some()
        {
            return timer.state().and(Err(Fault::KeyedElsewhere));
        }
        let to = match access {
            Access::Spare(spare) => return Ok(self.arm_loose(&spare, timer, old, arming)),
            Access::List(to) => to,
        };
        if !old.has(State::LOOSE) {
            if !old.has(State::FILED) {
                return self.file_new(&to, timer, old, arming);
            } else if let Some(seen) = self.only_postpones(timer, old, arming)
                && !to.must_move(timer.record, seen.1, arming.key())
            {
                let committed = self.commit_deadline(&to, timer, seen, arming.key());
                return Ok(committed && {
                    self.count_armed(&to, arming.callback);
                    true
                });
            } else if old.list() == to.id {
                return self.refile_for(&to, &to, timer, old, arming);
            } else if let Some(from) = self.lock_list_unless_stalled(old.list(), Patience::None)? {
                return self.refile_for(&from, &to, timer, old, arming);
            }
        }
        drop(to);
        if !old.has(State::LOOSE)
            && self.lock_list_unless_stalled(old.list(), Patience::Brief)?.is_some()
        {
            return Ok(false);
        }
        let spare = self.lock_spare_for_arming(arming.slot, arming.list())?;
        // It has waited, so a timer that was `Running` here still is, but others may have changed.
        Ok(self.arm_loose(&spare, timer, old, arming))
    }

    /// Arms a timer that was in place on `from`, which may be `to`.
    #[inline(always)]
    fn refile_for(
        &self,
        from: &ListGuard,
        to: &ListGuard,
        timer: Timer,
        old: State,
        arming: &Arming,
    ) -> Result<bool> {
        if timer.record.state() != old {
            return Ok(false);
        }
        let entry = timer.record.entry.get();
        to.announce(arming.key());
        if from.id != to.id {
            to.begin_filing(timer);
        }
        from.begin_removing(timer.index(), entry);
        if !self.commit_arming(Under { intent: &to.list.intent, agent: 0 }, timer, old, arming) {
            return Ok(false);
        }
        self.count_armed(to, arming.callback);
        from.skiplist.remove(entry)?;
        to.skiplist.insert(arming.key(), timer.index()).map(|()| true)
    }

    /// The timer's state and deadline, if it is a one-shot in place, and all that `arming` does is
    /// push it back. A periodic timer's entry may be at a later tick than its deadline, and will not do.
    #[inline(always)]
    fn only_postpones(&self, timer: Timer, old: State, arming: &Arming) -> Option<(State, u64)> {
        let deadline = timer.record.deadline().load();
        let alike = old == arming.state(old).with(State::FILED) && arming.schedule.is_none();
        let later = alike && arming.key() >= deadline && !self.is_late(arming);
        (later && self.has_settings(timer, arming)).then_some((old, deadline))
    }

    /// Arms a timer and touches no skiplist.
    #[cold]
    fn arm_loose(&self, spare: &SpareGuard, timer: Timer, old: State, arming: &Arming) -> bool {
        let armed = if let Some(seen) = self.only_postpones(timer, old, arming) {
            // Commit. Its entry will do, so it stays in place.
            timer.record.replace_both(seen, (old, arming.key()))
        } else {
            spare.intent.begin(timer.index(), 0);
            self.commit_arming(
                Under { intent: spare.intent, agent: spare.number + 1 },
                timer,
                old,
                arming,
            )
        };
        self.segment.list(arming.list()).armed_unlocked.fetch_add(armed.into());
        self.segment.callback(arming.callback).armed.fetch_add(armed.into());
        armed
    }

    /// Allocates a detached timer and arms it, in one step: a death leaves both or neither.
    pub fn arm_new(&self, arming: &Arming) -> Result<TimerId> {
        self.unless_full(|| self.arm_claimed(|| self.claim(false), arming))
    }

    /// As [`Engine::arm_new`], in record `home` if that is free, so that a caller who can work out
    /// `home` again can prefetch the timer before it has read the id. If `owned`, the timer dies
    /// with this process.
    #[inline(always)]
    pub fn arm_new_at(&self, home: u32, owned: bool, arming: &Arming) -> Result<TimerId> {
        if let Some(to) = self.try_lock_list(arming.list())
            && self.is_ready(arming.slot, &to)
            && self.check_callback(arming.callback).is_ok()
            && let Ok(claim) = self.claim_at(home, owned)
        {
            let id = self.file_claimed(&to, claim, arming)?;
            drop(to);
            self.wake_before(arming.slot, arming.lcore, arming.key());
            return Ok(id);
        }
        self.arm_new_at_anyhow(home, owned, *arming)
    }

    #[inline(never)]
    fn arm_new_at_anyhow(&self, home: u32, owned: bool, arming: Arming) -> Result<TimerId> {
        self.unless_full(|| self.arm_claimed(|| self.claim_at(home, owned), &arming))
    }

    pub(super) fn arm_claimed<'t>(
        &self,
        claim: impl FnOnce() -> Result<(Timer<'t>, State)>,
        arming: &Arming,
    ) -> Result<TimerId> {
        self.check_callback(arming.callback)?;
        let access = self.lock_for_arming(arming.slot, arming.lcore)?;
        let id = self.arm_claimed_under(&access, claim()?, arming)?;
        drop(access);
        self.wake_before(arming.slot, arming.lcore, arming.key());
        Ok(id)
    }

    #[inline]
    pub(super) fn arm_claimed_under(
        &self,
        access: &Access,
        claim: (Timer, State),
        arming: &Arming,
    ) -> Result<TimerId> {
        match (access, claim) {
            (Access::List(to), _) => self.file_claimed(to, claim, arming),
            (Access::Spare(spare), (timer, claimed))
                if self.arm_loose(spare, timer, claimed, arming) =>
            {
                Ok(self.segment.timer_id(timer.index(), claimed))
            }
            _ => Err(Damage::Record.into()),
        }
    }

    #[inline(always)]
    fn file_claimed(
        &self,
        to: &ListGuard,
        (timer, claimed): (Timer, State),
        arming: &Arming,
    ) -> Result<TimerId> {
        let filed = self.file_new(to, timer, claimed, arming)?;
        if filed {
            Ok(self.segment.timer_id(timer.index(), claimed))
        } else {
            Err(Damage::Record.into())
        }
    }

    #[inline(always)]
    fn is_ready(&self, slot: SlotId, list: &ListGuard) -> bool {
        self.segment.slot(slot).tenancy.is_open_as(slot.0) && list.skiplist.is_started()
    }

    /// Locks a list of a slot that is open, or else a spare.
    #[inline]
    pub(super) fn lock_for_arming(&self, slot: SlotId, lcore: usize) -> Result<Access<'_>> {
        let id = slot.list(lcore);
        loop {
            let is_active = self.segment.slot(slot).active() >> id.lcore() & 1 != 0;
            if !is_active {
                self.await_slot(slot)?;
                // Pollers learn of the list before any arm can succeed on it, whoever dies here.
                self.segment.slot(slot).activate(id.lcore());
            }
            let Some(list) = self.lock_list_unless_stalled(id, Patience::Brief)? else {
                if self.segment.list(id).head.blocks.get() == 0 {
                    self.ring(slot, !0);
                }
                return self.lock_spare_for_arming(slot, id).map(Access::Spare);
            };
            if self.is_ready(slot, &list) {
                return Ok(Access::List(list));
            }
            drop(list);
            self.start_list(slot, lcore)?;
        }
    }

    #[cold]
    #[inline(never)]
    fn start_list(&self, slot: SlotId, lcore: usize) -> Result<()> {
        self.await_slot(slot)?;
        // A sleeper has no alarm on a list that was not active when it went to sleep.
        self.ring(slot, !0);
        match self.lock_list_unless_stalled(slot.list(lcore), Patience::Brief)? {
            Some(list) if !list.skiplist.is_started() => list.skiplist.start(list.id),
            _ => Ok(()),
        }
    }

    #[cold]
    fn lock_spare_for_arming(&self, slot: SlotId, list: ListId) -> Result<SpareGuard<'_>> {
        loop {
            let spare = self.lock_any_spare(Some(list), Patience::Full)?;
            // Pairs with the fence in `close_slot`: it waits for this spare, or we see it closing.
            fence();
            if self.segment.slot(slot).tenancy.is_open_as(slot.0) {
                return Ok(spare);
            }
            drop(spare);
            self.await_slot(slot)?;
        }
    }
}

impl ListGuard<'_> {
    /// Whether a one-shot's entry must move when its deadline goes from `old` to `new`.
    ///
    /// One that is postponed stays filed where it is, and the poll that meets it there files it
    /// again. A timer that is pushed back many times for each timeout thus moves only once. But one
    /// in a crowded block moves now, or the poll would fall behind.
    #[inline(always)]
    fn must_move(&self, record: &Record, old: u64, new: u64) -> bool {
        new < old || is_crowded(record)
    }
}
