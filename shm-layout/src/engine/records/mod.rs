//! Reading records, and committing changes to them with all that must go with each.

mod holders;
mod pool;

pub(super) use holders::{Holders, rank};

use crate::format::*;
use crate::sync::{U32, fence};
use crate::{Damage, Fault, Result};

#[derive(Clone, Copy)]
pub(super) struct Records<'e, 'a>(&'e Segment<'a>);

/// A record, whichever timer it has.
#[derive(Clone, Copy)]
pub(super) struct Timer<'a> {
    pub record: &'a Record,
    pub index: u32,
}

/// One allocation of a record.
#[derive(Clone, Copy)]
pub(super) struct Handle<'a> {
    record: &'a Record,
    /// Generation and index in one word, so that it is passed in two registers.
    name: u64,
}

impl<'a> Timer<'a> {
    #[inline]
    pub fn state(self) -> State {
        self.record.state()
    }

    #[inline]
    pub fn deadline(self) -> u64 {
        self.record.deadline()
    }

    /// Its present allocation.
    #[inline]
    pub fn handle(self) -> Handle<'a> {
        let generation = u64::from(self.record.generation.load());
        Handle { record: self.record, name: generation << 32 | u64::from(self.index) }
    }
}

impl<'a> Handle<'a> {
    #[inline(always)]
    pub fn timer(self) -> Timer<'a> {
        Timer { record: self.record, index: self.name as u32 }
    }

    #[inline]
    pub fn generation(self) -> u32 {
        (self.name >> 32) as u32
    }

    /// Whether what has been read of the record so far is this allocation's.
    #[inline]
    pub fn is_current(self) -> bool {
        self.record.generation.load() == self.generation()
    }

    #[inline]
    pub fn state(self) -> Result<State> {
        let state = self.record.state();
        if state.is_allocated() && self.is_current() { Ok(state) } else { Err(Fault::StaleTimer) }
    }
}

impl<'e, 'a> Records<'e, 'a> {
    #[inline]
    pub fn new(segment: &'e Segment<'a>) -> Self {
        Self(segment)
    }

    /// The allocation that `id` would name. [`Handle::state`] says whether it still lasts.
    #[inline(always)]
    pub fn find(self, id: TimerId) -> Result<Handle<'a>> {
        let record = self.timer(id.0 as u32)?.record;
        Ok(Handle { record, name: id.0.wrapping_sub(u64::from(self.0.salt) << 32) })
    }

    #[inline]
    pub fn id(self, handle: Handle) -> TimerId {
        self.0.id_in(handle.timer().index, handle.generation())
    }

    /// A record that growth may have added since this process last caught up.
    #[inline(always)]
    fn timer(self, index: u32) -> Result<Timer<'a>> {
        let record = self.0.records.get(index as usize).map_or_else(|| self.added(index), Ok)?;
        Ok(Timer { record, index })
    }

    #[cold]
    fn added(self, index: u32) -> Result<&'a Record> {
        if (index as usize) < self.0.capacity() {
            self.0.catch_up()?;
        }
        self.0.records.get(index as usize).ok_or(Fault::StaleTimer)
    }

    /// A record that an index in the segment names, and its state.
    #[inline(always)]
    pub fn read(self, index: u32) -> Result<(Timer<'a>, State)> {
        let record = self.0.records.get(index as usize).ok_or(Damage::Record)?;
        Ok((Timer { record, index }, record.state()))
    }

    /// Every mapped record, and its state.
    pub fn all(self) -> impl Iterator<Item = (Timer<'a>, State)> + use<'a> {
        (0..).zip(self.0.records).map(|(index, record)| (Timer { record, index }, record.state()))
    }

    #[inline]
    pub fn detail(self, timer: Timer) -> &'a Detail {
        self.0.details.get(timer.index as usize).expect("its record is mapped")
    }

    /// Returns false, having changed nothing, if the state is no longer the one that was read.
    /// Otherwise a record that is now `Freeing` is released.
    ///
    /// A timer that becomes loose is added to the loose set both before and after: before, so that
    /// a death or a pause cannot hide it, and after, in case a pass has taken it out in between.
    #[inline(always)]
    #[must_use]
    pub fn commit(self, timer: Timer<'a>, change: Change) -> bool {
        let (old, new) = (change.before(), change.after());
        let mut wiped = None;
        if change.leaves_running() {
            // Left in place, the runner would take the timer's next delivery for its own.
            let word = self.runner_word(timer, old);
            wiped = Some((word, word.get()));
            word.set(0);
        }
        if new.has(Flags::LOOSE) {
            self.add_loose(timer, new, change.deadline().unwrap_or_else(|| timer.deadline()));
        }
        if !timer.record.commit(change) {
            wiped.inspect(|&(word, runner)| word.set(runner));
            return false;
        }
        if new.has(Flags::LOOSE) {
            self.add_loose(timer, new, timer.deadline());
        }
        if change.leads_to(Phase::Freeing) && !new.continues(old) {
            self.release(timer, new);
        }
        true
    }

    /// Commits what `change` makes of the state, as often as it takes, unless that gives `None`.
    #[inline]
    pub fn update(
        self,
        timer: Timer<'a>,
        change: impl Fn(State) -> Option<Change>,
    ) -> Option<State> {
        loop {
            let change = change(timer.state())?;
            if self.commit(timer, change) {
                return Some(change.after());
            }
        }
    }

    /// Has polls look at a timer that is in `state` by `deadline`, without its skiplist.
    #[cold]
    #[inline(never)]
    pub fn add_loose(self, timer: Timer, state: State, deadline: u64) {
        self.0.add_to_loose_set(timer.index);
        let time = if state.needs_entry() { deadline.min(LATEST) } else { LATEST };
        self.0.list(state.list()).beacon.lower_loose(time);
        // Pairs with the fence in `set_alarms`: the sleeper sees this time, or we see its alarm.
        fence();
    }

    /// Commits a `take` for `thread`, and returns the new state.
    #[inline(always)]
    pub fn start_running(self, timer: Timer<'a>, take: Change, thread: u32) -> Option<State> {
        if !self.commit(timer, take) {
            return None;
        }
        let word = match take.after().has(Flags::FILED | Flags::PERIODIC) {
            true => &self.detail(timer).note,
            false => &timer.record.link,
        };
        word.store(Runner::new(thread).0);
        Some(take.after())
    }

    /// Where a timer that is `running` has its [`Runner`]. Its entry may have been taken away since.
    #[inline(always)]
    pub fn runner_word(self, timer: Timer<'a>, running: State) -> &'a U32 {
        let may_be_in_link = !running.has(Flags::FILED | Flags::PERIODIC);
        match may_be_in_link && Runner::is_in(timer.record.link.load()) {
            true => &timer.record.link,
            false => &self.detail(timer).note,
        }
    }

    /// Returns the attempt that a timer which has just started `running` is at.
    pub fn count_attempt(self, timer: Timer, running: State) -> u16 {
        if !running.has(Flags::REDELIVERED) {
            return 1;
        }
        let attempts = &self.detail(timer).attempts;
        attempts.set(attempts.get().max(1).saturating_add(1));
        attempts.get()
    }

    /// For the agent of a timer that is `running`, before it gives that back. It can be repeated.
    pub fn begin_counting_attempts(self, timer: Timer, running: State) {
        if !running.has(Flags::REDELIVERED) {
            self.detail(timer).attempts.set(1);
        }
    }
}
