//! Arming a timer: choosing the locks, committing, and keeping the skiplists in step.
//!
//! An arm that keeps the argument and the period is one compare-and-swap. Any other puts those in
//! its intent and commits by making the timer `Arming`, which keeps everybody else out while it, or
//! a repair, copies them to the record.

use super::Engine;
use crate::engine::lists::{ListGuard, SpareGuard};
use crate::engine::peer::Patience;
use crate::engine::records::{Handle, Timer};
use crate::format::*;
use crate::skiplist::is_crowded;
use crate::sync::{fence, prefetch, prefetch_in_bulk};
use crate::{Damage, Fault, Host, Result, Schedule};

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
    #[inline]
    fn list(&self) -> ListId {
        self.slot.list(self.lcore)
    }

    #[inline]
    pub(in crate::engine) fn target(&self) -> Target {
        let kind = match self.schedule {
            Some(_) => Flags::PERIODIC,
            None if self.free_on_delivery => Flags::FREE_ON_DELIVERY,
            None => Flags::empty(),
        };
        Target {
            list: self.list(),
            callback: self.callback,
            deadline: self.deadline.min(LATEST),
            kind,
        }
    }
}

/// The lock that an arm holds. While it does, the slot stays open.
pub(super) enum Access<'e> {
    List(ListGuard<'e>),
    /// The list's holder is stalled, so the timer will be loose.
    Spare(SpareGuard<'e>),
}

impl<'a, H: Host> Engine<'a, H> {
    /// Arms a timer, replacing any arming that it has. Refused while another thread runs it.
    ///
    /// The usual arm needs only its own list, and finds that free. Nothing out of line may see
    /// `arming` by reference, so that what the caller knows of it is folded in.
    #[inline(always)]
    pub fn arm(&self, id: TimerId, arming: &Arming) -> Result<()> {
        let handle = self.records().find(id)?;
        self.check_callback(arming.callback)?;
        match self.lists().try_lock(arming.list()).filter(|to| self.is_ready(arming.slot, to)) {
            Some(to) => {
                let (timer, old) = (handle.timer(), handle.timer().state());
                let is_named = !old.has(Flags::SUPERSEDED) && handle.is_current();
                let armed = if old.is_armed_for(arming.target()) && is_named {
                    self.arm_in_place(&to, Some(&to), timer, old, arming)?
                } else if old.is_at_rest() && old.callback() == arming.callback && is_named {
                    self.arm_in_place(&to, None, timer, old, arming)?
                } else {
                    false
                };
                if !armed {
                    self.arm_anyhow(Some(to), handle, *arming)?;
                }
            }
            None => self.arm_anyhow(None, handle, *arming)?,
        }
        self.lists().wake_before(arming.slot, arming.lcore, arming.target().deadline);
        Ok(())
    }

    /// Starts fetching a timer's record. Call it first: the rest of an arm then hides the miss.
    #[inline]
    pub fn prefetch(&self, id: TimerId) {
        self.segment.records.get(id.0 as u32 as usize).into_iter().for_each(prefetch);
    }

    /// As [`Engine::prefetch`], for one timer of dozens.
    #[inline]
    pub fn prefetch_in_bulk(&self, id: TimerId) {
        self.segment.records.get(id.0 as u32 as usize).into_iter().for_each(prefetch_in_bulk);
    }

    /// Arms a timer that has no entry, or is in place on `from`, which may be `to`. `old` was read
    /// with those locked. Returns false, having changed nothing, if it is stale.
    #[inline(always)]
    fn arm_in_place(
        &self,
        to: &ListGuard,
        from: Option<&ListGuard>,
        timer: Timer<'a>,
        old: State,
        arming: &Arming,
    ) -> Result<bool> {
        let (target, is_direct) = (arming.target(), self.is_direct(timer, arming));
        // One that is postponed stays filed where it is, and the poll that meets it there files it
        // again. A timer that is pushed back many times for each timeout thus moves only once. But one
        // in a crowded block moves now, or the poll would fall behind.
        let stays = from.is_some()
            && is_direct
            && postpones(timer, old, target)
            && !is_crowded(timer.record);
        let mut entry = 0;
        if !stays {
            to.announce(target.deadline);
            if from.is_none_or(|from| from.id != to.id) {
                to.begin_filing(timer);
            }
            entry = from.map_or(0, |from| from.begin_removing(timer));
        }
        let committed = match is_direct {
            true => self.records().commit(timer, old.arm(target, Filing::Locked)),
            false => self.arm_by_intent(None, timer, old, *arming, Filing::Locked),
        };
        if committed {
            self.queues().note_withdrawal(old);
            to.count_armed(&self.segment, arming.callback);
        }
        if committed && !stays {
            if let Some(from) = from {
                from.skiplist.remove(entry)?;
            }
            to.skiplist.insert(target.deadline, timer.index)?;
        }
        Ok(committed)
    }

    /// Arms a timer and touches no skiplist, under `spare` or else its list's lock.
    #[cold]
    fn arm_loose(
        &self,
        spare: Option<&SpareGuard>,
        timer: Timer<'a>,
        old: State,
        arming: &Arming,
    ) -> bool {
        let (target, is_direct) = (arming.target(), self.is_direct(timer, arming));
        let filing =
            if is_direct && postpones(timer, old, target) { Filing::Kept } else { Filing::Loose };
        let list = self.segment.list(target.list);
        match spare {
            Some(spare) => spare.intent.begin(timer.index, 0),
            None => list.intent.begin(timer.index, list.head.len.get()),
        }
        let committed = match is_direct {
            true => self.records().commit(timer, old.arm(target, filing)),
            false => {
                self.arm_by_intent(spare.map(|spare| spare.number), timer, old, *arming, filing)
            }
        };
        if committed {
            self.queues().note_withdrawal(old);
            list.armed_unlocked.fetch_add(1);
            self.segment.callback(arming.callback).armed.fetch_add(1);
        }
        committed
    }

    /// Whether nothing but the state and the deadline need change. Ask it after reading the state.
    #[inline(always)]
    fn is_direct(&self, timer: Timer, arming: &Arming) -> bool {
        let has_schedule = |schedule| self.records().detail(timer).schedule() == Ok(schedule);
        timer.record.arg.load() == arming.arg
            && arming.schedule.is_none_or(has_schedule)
            && !self.is_late(arming)
    }

    /// Whether a poll that may be under way would find `arming` due.
    #[inline(always)]
    fn is_late(&self, arming: &Arming) -> bool {
        self.segment.list(arming.list()).beacon.has_polled(arming.target().deadline)
            && arming.slot.kind() != SlotKind::Served
    }

    /// Commits under a `spare`, or else the arming's list, whose intent names the timer already.
    #[inline(never)]
    fn arm_by_intent(
        &self,
        spare: Option<usize>,
        timer: Timer<'a>,
        old: State,
        arming: Arming,
        filing: Filing,
    ) -> bool {
        let begin = old.begin_arming(arming.target(), spare);
        let intent = self.segment.intent_of(begin.after());
        intent.arg.set(arming.arg);
        if let Some(Schedule { period, policy }) = arming.schedule {
            intent.period.set(period.get());
            intent.policy.set(policy.to_bits());
        }
        self.records().commit(timer, begin) && {
            self.lists().end_arming(timer, begin.after(), filing, self.is_late(&arming));
            true
        }
    }

    /// Arms a timer in any state, wherever it is, and whoever is stalled. `held` is its new list,
    /// if the caller has that locked and ready.
    #[inline(never)]
    fn arm_anyhow<'e>(
        &'e self,
        mut held: Option<ListGuard<'e>>,
        handle: Handle<'a>,
        arming: Arming,
    ) -> Result<()> {
        loop {
            let lock = || self.lock_for_arming(arming.slot, arming.lcore);
            let access = held.take().map_or_else(lock, |to| Ok(Access::List(to)))?;
            if self.try_arming(access, handle, &arming)? {
                return Ok(());
            }
        }
    }

    /// Returns false for "look again".
    #[inline(always)]
    fn try_arming(&self, access: Access, handle: Handle<'a>, arming: &Arming) -> Result<bool> {
        let (lists, timer, old) = (self.lists(), handle.timer(), handle.state()?);
        if old.is(Phase::Arming) {
            drop(access);
            return lists.await_arming(timer, old, Patience::Full).map(|()| false);
        } else if let Some(runner) = self.other_runner(timer, old) {
            return Err(Fault::Running(runner));
        } else if old.has(Flags::KEYED) && old.callback() != arming.callback {
            return Err(Fault::KeyedElsewhere);
        }
        let to = match access {
            Access::Spare(spare) => return Ok(self.arm_loose(Some(&spare), timer, old, arming)),
            Access::List(to) => to,
        };
        if !old.has(Flags::LOOSE) {
            let (is_filed, other) = (old.has(Flags::FILED), old.list() != to.id);
            let other = match is_filed && other {
                true => lists.lock_unless_stalled(old.list(), Patience::None)?.ok_or(()).map(Some),
                false => Ok(None),
            };
            if let Ok(other) = other {
                let from = is_filed.then(|| other.as_ref().unwrap_or(&to));
                return Ok(
                    timer.state() == old && self.arm_in_place(&to, from, timer, old, arming)?
                );
            }
        }
        drop(to);
        if !old.has(Flags::LOOSE)
            && lists.lock_unless_stalled(old.list(), Patience::Brief)?.is_some()
        {
            return Ok(false);
        }
        let spare = self.lock_spare_for_arming(arming.slot, arming.list())?;
        Ok(self.arm_loose(Some(&spare), timer, old, arming))
    }

    /// Allocates a detached timer and arms it, in one step: a death leaves both or neither.
    pub fn arm_new(&self, arming: &Arming) -> Result<TimerId> {
        let claim = || self.records().claim(self.me, false);
        self.unless_full(|| self.arm_claim(claim, arming))
    }

    /// As [`Engine::arm_new`], in record `home` if that is free, so that a caller who can work out
    /// `home` again can prefetch the timer before it has read the id. If `owned`, the timer dies
    /// with this process.
    #[inline(always)]
    pub fn arm_new_at(&self, home: u32, owned: bool, arming: &Arming) -> Result<TimerId> {
        if let Some(to) = self.lists().try_lock(arming.list())
            && self.is_ready(arming.slot, &to)
            && self.check_callback(arming.callback).is_ok()
            && let Ok(timer) = self.claim_near(home, owned)
        {
            let id = self.arm_claim_under(&Access::List(to), timer, arming)?;
            self.lists().wake_before(arming.slot, arming.lcore, arming.target().deadline);
            return Ok(id);
        }
        self.arm_new_at_anyhow(home, owned, *arming)
    }

    #[inline(never)]
    fn arm_new_at_anyhow(&self, home: u32, owned: bool, arming: Arming) -> Result<TimerId> {
        self.unless_full(|| self.arm_claim(|| self.claim_near(home, owned), &arming))
    }

    #[inline]
    fn claim_near(&self, home: u32, owned: bool) -> Result<Timer<'a>> {
        let at_home = self.records().claim_at(home, self.me, owned);
        at_home.map_or_else(|| self.records().claim(self.me, owned), Ok)
    }

    /// Arms a claim of the caller's, which `claim` gives once nothing else can fail.
    pub(in crate::engine) fn arm_claim(
        &self,
        claim: impl FnOnce() -> Result<Timer<'a>>,
        arming: &Arming,
    ) -> Result<TimerId> {
        self.check_callback(arming.callback)?;
        let access = self.lock_for_arming(arming.slot, arming.lcore)?;
        let id = self.arm_claim_under(&access, claim()?, arming)?;
        drop(access);
        self.lists().wake_before(arming.slot, arming.lcore, arming.target().deadline);
        Ok(id)
    }

    #[inline(always)]
    pub(super) fn arm_claim_under(
        &self,
        access: &Access,
        timer: Timer<'a>,
        arming: &Arming,
    ) -> Result<TimerId> {
        let id = self.records().id(timer.handle());
        timer.record.arg.store(arming.arg);
        arming.schedule.inspect(|&schedule| self.records().detail(timer).set_schedule(schedule));
        // Others may confirm it, or take away an entry that an earlier timer left.
        while let claim = timer.state()
            && claim.is_claim()
        {
            let armed = match access {
                Access::List(to) if !claim.has(Flags::LOOSE) => {
                    self.arm_in_place(to, None, timer, claim, arming)?
                }
                Access::List(to) if to.skiplist.holds(timer.index) => {
                    self.lists().evict(to, timer, timer.record.link.get()).map(|()| false)?
                }
                Access::List(_) => self.arm_loose(None, timer, claim, &{ *arming }),
                Access::Spare(spare) => self.arm_loose(Some(spare), timer, claim, &{ *arming }),
            };
            if armed {
                return Ok(id);
            }
        }
        Err(Damage::Record.into())
    }

    #[inline]
    fn is_ready(&self, slot: SlotId, list: &ListGuard) -> bool {
        self.is_open(slot) && list.skiplist.is_started()
    }

    /// Locks a list of a slot that is open, or else a spare.
    #[inline]
    pub(super) fn lock_for_arming(&self, slot: SlotId, lcore: usize) -> Result<Access<'_>> {
        let id = slot.list(lcore);
        loop {
            let is_active = self.segment.slot(slot).active() >> id.lcore() & 1 != 0;
            if !is_active {
                self.registry().await_slot(slot)?;
                // Pollers learn of the list before any arm can succeed on it, whoever dies here.
                self.segment.slot(slot).activate(id.lcore());
            }
            let Some(list) = self.lists().lock_unless_stalled(id, Patience::Brief)? else {
                if self.segment.list(id).head.blocks.get() == 0 {
                    self.lists().ring(slot, !0);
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
        self.registry().await_slot(slot)?;
        // A sleeper has no alarm on a list that was not active when it went to sleep.
        self.lists().ring(slot, !0);
        match self.lists().lock_unless_stalled(slot.list(lcore), Patience::Brief)? {
            Some(list) if !list.skiplist.is_started() => list.skiplist.start(list.id),
            _ => Ok(()),
        }
    }

    #[cold]
    fn lock_spare_for_arming(&self, slot: SlotId, list: ListId) -> Result<SpareGuard<'a>> {
        loop {
            let spare = self.lists().lock_any_spare(Some(list), Patience::Full)?;
            // Pairs with the fence in `close_slot`: it waits for this spare, or we see it closing.
            fence();
            if self.is_open(slot) {
                return Ok(spare);
            }
            drop(spare);
            self.registry().await_slot(slot)?;
        }
    }
}

/// Whether a timer's entry will do for `target`. A periodic timer's may be at a later tick than its
/// deadline, and will not.
#[inline(always)]
fn postpones(timer: Timer, old: State, target: Target) -> bool {
    target.kind != Flags::PERIODIC
        && old.is_armed_for(target)
        && target.deadline >= timer.deadline()
}
