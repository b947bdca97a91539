//! Taking due timers from the front of a list, or from the loose set.
//!
//! A timer armed after the poll began is set aside for the next one, which keeps the order and lets
//! the poll end.

use crate::engine::locking::{ListGuard, Patience};
use crate::engine::{Engine, Timer};
use crate::format::{
    CallbackId, LATEST, LATEST_NOW, List, ListId, NEVER, Phase, SlotId, SlotKind, State,
};
use crate::skiplist::{Front, Skiplist};
use crate::{Damage, Host, Result};

/// A poll limited to n timers also stops after filing n and this many postponed ones again.
const SPARE_MOVES: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Timers due after this stay.
    pub now: u64,
    /// The most timers to take.
    pub count: usize,
    /// Whether to wait for a list whose holder is preempted, rather than pass it by.
    pub patient: bool,
}

/// A due timer, as a poll or a subscriber read it.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Due<'a> {
    pub timer: Timer<'a>,
    pub old: State,
    pub deadline: u64,
    /// `old`, with the flags that it is to have once it is taken.
    pub taken: State,
}

/// The list being drained.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub list: ListId,
    /// Its stamp when the poll began.
    pub stamp: u32,
    /// The key after which another list's turn comes.
    pub until: u64,
}

impl Turn {
    #[inline(always)]
    pub fn plain(&self, state: State) -> Option<State> {
        state.is_plain_on(self.list).then_some(state)
    }

    /// Admits only timers with `callback` and nothing special about them. All but the generation is
    /// then known before the loop, and so is most of what a delivery works out.
    #[inline(always)]
    pub fn ordinary(&self, callback: CallbackId) -> impl Fn(State) -> Option<State> + use<> {
        let model = State(0).pending(self.list, callback).with(State::FILED);
        move |state| {
            let rebuilt = state.bare(Phase::Free).without(State::KEYED).with(model.0);
            (state.without(rebuilt.bare(Phase::Free).0) == model).then_some(rebuilt)
        }
    }
}

pub(super) enum Step<'a> {
    Took(Due<'a>),
    /// The front entry was moved or removed, or its timer has just changed.
    Moved,
    /// The front entry has this key, which is too late.
    Later(u64),
}

/// What a poll carries from one timer to the next.
pub(super) struct Taker<'e, 'a, H: Host> {
    pub engine: &'e Engine<'a, H>,
    pub slot: SlotId,
    pub now: u64,
    pub patience: Patience,
    /// How many more timers it may take, and how many more entries it may move.
    pub left: usize,
    moves_left: usize,
    /// The deadline of the timer taken last.
    pub latest: u64,
    aside: Vec<Timer<'a>>,
}

impl<'e, 'a, H: Host> Taker<'e, 'a, H> {
    #[inline(always)]
    pub fn new(engine: &'e Engine<'a, H>, slot: SlotId, limits: Limits) -> Result<Self> {
        engine.check_slot(slot)?;
        Ok(Self {
            engine,
            slot,
            now: limits.now.min(LATEST_NOW),
            patience: if limits.patient { Patience::Long } else { Patience::Poller },
            left: limits.count,
            moves_left: limits.count.saturating_add(SPARE_MOVES),
            latest: 0,
            aside: Vec::new(),
        })
    }

    #[inline(always)]
    pub fn has_budget(&self) -> bool {
        self.left != 0 && self.moves_left != 0
    }

    #[inline(always)]
    pub fn is_served(&self) -> bool {
        self.slot.kind() == SlotKind::Served
    }

    /// Locks the list whose turn it is, unless its slot has been freed.
    #[inline(always)]
    pub fn lock(&self, turn: &Turn, patience: Patience) -> Result<ListGuard<'e>> {
        let (engine, id, served) = (self.engine, turn.list, self.is_served());
        // A service core has other lists to see to, and leaves a rebuild to the primary's reclaimer.
        let repair =
            move || if served { engine.repair_list_quickly(id) } else { engine.repair_list(id) };
        let list = engine.lock_list_with(id, patience, repair)?;
        if list.is_wanted() {
            list.list.lock.wanted.set(0);
        }
        engine.check_slot(self.slot).map(|()| list)
    }

    /// Deals with the front entry, whatever it is. There must be budget left.
    ///
    /// If its timer is due, `commit` takes it out of `Pending`, unless it has just changed.
    #[inline(always)]
    pub fn step(
        &mut self,
        list: &ListGuard,
        turn: &Turn,
        commit: impl FnOnce(Due<'a>) -> bool,
    ) -> Result<Step<'a>> {
        let front = match list.skiplist.front()? {
            Some(front) if front.key <= turn.until => front,
            front => {
                let key = front.map_or(NEVER, |front| front.key);
                list.list.beacon.set_earliest(key);
                return Ok(Step::Later(key));
            }
        };
        let (timer, old) = self.engine.timer_at(front.timer)?;
        let deadline = timer.record.deadline().load();
        let is_next = (self.latest..=front.key).contains(&deadline);
        if !(old.is_in_place() && old.is_pending_on(list.id) && is_next)
            || self.is_too_new(timer, old, turn)
        {
            self.moves_left -= 1;
            return self.postpone(list, front, timer, old, deadline).map(|()| Step::Moved);
        }

        let next =
            if old.has(State::PERIODIC) { Some(self.next_tick(timer, deadline)?) } else { None };
        let taken = old.without(State::LATE | if next.is_some() { 0 } else { State::FILED });
        let due = Due { timer, old, deadline, taken };
        list.begin_removing(front.timer, front.entry);
        if !commit(due) {
            self.moves_left -= 1;
            return Ok(Step::Moved);
        }
        list.skiplist.pop(front)?;
        if let Some((missed, key)) = next {
            list.file_at(key, timer)?;
            self.count_missed(list.id, missed);
        }
        (self.left, self.latest) = (self.left - 1, deadline);
        Ok(Step::Took(due))
    }

    /// The key of the front entry, if that ends the turn. It spares a poll that fires one timer a
    /// second and third taking of the lock.
    #[inline(always)]
    pub fn peek_end(&self, list: &ListGuard, turn: &Turn) -> Option<u64> {
        let key = list.skiplist.front().ok()?.map_or(NEVER, |front| front.key);
        (key > turn.until).then(|| {
            list.list.beacon.set_earliest(key);
            key
        })
    }

    /// Does in half the instructions what further steps would, for as long as the lock is free and
    /// the front has not been postponed, and is a plain one-shot that `admit` gives back. It locks the
    /// list for each timer, and calls `each` under no lock. Returns whether it took any.
    #[inline(always)]
    pub fn fast_path(
        &mut self,
        turn: &Turn,
        admit: impl Fn(State) -> Option<State>,
        commit: impl Fn(Due<'a>) -> bool,
        mut each: impl FnMut(Due<'a>) -> Result<()>,
    ) -> Result<bool> {
        let Self { engine, mut left, mut latest, .. } = *self;
        let list = engine.segment.list(turn.list);
        let Some(drain) = Skiplist::new(&engine.segment, turn.list).drain() else {
            return Ok(false);
        };
        while left > 0
            && let Some(guard) = engine.try_lock(&list.lock)
            && let Some(due) =
                drain.pop(|front| engine.take_plain(list, turn, latest, front, &admit, &commit))
        {
            drop(guard);
            (left, latest) = (left - 1, due.deadline);
            each(due)?;
        }
        let took = left != self.left;
        (self.left, self.latest) = (left, latest);
        Ok(took)
    }

    /// As [`Taker::fast_path`], for up to `most` timers under the one hold of `list`. Returns how many.
    #[inline(always)]
    pub fn fast_run(
        &mut self,
        list: &ListGuard,
        turn: &Turn,
        most: usize,
        mut commit: impl FnMut(Due<'a>) -> bool,
    ) -> usize {
        let Self { engine, mut latest, .. } = *self;
        let Some(drain) = list.skiplist.drain() else { return 0 };
        let take = |_: &usize| {
            drain
                .pop(|front| {
                    engine.take_plain(
                        list.list,
                        turn,
                        latest,
                        front,
                        |old| turn.plain(old),
                        &mut commit,
                    )
                })
                .inspect(|due| latest = due.deadline)
                .is_some()
        };
        let taken = (0..most.min(self.left)).take_while(take).count();
        (self.left, self.latest) = (self.left - taken, latest);
        taken
    }

    /// Takes record `index`, which a pass over the loose set found due at `deadline` on the list
    /// of `turn`, if it still is. It touches no skiplist.
    #[cold]
    pub fn take_loose(
        &mut self,
        (deadline, index): (u64, u32),
        turn: &Turn,
        commit: impl FnOnce(Due<'a>) -> bool,
    ) -> Result<Option<Due<'a>>> {
        let (timer, old) = self.engine.timer_at(index)?;
        if !old.is_pending_on(turn.list)
            || deadline < self.latest
            || self.is_too_new(timer, old, turn)
        {
            return Ok(None);
        }
        let missed = if old.has(State::PERIODIC) { self.next_tick(timer, deadline)?.0 } else { 0 };
        let running = old.without(State::LATE).with_phase(Phase::Running).keeping_entry_of(old);
        let due = Due { timer, old, deadline, taken: running.with_phase(Phase::Pending) };
        if !self.engine.commit_loose(timer, running, deadline, || commit(due)) {
            return Ok(None);
        }
        self.count_missed(turn.list, missed);
        (self.left, self.latest) = (self.left - 1, deadline);
        Ok(Some(due))
    }

    /// Whether a timer was armed in an epoch from this poll's first to the present one.
    #[inline(always)]
    fn is_too_new(&self, timer: Timer, state: State, turn: &Turn) -> bool {
        let age = |epoch: u32| epoch.wrapping_sub(turn.stamp);
        let present = || self.engine.segment.list(turn.list).beacon.stamp();
        state.has(State::LATE)
            && !self.is_served()
            && age(timer.record.stamp.get()) <= age(present())
    }

    /// How many ticks a periodic timer has missed, and where it waits during its delivery.
    #[inline(always)]
    fn next_tick(&self, timer: Timer, deadline: u64) -> Result<(u64, u64)> {
        let schedule = self.engine.detail(timer).schedule()?;
        let (missed, next) = schedule.advance(deadline, self.now);
        // A subscriber does its own catching up, so the service core need not look back.
        Ok((missed, if self.is_served() { schedule.tick_after(deadline, self.now) } else { next }))
    }

    #[inline(always)]
    fn count_missed(&self, list: ListId, missed: u64) {
        if missed != 0 {
            self.engine.segment.list(list).missed.fetch_add(missed);
        }
    }

    /// Files a front entry that cannot be taken now under a later key, or removes it if it is stale.
    #[inline(always)]
    fn postpone(
        &mut self,
        list: &ListGuard,
        front: Front,
        timer: Timer<'a>,
        state: State,
        deadline: u64,
    ) -> Result<()> {
        if !state.is_in_place() {
            return self.engine.evict(list, timer, front.entry);
        } else if !state.needs_entry() || state.list() != list.id {
            return Err(Damage::Block.into());
        }
        let key = if !state.is(Phase::Pending) {
            // Its last tick is still on its way; this one will count as missed.
            self.engine.detail(timer).schedule()?.tick_after(deadline, self.now)
        } else if deadline > front.key {
            deadline.min(LATEST)
        } else {
            self.aside.push(timer);
            self.now + 1
        };
        list.move_front(front, key)
    }

    /// Files a timer that was set aside under its deadline again. If this fails or the process
    /// dies first, the timer is due a nanosecond after this poll anyway.
    #[cold]
    fn restore(&self, timer: Timer) -> Result<()> {
        let state = timer.record.state();
        if !(state.is(Phase::Pending) && state.is_in_place()) {
            return Ok(());
        }
        let list = self.engine.lock_list(state.list(), self.patience)?;
        let (deadline, entry) = (timer.record.deadline().load(), timer.record.entry.get());
        if timer.record.state() != state {
            return Ok(());
        }
        list.begin_removing(timer.index(), entry);
        list.skiplist.remove(entry)?;
        list.file_at(deadline.min(LATEST), timer)
    }
}

impl<'a, H: Host> Engine<'a, H> {
    /// Commits the taking of the front timer, if it is next after `latest` and `admit` gives back its state.
    #[inline(always)]
    fn take_plain(
        &self,
        list: &List,
        turn: &Turn,
        latest: u64,
        front: Front,
        admit: impl FnOnce(State) -> Option<State>,
        commit: impl FnOnce(Due<'a>) -> bool,
    ) -> Option<Due<'a>> {
        let record = self.segment.records.get(front.timer as usize)?;
        let old = admit(record.state())?;
        let timer = Timer::new(record, front.timer, old);
        let due = Due { timer, old, deadline: front.key, taken: old.without(State::FILED) };
        let is_next = latest <= front.key && front.key <= turn.until;
        list.intent.entry.set(front.entry);
        list.intent.begin(front.timer, list.head.len.get().wrapping_sub(1));
        // The commit fails if the deadline is not the key.
        (is_next && commit(due)).then_some(due)
    }
}

impl ListGuard<'_> {
    /// Moves the front entry to a later key.
    #[inline(always)]
    pub(super) fn move_front(&self, front: Front, key: u64) -> Result<()> {
        self.begin_removing(front.timer, front.entry);
        self.skiplist.pop(front)?;
        self.skiplist.insert(key, front.timer)
    }

    #[inline(always)]
    pub(in crate::engine) fn file_at(&self, key: u64, timer: Timer) -> Result<()> {
        if key < self.list.beacon.earliest() {
            self.list.beacon.set_earliest(key);
        }
        self.skiplist.insert(key, timer.index())
    }
}

impl<H: Host> Drop for Taker<'_, '_, H> {
    #[inline]
    fn drop(&mut self) {
        let _ = self.aside.iter().try_for_each(|&timer| self.restore(timer));
    }
}
