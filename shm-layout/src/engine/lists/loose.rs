//! The loose set: where a poll finds the timers that their skiplist cannot give it.
//!
//! It is one bit for each record, so it takes no lock and cannot fill up. A timer belongs in it
//! while it is [`Flags::LOOSE`], and while it is soon due on a list whose holder is stalled. A list's
//! beacon says when its first loose timer is due.
//!
//! A *pass* goes through the set. It puts back in place whatever it can lock the lists for, takes out
//! what no longer belongs, and tells a poll what is due among the rest.

use super::{Blocked, ListGuard, Lists, SpareGuard};
use crate::engine::peer::Patience;
use crate::engine::records::Timer;
use crate::format::*;
use crate::skiplist::Skiplist;
use crate::{Damage, Host, Result};

/// The most timers that a poll's pass puts back in place: about a third of a millisecond.
const REFILES_PER_POLL: usize = 4096;
/// A sleeper waits this many nanoseconds between passes for each timer that stayed loose, which is
/// ten times what it cost, but no longer than the second figure.
const REST_PER_TIMER: u64 = 100;
const LONGEST_REST: u64 = 10_000_000;
/// And this long if it cannot tell when the next is due.
const REST_WHILE_ARMING: u64 = 1_000_000;

/// The lists of a poll, and its time.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Scope {
    pub slot: SlotId,
    pub lcores: u128,
    pub now: u64,
}

impl Scope {
    pub fn covers(&self, list: ListId) -> bool {
        list.slot() == self.slot.index() && self.lcores >> list.lcore() & 1 != 0
    }
}

/// A list that has loose timers, and the earliest time that a pass has found among them.
struct Bound {
    list: ListId,
    version: (u64, u64),
    time: u64,
}

impl<'a, H: Host> Lists<'_, 'a, H> {
    /// Makes a whole pass, if any list has loose timers, and returns whether one had.
    pub fn tidy(&self) -> bool {
        self.pass(None, usize::MAX, |_, _| {})
    }

    /// Makes a pass for a poll, and returns the deadline and index of each timer that it should take,
    /// the latest first.
    #[cold]
    pub(in crate::engine) fn loose_and_due(&self, scope: Scope) -> Vec<(u64, u32)> {
        let mut due = Vec::new();
        self.pass(Some(scope), REFILES_PER_POLL, |deadline, index| due.push((deadline, index)));
        due.sort_unstable_by(|a, b| b.cmp(a));
        due
    }

    fn pass(
        &self,
        scope: Option<Scope>,
        mut refiles: usize,
        mut due: impl FnMut(u64, u32),
    ) -> bool {
        let bound = |list| {
            Some(Bound {
                list,
                version: self.0.segment.list(list).beacon.loose_version()?,
                time: NEVER,
            })
        };
        let mut bounds: Vec<_> = self.0.segment.active_lists().filter_map(bound).collect();
        if bounds.is_empty() || self.0.segment.catch_up().is_err() {
            return false;
        }
        let (spare, mut blocked, mut stayed) =
            (self.lock_any_spare(None, Patience::None).ok(), Blocked::default(), 0);
        // Another pass may be paused with a timer wrongly taken out, which its spare then names.
        let spares =
            self.0.segment.tables.spares.iter().filter(|spare| spare.lock.holder().is_some());
        for index in
            self.0.segment.loose_set().chain(spares.filter_map(|spare| spare.intent.timer()))
        {
            let Ok((timer, state)) = self.records().read(index) else { continue };
            if refiles > 0 && state.has(Flags::LOOSE) && !blocked.contains(state.list()) {
                refiles -= 1;
                // What damage keeps out of its list is served from here.
                let _ = self.put_in_place(timer, &mut blocked);
            }
            let Some(state) = self.keep_if_it_belongs(timer, spare.as_ref()) else { continue };
            stayed += 1;
            let deadline = timer.deadline().min(LATEST);
            let now = scope.filter(|scope| scope.covers(state.list())).map(|scope| scope.now);
            let time = match now {
                _ if !state.needs_entry() => LATEST,
                Some(now) if !state.is(Phase::Pending) => self
                    .records()
                    .detail(timer)
                    .schedule()
                    .map_or(LATEST, |ticks| ticks.tick_after(deadline, now)),
                _ => deadline,
            };
            if now.is_some_and(|now| time <= now) {
                due(time, index);
            }
            if let Ok(position) = bounds.binary_search_by_key(&state.list(), |bound| bound.list) {
                bounds[position].time = bounds[position].time.min(time);
            }
        }
        for Bound { list, version, time } in bounds {
            // An arm that is under way has announced a time that its record does not show yet.
            let is_arming = self
                .0
                .segment
                .tables
                .spares
                .iter()
                .any(|spare| spare.stands_in_for() == Some(list));
            let beacon = &self.0.segment.list(list).beacon;
            if !is_arming {
                beacon.raise_loose(version, time);
            }
            if scope.is_some_and(|scope| scope.covers(list)) {
                let rest =
                    (stayed * REST_PER_TIMER).max(if is_arming { REST_WHILE_ARMING } else { 0 });
                beacon.retry_loose_at.set(self.0.host.now() + rest.min(LONGEST_REST));
            }
        }
        true
    }

    /// Returns the timer's state if it belongs in the set, and otherwise takes it out.
    fn keep_if_it_belongs(&self, timer: Timer<'a>, spare: Option<&SpareGuard>) -> Option<State> {
        let belongs = |&state: &State| {
            let is_stalled = || self.0.segment.list(state.list()).lock.word().stall().is_some();
            state.has(Flags::LOOSE)
                || state.is(Phase::Arming)
                || state.needs_entry() && is_stalled()
        };
        if let Some(state) = Some(timer.state()).filter(belongs) {
            return Some(state);
        }
        spare?.intent.begin(timer.index, 0);
        self.0.segment.remove_from_loose_set(timer.index);
        // It may have been added again just before.
        let state = Some(timer.state()).filter(belongs)?;
        self.records().add_loose(timer, state, timer.deadline());
        Some(state)
    }

    /// Removes a loose timer's old entry, and then files it or releases it, as far as the lists can be had.
    pub(in crate::engine) fn put_in_place(
        &self,
        timer: Timer<'a>,
        blocked: &mut Blocked,
    ) -> Result<()> {
        // It takes two steps, unless others keep changing it. They can then wait for the next pass.
        for _ in 0..4 {
            let old = timer.state();
            let progress = if !old.has(Flags::LOOSE) || old.is(Phase::Arming) {
                false
            } else if old.has(Flags::FILED) {
                self.remove_old_entry(timer, old, blocked)?
            } else if old.needs_entry() {
                let list = self.lock_unless_blocked(old.list(), blocked)?;
                list.map(|list| self.file_loose(&list, timer, old)).transpose()?.is_some()
            } else {
                self.unfile(timer, old);
                true
            };
            if !progress {
                break;
            }
        }
        Ok(())
    }

    fn file_loose(&self, list: &ListGuard, timer: Timer<'a>, old: State) -> Result<()> {
        if !list.skiplist.is_started() {
            list.skiplist.start(list.id)?;
        }
        let time = timer.deadline().min(LATEST);
        if timer.state() != old {
            return Ok(());
        }
        list.announce(time);
        list.begin_filing(timer);
        let filed = self.records().commit(timer, old.file());
        if filed { list.skiplist.insert(time, timer.index) } else { Ok(()) }
    }

    /// Returns false if a list that it needs is stalled.
    fn remove_old_entry(
        &self,
        timer: Timer<'a>,
        old: State,
        blocked: &mut Blocked,
    ) -> Result<bool> {
        for waited in [false, true] {
            let owner = Skiplist::owner(&self.0.segment, timer.record);
            if let Some(id) = owner {
                let Some(list) = self.lock_unless_blocked(id, blocked)? else {
                    return Ok(false);
                };
                if timer.state() != old {
                    return Ok(true);
                } else if list.skiplist.holds(timer.index) {
                    return self.evict(&list, timer, timer.record.link.get()).map(|()| true);
                }
            }
            if Skiplist::owner(&self.0.segment, timer.record) != owner {
                return Ok(true);
            }
            // Some holder may be about to give it the entry. If none is, a repair has dropped that.
            for id in
                self.0.segment.active_lists().filter(|&id| !waited && self.may_be_filing(id, timer))
            {
                if self.lock_unless_blocked(id, blocked)?.is_none() {
                    return Ok(false);
                }
            }
        }
        // With this lock ours, nobody else can have given it a new entry and left it as it was.
        let Some(list) = self.lock_unless_blocked(old.list(), blocked)? else {
            return Ok(false);
        };
        if !list.skiplist.holds(timer.index) {
            self.unfile(timer, old);
        }
        Ok(true)
    }

    fn may_be_filing(&self, id: ListId, timer: Timer) -> bool {
        let (lock, intent) = (&self.0.segment.list(id).lock, &self.0.segment.list(id).intent);
        lock.holder().is_some()
            && (intent.timer() == Some(timer.index) || intent.from.load() == Intent::RELINKING)
    }

    /// Removes the `entry` of a timer that is not in place, unless the record denies having one.
    #[cold]
    pub(in crate::engine) fn evict(
        &self,
        list: &ListGuard,
        timer: Timer<'a>,
        entry: u32,
    ) -> Result<()> {
        list.list.begin_removing(timer.index, entry);
        loop {
            let old = timer.state();
            if !old.has(Flags::FILED) || old.is_in_place() {
                return Err(Damage::Block.into());
            } else if self.unfile(timer, old) {
                return list.skiplist.remove(entry);
            }
        }
    }

    /// Notes that a timer has no entry any more, and releases it if nothing else kept it.
    fn unfile(&self, timer: Timer<'a>, old: State) -> bool {
        self.records().commit(timer, old.unfile(self.0.me))
    }
}
