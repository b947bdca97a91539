//! One process's operations on a segment.
//!
//! # The one rule
//!
//! **The record decides; an index is a hint.** Anybody may change a timer, by one compare-and-swap
//! of its state and deadline, unless the state names an agent: a timer that is `Claimed`, `Arming`
//! or `Running` is its agent's, and others may only mark it as freed or take away its entry.
//!
//! A lock guards an index and never a timer, so a paused holder keeps nobody from a timer:
//!
//! - A **skiplist** may have a timer's entry too early, if the timer was postponed. If the timer is
//!   `LOOSE`, its entry may be anywhere or missing, and polls find it in the loose set instead. No
//!   timer ever has two entries, and only the holder of the list with the entry touches that.
//! - A **queue** may have stale entries. One is believed only if the record names it.
//! - The **key index** has no lock at all. An entry is believed only if the record has that key.
//!
//! No thread sleeps waiting for a lock while it holds a list's or a queue's. It tries the second
//! lock, and on failure does without or lets go of the first.
//!
//! | Folder | Has |
//! |---|---|
//! | `timer/` | A timer's way, from allocation to delivery |
//! | `queue/` | From a service core to a subscriber |
//! | `tables/` | Processes, slots and callback IDs |
//! | `recovery/` | Pauses, deaths, damage and older formats |

mod histogram;
mod locking;
mod queue;
mod recovery;
mod tables;
mod timer;

pub use queue::Precision;
pub use recovery::check::{Finding, Place};
pub(crate) use recovery::migrate::RecordWriter;
pub use tables::registry::AdapterSettings;
pub use timer::cancel::Found;
pub use timer::commit::Arming;
pub use timer::delivery::{Claim, Delivery, Expiry, Ticket};
pub use timer::event::{Burst, EventCell, EventPhase, EventRefusal};
pub use timer::keyed::Keyed;
pub use timer::post::Poster;
pub use timer::sleep::Outlook;
pub use timer::take::{Limits, Polled};

use std::sync::Mutex;

use self::locking::ListGuard;
use self::timer::merge::Leftovers;
use crate::format::*;
use crate::{Damage, Fault, Host, Result};

pub struct Engine<'a, H> {
    segment: Segment<'a>,
    host: H,
    me: Holder,
    leftovers: Mutex<Vec<Leftovers>>,
}

impl<'a, H: Host> Engine<'a, H> {
    /// One that has not joined the process table.
    fn new(segment: Segment<'a>, host: H) -> Self {
        Self { segment, host, me: Holder::NOBODY, leftovers: Default::default() }
    }

    #[inline(always)]
    pub fn segment(&self) -> &Segment<'a> {
        &self.segment
    }

    #[inline(always)]
    pub fn host(&self) -> &H {
        &self.host
    }

    #[inline(always)]
    pub fn me(&self) -> Holder {
        self.me
    }

    /// The record that `id` would name. [`Timer::state`] says whether it still does.
    #[inline(always)]
    fn timer(&self, id: TimerId) -> Result<Timer<'a>> {
        let index = id.0 as u32 as usize;
        let record = self.segment.records.get(index).map_or_else(|| self.new_record(index), Ok)?;
        Ok(Timer { record, name: id.0.wrapping_sub(u64::from(self.segment.salt) << 32) })
    }

    /// A record beyond those that were mapped.
    #[cold]
    fn new_record(&self, index: usize) -> Result<&'a Record> {
        if index < self.segment.capacity() {
            self.segment.catch_up()?;
        }
        self.segment.records.get(index).ok_or(Fault::StaleTimer)
    }

    /// A record that an index in the segment names, and its state.
    #[inline(always)]
    fn timer_at(&self, index: u32) -> Result<(Timer<'a>, State)> {
        let record = self.segment.records.get(index as usize).ok_or(Damage::Record)?;
        let state = record.state();
        Ok((Timer::new(record, index, state), state))
    }

    #[inline(always)]
    fn detail(&self, timer: Timer) -> &'a Detail {
        self.segment.details.get(timer.index() as usize).expect("its record is mapped")
    }

    /// Counts an arming for its callback ID, under the lock of its list.
    #[inline(always)]
    fn count_armed(&self, list: &ListGuard, callback: CallbackId) {
        list.list.intent.armed.add(1);
        if !self.segment.tables.tally(list.id, callback).is_some_and(|t| t.armed.add_for(list.id)) {
            self.segment.callback(callback).armed.fetch_add(1);
        }
    }

    #[inline(always)]
    fn count_cancelled(&self, list: &ListGuard, callback: CallbackId) {
        list.list.intent.cancelled.add(1);
        if !self
            .segment
            .tables
            .tally(list.id, callback)
            .is_some_and(|t| t.cancelled.add_for(list.id))
        {
            self.segment.callback(callback).cancelled.fetch_add(1);
        }
    }

    /// The callback ID of a timer that is in `state`, which is not `Arming`.
    #[inline(always)]
    fn callback_of(&self, timer: Timer, state: State) -> CallbackId {
        match state.is(Phase::Running) {
            true => timer
                .runner()
                .map_or_else(|| CallbackId(self.detail(timer).callback.get()), Runner::callback),
            false => state.callback(),
        }
    }

    /// Whether the calling thread is delivering `timer`.
    #[inline(always)]
    fn runs_here(&self, timer: Timer, state: State) -> bool {
        state.is(Phase::Running)
            && state.agent() == self.me.entry()
            && timer.runner().is_some_and(|runner| runner.thread() == self.host.thread())
    }

    /// The process that is delivering a timer that is `running`, or that has claimed it.
    fn runner_of(&self, running: State) -> Holder {
        self.segment.tables.processes[running.agent() % PROCESSES].holder().0
    }

    /// Runs `commit`, which takes a timer out of state `old` if it returns true. A runner's stamp is
    /// wiped first, or its thread could take the timer's next delivery for its own.
    #[inline(always)]
    fn leave_phase(&self, timer: Timer, old: State, commit: impl FnOnce() -> bool) -> bool {
        let runner = old.is(Phase::Running).then(|| timer.record.stamp.get());
        runner.inspect(|_| timer.record.stamp.set(0));
        commit() || {
            runner.inspect(|&stamp| timer.record.stamp.set(stamp));
            false
        }
    }
}

#[derive(Clone, Copy)]
struct Timer<'a> {
    record: &'a Record,
    /// Generation and index in one word, so that a `Timer` is passed in two registers.
    name: u64,
}

impl<'a> Timer<'a> {
    #[inline(always)]
    fn new(record: &'a Record, index: u32, state: State) -> Self {
        Self { record, name: u64::from(state.generation()) << 32 | u64::from(index) }
    }

    #[inline(always)]
    fn index(self) -> u32 {
        self.name as u32
    }

    #[inline(always)]
    fn generation(self) -> u32 {
        (self.name >> 32) as u32
    }

    #[inline(always)]
    fn state(self) -> Result<State> {
        let state = self.record.state();
        let current = state.generation() == self.generation() && state.is_allocated();
        if current { Ok(state) } else { Err(Fault::StaleTimer) }
    }

    /// For the agent of a timer that is not `Running`. Any other stamp stays, since a poster that
    /// was stalled may be about to queue the timer under it.
    #[inline(always)]
    fn wipe_runner(self) {
        if self.runner().is_some() {
            self.record.stamp.store(0);
        }
    }

    #[inline(always)]
    fn runner(self) -> Option<Runner> {
        Runner::from_stamp(self.record.stamp.load())
    }
}
