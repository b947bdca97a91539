//! Taking due timers from the front of a list.
//!
//! A poll takes a list's lock once for each timer and lets go before the callback, so a timer is
//! cancellable until the moment it is handed over. A timer armed after the poll began is set aside
//! for the next one, which keeps the order and lets the poll end.

use super::locking::{ListGuard, Patience};
use super::{Engine, Timer};
use crate::format::{LATEST, ListId, NEVER, Phase, Runner, SlotId, State};
use crate::skiplist::{Front, Skiplist};
use crate::{Damage, Fault, Host, Result};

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
    /// The front entry was filed elsewhere.
    Moved,
    /// The front entry has this key, which is too late.
    Later(u64),
}

/// What a poll carries from one timer to the next.
pub(super) struct Taker<'e, 'a, H: Host> {
    engine: &'e Engine<'a, H>,
    slot: SlotId,
    now: u64,
    patience: Patience,
    claim: Claim,
    /// The deadline of the timer taken last.
    latest: u64,
    aside: Vec<Timer<'a>>,
}

/// In whose name, and into which phase, timers are taken.
#[derive(Clone, Copy)]
struct Claim {
    runner: Runner,
    phase: Phase,
}

impl Claim {
    /// Commit, under the list's lock. A death after it leaves the timer in our name, and the
    /// reclaimer puts it back.
    #[inline(always)]
    fn commit(self, timer: Timer, pending: State, deadline: u64) -> Taken {
        let state = pending.with_phase(self.phase);
        timer.record.stamp.set(self.runner.0);
        timer.record.commit(state);
        Taken { timer, state, deadline }
    }
}

impl<'e, 'a, H: Host> Taker<'e, 'a, H> {
    #[inline(always)]
    pub fn new(
        engine: &'e Engine<'a, H>,
        slot: SlotId,
        now: u64,
        patience: Patience,
        phase: Phase,
    ) -> Self {
        let claim = Claim { runner: engine.runner(), phase };
        Self { engine, slot, now, patience, claim, latest: 0, aside: Vec::new() }
    }

    /// Deals with the front entry, whatever it is. No lock is held on return.
    #[inline(always)]
    pub fn step(&mut self, turn: &Turn) -> Result<Step<'a>> {
        let list = self.engine.lock_list(turn.list, self.patience)?;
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
        let taken = self.claim.commit(timer, state, deadline);
        list.skiplist.pop(front)?;
        if let Some(key) = next_key {
            list.file_at(key, timer)?;
        }
        self.latest = deadline;
        Ok(Step::Took(taken))
    }

    /// Does in half the instructions what up to `left` steps would, for as long as the lock is
    /// free and the front is a one-shot that was armed before the poll and not postponed since.
    /// Returns how many are then left.
    #[inline(always)]
    pub fn hurry(
        &mut self,
        turn: &Turn,
        mut left: usize,
        each: &mut impl FnMut(Taken<'a>) -> Result<()>,
    ) -> Result<usize> {
        let Self { engine, claim, mut latest, .. } = *self;
        let lock = &engine.segment.list(turn.list).lock;
        let Some(drain) = Skiplist::new(&engine.segment, turn.list).drain() else {
            return Ok(left);
        };
        while left > 0
            && let Some(held) = engine.try_lock(lock)
            && let Some(taken) = drain.pop(|key, index| {
                let (timer, state) = engine.timer_at(index).ok()?;
                let older = (timer.record.stamp.get().wrapping_sub(turn.stamp) as i32) < 0;
                let plain = state.is_one_shot_on(turn.list) && timer.record.deadline.get() == key;
                let next = latest <= key && key <= turn.until;
                (plain && older && next).then(|| claim.commit(timer, state, key))
            })
        {
            drop(held);
            (left, latest) = (left - 1, taken.deadline);
            each(taken)?;
        }
        self.latest = latest;
        Ok(left)
    }

    /// Where a periodic timer waits during its delivery.
    #[inline(always)]
    fn next_key(&self, list: &ListGuard, timer: Timer, deadline: u64) -> Result<u64> {
        let schedule = self.engine.detail(timer).schedule()?;
        let (missed, next) = schedule.advance(deadline, self.now);
        list.list.intent.missed.add(missed);
        // A subscriber does its own catching up, so the service core need not look back.
        let posted = self.claim.phase == Phase::Posting;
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

impl<H: Host> Drop for Taker<'_, '_, H> {
    fn drop(&mut self) {
        for &timer in &self.aside {
            if let Err(Fault::Locked(_)) = self.restore(timer) {
                break;
            }
        }
    }
}
