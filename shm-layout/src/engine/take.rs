//! Taking due timers from the front of a list.
//!
//! A timer armed after the poll began is set aside for the next one, which keeps the order and lets
//! the poll end.

use super::locking::{ListGuard, Patience};
use super::{Engine, Limits, Timer};
use crate::format::{LATEST, LATEST_NOW, ListId, NEVER, Phase, SlotId, SlotKind, State};
use crate::skiplist::{Front, Skiplist};
use crate::{Damage, Fault, Host, Result};

/// A poll limited to n timers also stops after filing n and this many postponed ones again.
const SPARE_MOVES: usize = 1024;

/// A due timer that a poll has taken from its list.
#[derive(Clone, Copy)]
pub(super) struct Taken<'a> {
    pub timer: Timer<'a>,
    pub state: State,
    pub deadline: u64,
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

pub(super) enum Step<'a> {
    Took(Taken<'a>),
    /// The front entry was filed elsewhere, or its timer has been freed.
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
    latest: u64,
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
            patience: if limits.patient { Patience::Full } else { Patience::Poller },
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

    /// Locks the list whose turn it is, unless its slot has been freed.
    #[inline(always)]
    pub fn lock(&self, turn: &Turn, patience: Patience) -> Result<ListGuard<'e>> {
        let list = self.engine.lock_list(turn.list, patience)?;
        self.engine.check_slot(self.slot).map(|()| list)
    }

    /// Deals with the front entry, whatever it is. There must be budget left.
    ///
    /// If its timer is due, `commit` changes its state from `Pending`, and returns the new one. That
    /// fails only if the timer has just been freed.
    #[inline(always)]
    pub fn step(
        &mut self,
        list: &ListGuard,
        turn: &Turn,
        commit: impl FnOnce(Timer<'a>, State) -> Option<State>,
    ) -> Result<Step<'a>> {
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
            self.moves_left -= 1;
            return self.postpone(list, front, timer, state).map(|()| Step::Moved);
        }

        let periodic = state.has(State::PERIODIC);
        let next_key = if periodic { Some(self.next_key(list, timer, deadline)?) } else { None };
        let Some(state) = commit(timer, state) else { return Ok(Step::Moved) };
        list.skiplist.pop(front)?;
        if let Some(key) = next_key {
            list.file_at(key, timer)?;
        }
        (self.left, self.latest) = (self.left - 1, deadline);
        Ok(Step::Took(Taken { timer, state, deadline }))
    }

    /// Does in half the instructions what further steps would, for as long as the lock is free and
    /// the front is a one-shot that was armed before the poll and not postponed since. It locks the
    /// list for each timer, and calls `each` under no lock.
    #[inline(always)]
    pub fn fast_path(
        &mut self,
        turn: &Turn,
        commit: impl Fn(Timer<'a>, State) -> Option<State>,
        each: &mut impl FnMut(Taken<'a>) -> Result<()>,
    ) -> Result<()> {
        let Self { engine, mut left, mut latest, .. } = *self;
        let lock = &engine.segment.list(turn.list).lock;
        let Some(drain) = Skiplist::new(&engine.segment, turn.list).drain() else { return Ok(()) };
        while left > 0
            && let Some(guard) = engine.try_lock(lock)
            && let Some(taken) = drain.pop(|key, index| {
                let (timer, state) = engine.timer_at(index).ok()?;
                let older = (timer.record.stamp.get().wrapping_sub(turn.stamp) as i32) < 0;
                let plain = state.is_one_shot_on(turn.list) && timer.record.deadline.get() == key;
                let next = latest <= key && key <= turn.until;
                let state = (plain && older && next).then(|| commit(timer, state))??;
                Some(Taken { timer, state, deadline: key })
            })
        {
            drop(guard);
            (left, latest) = (left - 1, taken.deadline);
            each(taken)?;
        }
        (self.left, self.latest) = (left, latest);
        Ok(())
    }

    /// Where a periodic timer waits during its delivery.
    #[inline(always)]
    fn next_key(&self, list: &ListGuard, timer: Timer, deadline: u64) -> Result<u64> {
        let schedule = self.engine.detail(timer).schedule()?;
        let (missed, next) = schedule.advance(deadline, self.now);
        list.list.intent.missed.add(missed);
        // A subscriber does its own catching up, so the service core need not look back.
        let posted = self.slot.kind() == SlotKind::Served;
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
        if state.has(State::DOOMED) {
            return self.engine.discard(list, timer);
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
        match self.engine.lock_timer(timer, self.patience)? {
            (Some(list), state) if state.is(Phase::Pending) => list.refile(timer),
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

impl<H: Host> Drop for Taker<'_, '_, H> {
    fn drop(&mut self) {
        for &timer in &self.aside {
            if let Err(Fault::Locked(_)) = self.restore(timer) {
                break;
            }
        }
    }
}
