//! The commit point of an arm.
//!
//! An arm that changes only the deadline, the list and the flags is one compare-and-swap. One that
//! changes the argument, the callback ID or the period first makes the timer `Arming`, which keeps
//! everybody else out, and saves the old values in its intent, so that a repair can undo it.

use crate::engine::locking::Patience;
use crate::engine::{Engine, Timer};
use crate::format::{CallbackId, Intent, LATEST, ListId, Phase, SlotId, SlotKind, State};
use crate::{Damage, Host, Result, Schedule};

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
    pub(super) fn list(&self) -> ListId {
        self.slot.list(self.lcore)
    }

    #[inline(always)]
    pub(super) fn key(&self) -> u64 {
        self.deadline.min(LATEST)
    }

    /// What it makes of `old`, but for the flags that speak of an entry.
    #[inline(always)]
    pub(super) fn state(&self, old: State) -> State {
        let flags = match self.schedule {
            Some(_) => State::PERIODIC,
            None if self.free_on_delivery => State::FREE_ON_DELIVERY,
            None => 0,
        };
        old.pending(self.list(), self.callback).with(flags)
    }
}

/// The lock under which an arm is committed. Its intent names the timer already.
#[derive(Clone, Copy)]
pub(super) struct Under<'a> {
    pub intent: &'a Intent,
    /// The spare + 1, or zero for the arming's own list, which will then file the timer.
    pub agent: usize,
}

impl<H: Host> Engine<'_, H> {
    /// Whether a timer has the argument and the period of `arming` already.
    #[inline(always)]
    pub(super) fn has_settings(&self, timer: Timer, arming: &Arming) -> bool {
        let has_schedule = |schedule| self.detail(timer).schedule() == Ok(schedule);
        timer.record.arg.get() == arming.arg && arming.schedule.is_none_or(has_schedule)
    }

    /// Whether a poll that may be under way would find `arming` due.
    #[inline(always)]
    pub(super) fn is_late(&self, arming: &Arming) -> bool {
        self.segment.list(arming.list()).beacon.has_polled(arming.key())
            && arming.slot.kind() != SlotKind::Served
    }

    /// Changes the record, and leaves the skiplists to the caller. Returns false, having changed
    /// nothing, if it is no longer as it was read. A timer that is `Running` must be the caller's.
    #[inline(always)]
    pub(super) fn commit_arming(
        &self,
        under: Under,
        timer: Timer,
        old: State,
        arming: &Arming,
    ) -> bool {
        // Read before the settings, so that the commit fails if another arm changes those.
        let seen = (old, timer.record.deadline().load());
        let (callback, late) = (self.callback_of(timer, old), self.is_late(arming));
        let committed = if old.is(Phase::Claimed) {
            self.write_settings(timer, arming, late);
            self.detail(timer).callback.set(arming.callback.0);
            self.swap_in(under, timer, seen, arming, late)
        } else if !late && callback == arming.callback && self.has_settings(timer, arming) {
            self.leave_phase(
                timer,
                old,
                #[inline(always)]
                || self.swap_in(under, timer, seen, arming, false),
            )
        } else {
            self.rewrite(under, timer, old.with_callback(callback), old, arming)
        };
        if committed {
            self.note_withdrawal(old);
        }
        committed
    }

    #[inline(always)]
    fn swap_in(
        &self,
        under: Under,
        timer: Timer,
        seen: (State, u64),
        arming: &Arming,
        late: bool,
    ) -> bool {
        let (record, key, old) = (timer.record, arming.key(), seen.0);
        let new = arming.state(old).with(if late { State::LATE } else { 0 });
        // One that was freed while it was `Arming` is left for whoever tidies the loose set.
        let new = match (under.agent, old.has(State::DOOMED)) {
            (0, false) => new.with(State::FILED),
            (0, true) => new.with(State::FILED | State::LOOSE | State::DOOMED),
            _ => new.loose_after(old).with(old.0 & State::DOOMED),
        };
        // Commit. A death after it leaves the filing to the list's repair, or to the loose set.
        self.commit_loose(
            timer,
            new,
            key,
            #[inline(always)]
            || record.replace_both(seen, (new, key)),
        )
    }

    /// `was` is `old` with its callback ID.
    #[inline(always)]
    fn rewrite(&self, under: Under, timer: Timer, was: State, old: State, arming: &Arming) -> bool {
        let (Under { intent, agent }, record) = (under, timer.record);
        let undo = match was.phase() {
            Phase::Idle => was,
            Phase::Running => self.mark_redelivered(timer, was).with_phase(Phase::Pending),
            _ => was.with_phase(Phase::Pending),
        };
        let undo = undo.unfiled().without(State::LATE).0 as u32;
        intent.undo.store(undo);
        let claim = old.bare(Phase::Arming).with_list(arming.list()).with_agent(agent);
        if !record.replace(old, claim.with(old.0 & State::FILED)) {
            return false;
        }
        intent.arg.set(record.arg.get());
        if old.has(State::PERIODIC) {
            intent.period.set(self.detail(timer).period.get());
            intent.policy.set(self.detail(timer).policy.get());
        }
        intent.undo.store(undo | Intent::SAVED);
        let late = self.is_late(arming);
        self.write_settings(timer, arming, late);
        if was.callback() != arming.callback {
            self.detail(timer).callback.store(arming.callback.0);
        }
        // Others may free it meanwhile, or take away its old entry. Anything else is damage.
        let ours = |state: &State| state.without(State::FILED | State::DOOMED) == claim;
        while Some(record.state()).filter(ours).is_some_and(|state| {
            !self.swap_in(under, timer, (state, record.deadline().get()), arming, late)
        }) {}
        true
    }

    #[inline(always)]
    fn write_settings(&self, timer: Timer, arming: &Arming, late: bool) {
        timer.record.arg.store(arming.arg);
        if late {
            timer.record.stamp.store(self.segment.list(arming.list()).beacon.stamp());
        } else {
            timer.wipe_runner();
        }
        arming.schedule.into_iter().for_each(|schedule| self.detail(timer).set_schedule(schedule));
    }

    /// Gives a timer back the arming that it had, if the dead holder of `intent` left it `Arming`.
    pub(in crate::engine) fn undo_arming(&self, intent: &Intent) -> Result<()> {
        let Some(index) = intent.timer() else { return Ok(()) };
        loop {
            let (timer, state) = self.timer_at(index)?;
            if !state.is(Phase::Arming) || !std::ptr::eq(self.segment.intent_of(state).1, intent) {
                return Ok(());
            }
            let (old, detail) = (self.segment.undone(state), self.detail(timer));
            if intent.undo.get() & Intent::SAVED != 0 {
                timer.record.arg.set(intent.arg.get());
                detail.callback.set(old.callback().0);
                if old.has(State::PERIODIC) {
                    detail.period.set(intent.period.get());
                    detail.policy.set(intent.policy.get());
                }
            }
            timer.wipe_runner();
            // An idle timer is on no list, but a loose one is announced on one that is active.
            let old =
                if old.is_armed() { old } else { old.with_list(state.list()) }.loose_after(state);
            // Commit. A death before it has the next repair start over.
            self.commit_loose(timer, old, timer.record.deadline().get(), || {
                timer.record.replace(state, old)
            });
        }
    }

    /// Waits for the agent of a timer that was `Arming`, or repairs what it left.
    #[cold]
    pub(in crate::engine) fn await_arming(
        &self,
        timer: Timer,
        arming: State,
        patience: Patience,
    ) -> Result<()> {
        let is_orphan = || timer.record.state() == arming;
        let orphan = match arming.agent().checked_sub(1) {
            None => self.lock_list(arming.list(), patience).map(|_list| is_orphan()),
            Some(spare) => {
                self.lock_spare(spare % crate::format::SPARES, patience).map(|_spare| is_orphan())
            }
        };
        if orphan? { Err(Damage::Record.into()) } else { Ok(()) }
    }
}
