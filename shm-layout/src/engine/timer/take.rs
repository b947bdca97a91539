//! Taking due timers from the front of a list, or from the loose set.
//!
//! A timer armed after the poll began is set aside for the next one, which keeps the order and lets
//! the poll end.

use super::Engine;
use crate::engine::histogram::Recorder;
use crate::engine::lists::ListGuard;
use crate::engine::peer::{Guard, Patience};
use crate::engine::records::Timer;
use crate::format::*;
use crate::skiplist::{FirstBlock, Front, Skiplist};
use crate::sync::prefetch;
use crate::{Damage, Fault, Host, Result};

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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Polled {
    pub fired: usize,
    /// The lcores whose lists were damaged, and how the last of them was.
    pub damaged: u128,
    pub damage: Option<Damage>,
}

/// A front entry whose time has come, and what was read of its timer, which cannot be taken.
#[derive(Clone, Copy)]
struct Unready<'e, 'a> {
    front: Front<'e>,
    timer: Timer<'a>,
    state: State,
    deadline: u64,
}

/// Where a poll's timers go: to a callback, or to queues.
pub(super) trait Sink<'a> {
    /// Takes a timer out of `Pending`, and returns its new state, unless it is no longer `old`. Its
    /// list may be locked.
    fn commit(&mut self, timer: Timer<'a>, old: State, filing: Filing) -> Option<State>;

    /// Follows each commit that succeeds, with no list locked. The timer is `late` at `now`.
    fn hand_over(&mut self, timer: Timer<'a>, new: State, now: u64, late: u64) -> Result<()>;

    /// Lets go of whatever it holds, before the poll does something slow. No list is locked.
    fn flush(&mut self) {}
}

/// A list that a poll takes from.
pub(super) struct Source<'e> {
    pub id: ListId,
    pub list: &'e List,
    /// A late timer that was armed since the poll began has this epoch, or a later one.
    epoch: u32,
    first: Option<FirstBlock<'e>>,
    recorder: Recorder<'e>,
}

impl<'e> Source<'e> {
    /// Opens an epoch on the list, for a poll at `now`.
    #[inline]
    pub fn open(segment: &'e Segment, id: ListId, kind: SlotKind, now: u64) -> Self {
        let list = segment.list(id);
        // No user code runs in a served poll, so nothing there is too new.
        let epoch = if kind == SlotKind::Served { 0 } else { list.beacon.open_epoch(now) };
        Self { id, list, epoch, first: None, recorder: Recorder::new(&list.lateness) }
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
    tenancy: &'e Tenancy,
    /// The lcores whose lists it passes by, since their holders are not running or they are damaged.
    pub stalled: u128,
    damaged: u128,
    damage: Option<Damage>,
    /// What has ended it early.
    fault: Option<Fault>,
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
            tenancy: &engine.segment.slot(slot).tenancy,
            stalled: 0,
            damaged: 0,
            damage: None,
            fault: None,
        })
    }

    #[inline]
    pub fn has_budget(&self) -> bool {
        self.left != 0 && self.moves_left != 0
    }

    #[inline]
    fn is_served(&self) -> bool {
        self.slot.kind() == SlotKind::Served
    }

    pub fn passed(&self) -> u128 {
        self.stalled | self.damaged
    }

    /// How a poll for `count` timers has gone.
    #[inline]
    pub fn outcome(&self, count: usize) -> Result<Polled> {
        let polled =
            Polled { fired: count - self.left, damaged: self.damaged, damage: self.damage };
        self.fault.map_or(Ok(polled), Err)
    }

    /// Deals with a list's front entry, if it is filed no later than `until`. Returns the list's
    /// earliest time, or `NEVER` if the poll is to pass it by. There must be budget left.
    #[inline(always)]
    pub fn step(&mut self, source: &mut Source<'e>, until: u64, sink: &mut impl Sink<'a>) -> u64 {
        match self.try_step(source, until, sink) {
            Ok(time) => time,
            Err(fault) => self.pass_by(source.id, fault),
        }
    }

    #[inline(always)]
    fn try_step(
        &mut self,
        source: &mut Source<'e>,
        until: u64,
        sink: &mut impl Sink<'a>,
    ) -> Result<u64> {
        let (guard, list) = (self.lock(source, sink)?, source.list);
        let skiplist = Skiplist::of(&self.engine.segment, list);
        let Some(front) = skiplist.front_in(&mut source.first)?.filter(|front| front.time <= until)
        else {
            return Ok(self.step_past(source, guard, None, sink));
        };
        let (timer, old) = self.engine.records().read(front.timer)?;
        let deadline = timer.deadline();
        let is_next = (self.latest..=front.time).contains(&deadline);
        if !(old.is_pending_in_place_on(source.id) && is_next)
            || self.is_too_new(timer, old, source)
        {
            return Ok(self.step_past(
                source,
                guard,
                Some(Unready { front, timer, state: old, deadline }),
                sink,
            ));
        }

        let tick =
            if old.has(Flags::PERIODIC) { Some(self.next_tick(timer, deadline)?) } else { None };
        list.begin_removing(front.timer, front.entry());
        let Some(new) = sink.commit(timer, old, Filing::Locked) else {
            self.moves_left -= 1;
            return Ok(front.time);
        };
        let mut next = skiplist.pop(front)?;
        if let Some((missed, time)) = tick {
            // The next timers are likely to be periodic too.
            let details = self.engine.segment.details;
            skiplist.upcoming(|index| details.get(index as usize).into_iter().for_each(prefetch));
            skiplist.insert(time, front.timer)?;
            self.count_missed(source.id, missed);
            next = next.min(time);
        }
        list.beacon.set_earliest(next);
        drop(guard);
        self.hand_over(source, (timer, new), deadline, sink).map(|()| next)
    }

    /// Locks a list, unless its slot has been freed.
    #[inline(always)]
    fn lock(&self, source: &Source<'e>, sink: &mut impl Sink<'a>) -> Result<Guard<'e>> {
        let lock = &source.list.lock;
        match self.engine.try_lock(lock) {
            Some(guard) if lock.wanted.get() == 0 && self.tenancy.is_open_as(self.slot.0) => {
                Ok(guard)
            }
            guard => self.lock_slowly(source, guard, sink),
        }
    }

    #[cold]
    #[inline(never)]
    fn lock_slowly(
        &self,
        source: &Source<'e>,
        guard: Option<Guard<'e>>,
        sink: &mut impl Sink<'a>,
    ) -> Result<Guard<'e>> {
        let (engine, id, lock) = (self.engine, source.id, &source.list.lock);
        // A service core has other lists to see to, and leaves a rebuild to the primary's reclaimer.
        let repair = || match self.is_served() {
            true => engine.lists().repair_quickly(id),
            false => engine.lists().repair(id),
        };
        let wait = || {
            sink.flush();
            engine.lock(lock, self.patience, repair)
        };
        let guard = guard.map_or_else(wait, Ok)?;
        lock.wanted.set(0);
        engine.check_slot(self.slot).map(|()| guard)
    }

    /// Ends a step that takes nothing.
    #[inline(never)]
    fn step_past(
        &mut self,
        source: &Source<'e>,
        guard: Guard<'e>,
        unready: Option<Unready<'e, 'a>>,
        sink: &mut impl Sink<'a>,
    ) -> u64 {
        let list = ListGuard::new(&self.engine.segment, source.id, source.list, guard);
        let moved = unready.map_or(Ok(()), |unready| self.postpone(&list, unready));
        let time = moved.and_then(|()| list.skiplist.first_time());
        let time = time.inspect(|&time| list.list.beacon.set_earliest(time));
        drop(list);
        if unready.is_some() && self.moves_left.is_multiple_of(MOVES_PER_FLUSH) {
            sink.flush();
        }
        time.unwrap_or_else(|fault| self.pass_by(source.id, fault))
    }

    /// Notes why a list drops out of the poll, and returns the time that it has from then on.
    #[cold]
    #[inline(never)]
    fn pass_by(&mut self, list: ListId, fault: Fault) -> u64 {
        match fault {
            Fault::Locked(_) => self.stalled |= 1 << list.lcore(),
            Fault::Damaged(damage) => {
                (self.damaged, self.damage) = (self.damaged | 1 << list.lcore(), Some(damage));
            }
            _ => (self.fault, self.moves_left, self.stalled) = (Some(fault), 0, 0),
        }
        NEVER
    }

    #[inline(always)]
    fn hand_over(
        &mut self,
        source: &mut Source,
        (timer, new): (Timer<'a>, State),
        deadline: u64,
        sink: &mut impl Sink<'a>,
    ) -> Result<()> {
        (self.left, self.latest) = (self.left - 1, deadline);
        source.recorder.note(self.now - deadline);
        sink.hand_over(timer, new, self.now, self.now - deadline)
    }

    /// Takes record `index`, which was found due at `deadline` elsewhere than at the front of its
    /// list, if it still is. It touches no skiplist, so an entry that it leaves makes the timer loose.
    #[cold]
    pub fn take_loose(
        &mut self,
        source: &mut Source,
        (deadline, index): (u64, u32),
        sink: &mut impl Sink<'a>,
    ) -> Result<()> {
        let (timer, old) = self.engine.records().read(index)?;
        if !old.is_pending_on(source.id)
            || deadline != timer.deadline()
            || deadline < self.latest
            || self.is_too_new(timer, old, source)
        {
            return Ok(());
        }
        let missed = if old.has(Flags::PERIODIC) { self.next_tick(timer, deadline)?.0 } else { 0 };
        let Some(new) = sink.commit(timer, old, Filing::Kept) else { return Ok(()) };
        self.count_missed(source.id, missed);
        self.hand_over(source, (timer, new), deadline, sink)
    }

    /// Whether a timer was armed in an epoch from this poll's first to the present one.
    #[inline(always)]
    fn is_too_new(&self, timer: Timer, state: State, source: &Source) -> bool {
        let age = |epoch: u32| epoch.wrapping_sub(source.epoch);
        state.has(Flags::LATE)
            && !self.is_served()
            && age(self.engine.records().detail(timer).note.get())
                <= age(source.list.beacon.epoch())
    }

    /// How many ticks a periodic timer has missed, and where it waits during its delivery.
    #[inline(always)]
    fn next_tick(&self, timer: Timer, deadline: u64) -> Result<(u64, u64)> {
        let schedule = self.engine.records().detail(timer).schedule()?;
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

    /// Files a front entry that cannot be taken now under a later time, or removes it if it is stale.
    #[inline(always)]
    fn postpone(&mut self, list: &ListGuard, unready: Unready<'e, 'a>) -> Result<()> {
        let Unready { front, timer, state, deadline } = unready;
        self.moves_left -= 1;
        if !state.is_in_place() {
            return self.engine.lists().evict(list, timer, front.entry());
        } else if !state.needs_entry() || state.list() != list.id {
            return Err(Damage::Block.into());
        }
        let time = if !state.is(Phase::Pending) {
            // Its last tick is still on its way; this one will count as missed.
            self.engine.records().detail(timer).schedule()?.tick_after(deadline, self.now)
        } else if deadline > front.time {
            deadline.min(LATEST)
        } else {
            self.aside.push(timer);
            self.now + 1
        };
        list.move_front(front, time)
    }

    /// Files a timer that was set aside under its deadline again. If this fails or the process
    /// dies first, the timer is due a nanosecond after this poll anyway.
    #[cold]
    fn restore(&self, timer: Timer) -> Result<()> {
        let state = timer.state();
        if !(state.is(Phase::Pending) && state.is_in_place()) {
            return Ok(());
        }
        let list = self.engine.lists().lock(state.list(), self.patience)?;
        let deadline = timer.deadline();
        if timer.state() != state {
            return Ok(());
        }
        list.skiplist.remove(list.begin_removing(timer))?;
        list.file_at(deadline.min(LATEST), timer)
    }
}

impl<H: Host> Drop for Taker<'_, '_, H> {
    #[inline]
    fn drop(&mut self) {
        let _ = self.aside.iter().try_for_each(|&timer| self.restore(timer));
    }
}
