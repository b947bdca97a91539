//! Taking due timers from the front of a list, or from the loose set.
//!
//! A timer armed after the poll began is set aside for the next one, which keeps the order and lets
//! the poll end.

use crate::engine::histogram::Recorder;
use crate::engine::locking::{Guard, ListGuard, Patience};
use crate::engine::{Engine, Timer};
use crate::format::{
    LATEST, LATEST_NOW, List, ListId, NEVER, Phase, Segment, SlotId, SlotKind, State,
};
use crate::skiplist::Front;
use crate::{Damage, Host, Result};

/// A poll limited to n timers also stops after filing n and this many postponed ones again.
const SPARE_MOVES: usize = 1024;
/// The most entries moved before the sink is flushed.
const MOVES_PER_FLUSH: usize = 64;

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

/// Where a poll's timers go: to a callback, or to queues.
pub(super) trait Sink<'a> {
    /// Takes a timer out of `Pending`, unless it has just changed. Its list may be locked.
    fn commit(&mut self, due: Due<'a>) -> bool;

    /// Follows each commit that succeeds, with no list locked.
    fn hand_over(&mut self, due: Due<'a>, now: u64) -> Result<()>;

    /// Lets go of whatever it holds, before the poll does something slow. No list is locked.
    fn flush(&mut self) {}
}

/// A list that a poll takes from.
pub(super) struct Source<'e> {
    pub id: ListId,
    pub list: &'e List,
    /// What timers armed since the poll began are stamped with, or a later epoch.
    stamp: u32,
    recorder: Recorder<'e>,
}

impl<'e> Source<'e> {
    /// Opens an epoch on the list, for a poll at `now`.
    #[inline]
    pub fn open(segment: &'e Segment, id: ListId, kind: SlotKind, now: u64) -> Self {
        let list = segment.list(id);
        // No user code runs in a served poll, so nothing there is too new.
        let stamp = if kind == SlotKind::Served { 0 } else { list.beacon.open_epoch(now) };
        Self { id, list, stamp, recorder: Recorder::new(&list.lateness) }
    }
}

/// What a poll carries from one timer to the next.
pub(super) struct Taker<'e, 'a, H: Host> {
    pub engine: &'e Engine<'a, H>,
    pub slot: SlotId,
    pub now: u64,
    patience: Patience,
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
    fn is_served(&self) -> bool {
        self.slot.kind() == SlotKind::Served
    }

    /// Deals with a list's front entry, if it is filed no later than `until`, and returns the list's
    /// earliest key. There must be budget left.
    #[inline(always)]
    pub fn step(
        &mut self,
        source: &mut Source<'e>,
        until: u64,
        sink: &mut impl Sink<'a>,
    ) -> Result<u64> {
        let list = self.lock(source, sink)?;
        let Some(front) = list.skiplist.front()?.filter(|front| front.key <= until) else {
            return list.publish_earliest();
        };
        let (timer, old) = self.engine.timer_at(front.timer)?;
        let deadline = timer.record.deadline().load();
        let is_next = (self.latest..=front.key).contains(&deadline);
        if !(old.is_pending_in_place_on(list.id) && is_next) || self.is_too_new(timer, old, source)
        {
            self.postpone(&list, front, timer, old, deadline)?;
            return self.count_move(list, sink);
        }

        let tick =
            if old.has(State::PERIODIC) { Some(self.next_tick(timer, deadline)?) } else { None };
        let taken = old.without(State::LATE | if tick.is_some() { 0 } else { State::FILED });
        let due = Due { timer, old, deadline, taken };
        list.begin_removing(front.timer, front.entry);
        if !sink.commit(due) {
            return self.count_move(list, sink);
        }
        let mut next = list.skiplist.pop(front)?;
        if let Some((missed, key)) = tick {
            list.skiplist.insert(key, front.timer)?;
            self.count_missed(list.id, missed);
            next = next.min(key);
        }
        list.list.beacon.set_earliest(next);
        drop(list);
        self.hand_over(source, due, sink).map(|()| next)
    }

    /// Locks a list, unless its slot has been freed.
    #[inline(always)]
    fn lock(&self, source: &Source<'e>, sink: &mut impl Sink<'a>) -> Result<ListGuard<'e>> {
        let guard = match self.engine.try_lock(&source.list.lock) {
            Some(guard) => guard,
            None => self.wait_for(source, sink)?,
        };
        let list = ListGuard::new(self.engine.segment(), source.id, source.list, guard);
        if list.is_wanted() {
            list.list.lock.wanted.set(0);
        }
        self.engine.check_slot(self.slot).map(|()| list)
    }

    #[cold]
    #[inline(never)]
    fn wait_for(&self, source: &Source<'e>, sink: &mut impl Sink<'a>) -> Result<Guard<'e>> {
        let (engine, id) = (self.engine, source.id);
        sink.flush();
        // A service core has other lists to see to, and leaves a rebuild to the primary's reclaimer.
        engine.lock(&source.list.lock, self.patience, || match self.is_served() {
            true => engine.repair_list_quickly(id),
            false => engine.repair_list(id),
        })
    }

    /// Ends a step that moved an entry, or lost a race for its timer.
    #[inline(always)]
    fn count_move(&mut self, list: ListGuard, sink: &mut impl Sink<'a>) -> Result<u64> {
        self.moves_left -= 1;
        let key = list.publish_earliest();
        drop(list);
        if self.moves_left.is_multiple_of(MOVES_PER_FLUSH) {
            sink.flush();
        }
        key
    }

    #[inline(always)]
    fn hand_over(
        &mut self,
        source: &mut Source,
        due: Due<'a>,
        sink: &mut impl Sink<'a>,
    ) -> Result<()> {
        (self.left, self.latest) = (self.left - 1, due.deadline);
        source.recorder.note(self.now - due.deadline);
        sink.hand_over(due, self.now)
    }

    /// Takes record `index`, which a pass over the loose set found due at `deadline`, if it still
    /// is. It touches no skiplist.
    #[cold]
    pub fn take_loose(
        &mut self,
        source: &mut Source,
        (deadline, index): (u64, u32),
        sink: &mut impl Sink<'a>,
    ) -> Result<()> {
        let (timer, old) = self.engine.timer_at(index)?;
        if !old.is_pending_on(source.id)
            || deadline < self.latest
            || self.is_too_new(timer, old, source)
        {
            return Ok(());
        }
        let missed = if old.has(State::PERIODIC) { self.next_tick(timer, deadline)?.0 } else { 0 };
        let running = old.without(State::LATE).with_phase(Phase::Running).keeping_entry_of(old);
        let due = Due { timer, old, deadline, taken: running.with_phase(Phase::Pending) };
        if !self.engine.commit_loose(timer, running, deadline, || sink.commit(due)) {
            return Ok(());
        }
        self.count_missed(source.id, missed);
        self.hand_over(source, due, sink)
    }

    /// Whether a timer was armed in an epoch from this poll's first to the present one.
    #[inline(always)]
    fn is_too_new(&self, timer: Timer, state: State, source: &Source) -> bool {
        let age = |epoch: u32| epoch.wrapping_sub(source.stamp);
        state.has(State::LATE)
            && !self.is_served()
            && age(timer.record.stamp.get()) <= age(source.list.beacon.stamp())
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

impl ListGuard<'_> {
    /// Raises the published earliest key to the front entry's, and returns that.
    #[inline]
    fn publish_earliest(&self) -> Result<u64> {
        let key = self.skiplist.front()?.map_or(NEVER, |front| front.key);
        self.list.beacon.set_earliest(key);
        Ok(key)
    }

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
