//! Writing described timers into a new segment: their records, and their places in the indexes.
//!
//! `contents/build.rs` does the rest. Nobody else can see the segment yet, so no write here is a
//! commit point.

use crate::contents::{Arming, Timer as Described};
use crate::engine::locking::Patience;
use crate::engine::{Engine, Timer};
use crate::format::*;
use crate::sync::U32;
use crate::{Host, Result};

/// Writes each record of a segment at most once.
pub(crate) struct RecordWriter<'a>(Engine<'a, Alone>);

impl<'a> RecordWriter<'a> {
    pub fn new(segment: Segment<'a>) -> Self {
        Self(Engine::new(segment, Alone))
    }

    /// Leaves a record free, so that its next timer is `next`.
    pub fn write_vacant(&self, next: TimerId) -> Result<()> {
        let timer = self.0.timer(next)?;
        let free = State::idle(timer.generation()).bare(Phase::Free);
        timer.record.commit(free.without(State::KEYED));
        Ok(())
    }

    /// Whether a timer with the same key has been written already.
    pub fn has_key_of(&self, described: &Described) -> Result<bool> {
        let Some(key) = &described.key else { return Ok(false) };
        Ok(self.0.find_key(CallbackId(described.callback), key)?.is_some())
    }

    /// Writes a detached timer. If it is queued, it goes to the back of its queue.
    pub fn write_timer(&self, described: &Described) -> Result<()> {
        let (segment, timer) = (&self.0.segment, self.0.timer(TimerId(described.id))?);
        let callback = CallbackId(described.callback);
        let idle = State::idle(timer.generation()).with_callback(callback);
        segment.free_records.mark(timer.index() as usize);
        timer.record.deadline().set(described.deadline);
        timer.record.arg.set(described.arg);
        self.0.detail(timer).callback.set(callback.0);
        timer.record.commit(idle);
        if let Some(key) = &described.key {
            let key = segment.hash_key(callback, key)?;
            segment.write_key(timer.index(), idle, &key)?;
            segment.index_key(timer.index(), &key)?;
        }
        described.arming.map_or(Ok(()), |arming| self.arm(timer, idle, arming))
    }

    fn arm(&self, timer: Timer, idle: State, arming: Arming) -> Result<()> {
        let (engine, detail) = (&self.0, self.0.detail(timer));
        let id = ListId::new(arming.slot * LCORES + arming.lcore);
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        let state = (idle.pending(id, idle.callback()))
            .with_phase(if arming.queued { Phase::Queued } else { Phase::Pending })
            .with(flag(arming.schedule.is_some(), State::PERIODIC))
            .with(flag(arming.free_on_delivery, State::FREE_ON_DELIVERY))
            .with(flag(arming.attempts > 0, State::REDELIVERED));
        timer.record.commit(state.with(flag(state.needs_entry(), State::FILED)));
        detail.attempts.set(arming.attempts);
        if let Some(schedule) = arming.schedule {
            detail.set_schedule(schedule);
        }

        // Even a timer that needs no entry now may be given back to its list.
        let list = engine.lock_list(id, Patience::None)?;
        if !list.skiplist.is_started() {
            engine.segment.tables.slots[id.slot()].activate(id.lcore());
            list.skiplist.start(id)?;
        }
        if state.needs_entry() {
            list.file_at(timer.record.deadline().get().min(LATEST), timer)?;
        }
        if arming.queued {
            let mut tail = engine.lock_tail(idle.callback(), Patience::None)?;
            engine.enter_queued(&mut tail, timer.index())?;
        }
        Ok(())
    }
}

/// The host of an engine that has its segment to itself, and so never waits for or wakes anybody.
struct Alone;

impl Host for Alone {
    type Wait = ();

    fn thread(&self) -> u32 {
        0
    }

    fn take_token(&self, _: usize) -> bool {
        false
    }

    fn return_token(&self, _: usize) {}

    fn token_is_held(&self, _: usize) -> bool {
        false
    }

    fn wait(&self, (): &mut ()) -> bool {
        false
    }

    fn now(&self) -> u64 {
        0
    }

    fn wake(&self, _: &U32, _: u32) {}

    fn wake_subscriber(&self, _: SubscriberId, _: &U32, _: Waiters) {}
}
