//! One process's operations on a segment.
//!
//! A timer's way runs through `pool.rs`, `arm.rs`, `poll.rs` and `take.rs`, in a served slot
//! `post.rs` and `queue/`, and `delivery.rs`; `cancel.rs` and `free.rs` end it early. `locking.rs`
//! and `reclaim.rs` deal with the dead.
//!
//! No thread sleeps waiting for a lock while it holds a list's or a queue's. It tries the second
//! lock, and on failure does without or lets go of the first, so a paused process delays only what
//! it has locked.

mod arm;
mod cancel;
mod check;
mod delivery;
mod event;
mod free;
mod histogram;
mod locking;
mod mend;
mod migrate;
mod poll;
mod pool;
mod post;
mod processes;
mod queue;
mod reclaim;
mod registry;
mod settle;
mod sleep;
mod take;

pub use arm::Arming;
pub use cancel::Found;
pub use check::{Finding, Place};
pub use delivery::{Delivery, Expiry};
pub use event::{Burst, EventCell, EventPhase, EventRefusal};
pub use migrate::migrate;
pub use poll::{Limits, Polled};
pub use post::Poster;
pub use registry::AdapterSettings;

use crate::format::{Detail, Holder, Record, Runner, Segment, State, TimerId};
use crate::{Damage, Fault, Host, Result};

pub struct Engine<'a, H> {
    segment: Segment<'a>,
    host: H,
    me: Holder,
}

impl<'a, H: Host> Engine<'a, H> {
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

    #[inline(always)]
    fn runner(&self) -> Runner {
        Runner::new(self.me, self.host.thread())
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
        Ok((Timer { record, name: u64::from(state.generation()) << 32 | u64::from(index) }, state))
    }

    #[inline(always)]
    fn detail(&self, timer: Timer) -> &'a Detail {
        self.segment.details.get(timer.index() as usize).expect("its record is mapped")
    }
}

#[derive(Clone, Copy)]
struct Timer<'a> {
    record: &'a Record,
    /// Generation and index in one word, so that a `Timer` is passed in two registers.
    name: u64,
}

impl Timer<'_> {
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

    #[inline(always)]
    fn runner(self) -> Option<Runner> {
        Runner::from_stamp(self.record.stamp.load())
    }
}
