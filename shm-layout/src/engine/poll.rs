//! The one expiry path: merging lists by deadline, and taking what is due from them.
//!
//! A poll takes a list's lock once for each timer and lets go before the callback, so a timer is
//! cancellable until the moment it is handed over. A timer armed after the poll began is set aside
//! for the next one, which keeps the order and lets the poll end.

use super::delivery::Delivery;
use super::gauge::{Gauge, Meters};
use super::locking::{ListGuard, Patience};
use super::{Engine, Expiry, Timer};
use crate::format::{LATEST, LATEST_NOW, LCORES, List, ListId, NEVER, Phase, Runner, SlotId, State};
use crate::skiplist::{Front, Skiplist};
use crate::sync::Bits;
use crate::{Damage, Fault, Host, Result};

/// A poll limited to n timers also stops after filing n and this many postponed ones again.
const SPARE_MOVES: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Timers due after this stay.
    pub now: u64,
    /// The most timers to take.
    pub count: usize,
    /// Whether to wait for a list that is locked, rather than pass it by.
    pub patient: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Polled {
    pub fired: usize,
    /// The lcores whose lists were damaged, or locked by a process that was not running.
    pub passed: u128,
    pub damage: Option<Damage>,
}

/// A due timer that a poll has taken from its list.
#[derive(Clone, Copy)]
pub(super) struct Taken<'a> {
    pub timer: Timer<'a>,
    pub state: State,
    pub deadline: u64,
}

enum Step<'a> {
    Took(Taken<'a>),
    /// The front entry was filed elsewhere.
    Moved,
    /// The front entry has this key, which is too late.
    Later(u64),
}

/// The list being drained.
#[derive(Clone, Copy)]
struct Turn<'a> {
    id: ListId,
    list: &'a List,
    /// Its stamp when the poll began.
    stamp: u32,
    /// The key after which another list's turn comes.
    until: u64,
}

pub(super) struct Poll<'e, 'a, H: Host> {
    engine: &'e Engine<'a, H>,
    slot: SlotId,
    now: u64,
    patience: Patience,
    runner: Runner,
    /// The phase in which timers are taken.
    phase: Phase,
    /// The lcores whose lists may still have something due, and their earliest keys.
    due: u128,
    keys: [u64; LCORES],
    /// Each list's epoch when this poll began.
    epochs: [u32; LCORES],
    turn: Option<Turn<'a>>,
    /// The deadline of the timer taken last.
    latest: u64,
    aside: Vec<Timer<'a>>,
    left: usize,
    /// How many more entries it may file again, so that a limited poll does limited work.
    moves_left: usize,
    /// As it will be if nothing is left.
    polled: Polled,
}

impl<'a, H: Host> Engine<'a, H> {
    /// No timer on these lists is due before this. It takes no lock and writes nothing.
    #[inline(always)]
    pub fn earliest(&self, slot: SlotId, lcores: u128) -> u64 {
        let earliest = |lcore| self.segment.list(slot.list(lcore)).beacon.earliest();
        Bits(lcores & self.segment.slot(slot).active()).map(earliest).fold(NEVER, u64::min)
    }

    /// Called at each delivery of a poll, it shows `hint` the arguments of the timers that come a
    /// few deliveries later, for prefetching. It takes no lock, so they may be anything.
    #[inline(always)]
    pub fn foresee(&self, slot: SlotId, lcore: usize, mut hint: impl FnMut(u64)) {
        let upcoming = Skiplist::new(&self.segment, slot.list(lcore)).upcoming();
        let records = upcoming.filter_map(|index| self.segment.records.get(index as usize));
        records.for_each(|record| hint(record.arg.get()));
    }

    /// Calls `deliver`, under no lock, for what is due on the given lists, in order.
    pub fn poll(
        &self,
        slot: SlotId,
        lcores: u128,
        limits: Limits,
        mut deliver: impl FnMut(&Expiry),
    ) -> Result<Polled> {
        let mut poll = Poll::new(self, slot, limits, Phase::Running);
        poll.begin(lcores)?;
        let mut gauge = Gauge::new(self.segment(), Meters::Both);
        while let Some(taken) = poll.next()? {
            gauge.note(taken.state, poll.now - taken.deadline);
            Delivery::new(self, taken, poll.now)?.run(&mut deliver);
        }
        Ok(poll.polled())
    }
}

impl<'e, 'a, H: Host> Poll<'e, 'a, H> {
    #[inline(always)]
    pub(super) fn new(
        engine: &'e Engine<'a, H>,
        slot: SlotId,
        limits: Limits,
        phase: Phase,
    ) -> Self {
        Self {
            engine,
            slot,
            now: limits.now.min(LATEST_NOW),
            patience: if limits.patient { Patience::Full } else { Patience::Poller },
            runner: engine.runner(),
            phase,
            due: 0,
            keys: [0; LCORES],
            epochs: [0; LCORES],
            turn: None,
            latest: 0,
            aside: Vec::new(),
            left: limits.count,
            moves_left: limits.count.saturating_add(SPARE_MOVES),
            polled: Polled { fired: limits.count, ..Polled::default() },
        }
    }

    pub(super) fn begin(&mut self, lcores: u128) -> Result<()> {
        let segment = self.engine.segment();
        self.engine.check_slot(self.slot)?;
        for lcore in Bits(lcores & segment.slot(self.slot).active()) {
            let beacon = &segment.list(self.slot.list(lcore)).beacon;
            self.keys[lcore] = beacon.earliest();
            if self.keys[lcore] <= self.now {
                self.due |= 1 << lcore;
                beacon.epoch.fetch_add(1);
                self.epochs[lcore] = beacon.stamp();
            }
        }
        Ok(())
    }

    pub(super) fn polled(&self) -> Polled {
        Polled { fired: self.polled.fired - self.left, ..self.polled }
    }

    /// Takes the earliest due timer. No lock is held on return.
    #[inline(always)]
    pub(super) fn next(&mut self) -> Result<Option<Taken<'a>>> {
        if let Some(taken) = self.take_plainly() {
            return Ok(Some(taken));
        }
        Ok(self.take_any()?.map(|(timer, state)| Taken { timer, state, deadline: self.latest }))
    }

    /// The common case, in a straight line: the lock is free, and at the front is a one-shot that
    /// was armed before this poll and has not been postponed.
    #[inline(always)]
    fn take_plainly(&mut self) -> Option<Taken<'a>> {
        let turn = self.turn.as_ref().filter(|_| self.left > 0)?;
        let _held = self.engine.try_lock(&turn.list.lock)?;
        let taken = Skiplist::of(self.engine.segment(), turn.list).pop_plainly(|key, index| {
            let (timer, state) = self.engine.timer_at(index).ok()?;
            let older = (timer.record.stamp.get().wrapping_sub(turn.stamp) as i32) < 0;
            let plain = state.is_one_shot_on(turn.id) && timer.record.deadline.get() == key;
            (plain && older && self.latest <= key && key <= turn.until)
                .then(|| self.commit(timer, state, key))
        })?;
        (self.latest, self.left) = (taken.deadline, self.left - 1);
        Some(taken)
    }

    /// Commits the taking of a timer, whose list is locked. A death after it leaves the timer in
    /// our name, and the reclaimer puts it back.
    #[inline(always)]
    fn commit(&self, timer: Timer<'a>, state: State, deadline: u64) -> Taken<'a> {
        let state = state.with_phase(self.phase);
        timer.record.stamp.set(self.runner.0);
        timer.record.commit(state);
        Taken { timer, state, deadline }
    }

    #[inline(never)]
    fn take_any(&mut self) -> Result<Option<(Timer<'a>, State)>> {
        while self.left > 0 {
            let Some(turn) = self.turn.or_else(|| self.next_turn()) else { break };
            let lcore = turn.id.lcore();
            let key = match self.step(turn) {
                Ok(Step::Took(taken)) => {
                    self.left -= 1;
                    return Ok(Some((taken.timer, taken.state)));
                }
                Ok(Step::Moved) if self.moves_left == 0 => break,
                Ok(Step::Moved) => {
                    self.moves_left -= 1;
                    continue;
                }
                Ok(Step::Later(key)) => key,
                Err(Fault::Locked(_)) if self.patience == Patience::Poller => {
                    self.polled.passed |= 1 << lcore;
                    NEVER
                }
                Err(Fault::Damaged(damage)) => {
                    self.polled.passed |= 1 << lcore;
                    self.polled.damage = Some(damage);
                    NEVER
                }
                Err(fault) => return Err(fault),
            };
            (self.keys[lcore], self.turn) = (key, None);
            self.due &= !(u128::from(key > self.now) << lcore);
        }
        Ok(None)
    }

    #[inline(always)]
    fn next_turn(&mut self) -> Option<Turn<'a>> {
        let first = Bits(self.due).min_by_key(|&lcore| self.keys[lcore])?;
        let others = Bits(self.due & !(1 << first)).map(|lcore| self.keys[lcore]);
        let until = others.fold(self.now, u64::min);
        let id = self.slot.list(first);
        let list = self.engine.segment().list(id);
        self.turn = Some(Turn { id, list, stamp: self.epochs[first], until });
        self.turn
    }

    #[inline(always)]
    fn step(&mut self, turn: Turn) -> Result<Step<'a>> {
        let list = self.engine.lock_list(turn.id, self.patience)?;
        self.engine.check_slot(self.slot)?;
        let front = match list.skiplist.front()? {
            Some(front) if front.key <= turn.until => front,
            front => {
                let key = front.map_or(NEVER, |front| front.key);
                list.list.beacon.set_earliest(key);
                return Ok(Step::Later(key));
            }
        };
        let (timer, state) = self.engine.timer_at(front.timer)?;
        let deadline = timer.record.deadline.get();
        // Armed in an epoch from this poll's first to the present one?
        let age = |epoch: u32| epoch.wrapping_sub(turn.stamp);
        let stamp = timer.record.stamp.get();
        let too_new = stamp & 1 == 1 && age(stamp) <= age(list.list.beacon.stamp());
        if !state.is_pending_on(list.id)
            || too_new
            || !(self.latest..=front.key).contains(&deadline)
        {
            return self.postpone(&list, front, timer, state).map(|()| Step::Moved);
        }

        let periodic = state.has(State::PERIODIC);
        let next_key = if periodic { Some(self.next_key(&list, timer, deadline)?) } else { None };
        let taken = self.commit(timer, state, deadline);
        list.skiplist.pop(front)?;
        if let Some(key) = next_key {
            list.file_at(key, timer)?;
        }
        self.latest = deadline;
        Ok(Step::Took(taken))
    }

    /// Where a periodic timer waits during its delivery.
    #[inline(always)]
    fn next_key(&self, list: &ListGuard, timer: Timer, deadline: u64) -> Result<u64> {
        let schedule = self.engine.detail(timer).schedule()?;
        let (missed, next) = schedule.advance(deadline, self.now);
        list.list.intent.missed.add(missed);
        // A subscriber does its own catching up, so the service core need not look back.
        let posted = self.phase == Phase::Posting;
        Ok(if posted { schedule.tick_after(deadline, self.now) } else { next })
    }

    /// Files a front entry that cannot be taken now under a later key.
    #[inline(always)]
    fn postpone(
        &mut self,
        list: &ListGuard,
        front: Front,
        timer: Timer<'a>,
        state: State,
    ) -> Result<()> {
        if !state.is_indexed() || state.list() != list.id {
            return Err(Damage::Block.into());
        }
        let deadline = timer.record.deadline.get();
        let key = if !state.is(Phase::Pending) {
            // Its last tick is still on its way; this one will count as missed.
            self.engine.detail(timer).schedule()?.tick_after(deadline, self.now)
        } else if deadline > front.key {
            deadline.min(LATEST)
        } else {
            self.aside.push(timer);
            self.now + 1
        };
        list.skiplist.pop(front)?;
        list.skiplist.insert(key, timer.index())
    }

    /// Files a timer that was set aside under its deadline again. If this fails or the process
    /// dies first, the timer is due a nanosecond after this poll anyway.
    fn restore(&self, timer: Timer) -> Result<()> {
        let custody = self.engine.seize(timer, self.patience)?;
        match &custody.list {
            Some(list) if custody.state.is(Phase::Pending) => list.refile(timer),
            _ => Ok(()),
        }
    }
}

impl ListGuard<'_> {
    /// Moves an indexed timer's entry to its deadline.
    pub(super) fn refile(&self, timer: Timer) -> Result<()> {
        self.skiplist.remove(timer.record.entry.get())?;
        self.file(timer)
    }

    /// Gives a timer an entry at its deadline.
    pub(super) fn file(&self, timer: Timer) -> Result<()> {
        self.file_at(timer.record.deadline.get().min(LATEST), timer)
    }

    #[inline(always)]
    fn file_at(&self, key: u64, timer: Timer) -> Result<()> {
        if key < self.list.beacon.earliest() {
            self.list.beacon.set_earliest(key);
        }
        self.skiplist.insert(key, timer.index())
    }
}

impl<H: Host> Drop for Poll<'_, '_, H> {
    fn drop(&mut self) {
        for &timer in &self.aside {
            if let Err(Fault::Locked(_)) = self.restore(timer) {
                break;
            }
        }
    }
}
