//! Writing described timers into a new segment: their records, and their places in the indexes.
//!
//! `contents/build.rs` does the rest. Nobody else can see the segment yet, so no write here is a
//! commit point.

use crate::contents::{Arming, Timer as Described};
use crate::engine::peer::{Patience, Peer};
use crate::engine::records::Timer;
use crate::engine::timer::Engine;
use crate::format::*;
use crate::sync::U32;
use crate::{Damage, Host, Result};

/// Writes each record of a segment at most once.
pub(crate) struct RecordWriter<'a>(Engine<'a, Alone>);

impl<'a> RecordWriter<'a> {
    pub fn new(segment: Segment<'a>) -> Self {
        Self(Engine::new(Peer { segment, host: Alone, me: Holder::NOBODY }))
    }

    /// Leaves a record free, so that its next timer is `next`.
    pub fn write_vacant(&self, next: TimerId) -> Result<()> {
        self.name(next).map(drop)
    }

    fn name(&self, id: TimerId) -> Result<Timer<'a>> {
        let handle = self.0.records().find(id)?;
        handle.timer().record.generation.set(handle.generation());
        Ok(handle.timer())
    }

    /// Whether a timer with the same key has been written already.
    pub fn has_key_of(&self, described: &Described) -> Result<bool> {
        let Some(key) = &described.key else { return Ok(false) };
        Ok(self.0.keys().find(CallbackId(described.callback), key)?.is_some())
    }

    /// Writes a detached timer. If it is queued, it goes to the back of its queue.
    pub fn write_timer(&self, described: &Described) -> Result<()> {
        let (engine, timer) = (&self.0, self.name(TimerId(described.id))?);
        let (callback, deadline) = (CallbackId(described.callback), described.deadline);
        let mut target = Target { list: ListId::new(0), callback, deadline, kind: Flags::empty() };
        engine.segment.free_records.mark(timer.index as usize);
        timer.record.arg.set(described.arg);
        if let Some(key) = &described.key {
            let key = engine.segment.hash_key(callback, key)?;
            engine.segment.write_key(timer.index, &key)?;
            engine.segment.index_key(timer.index, &key)?;
            target.kind |= Flags::KEYED;
        }
        match described.arming {
            Some(arming) => self.arm(timer, target, arming),
            None => self.restore(timer, Phase::Idle, target),
        }
    }

    fn restore(&self, timer: Timer<'a>, phase: Phase, target: Target) -> Result<()> {
        let restore = |state: State| state.is(Phase::Free).then(|| state.restore(phase, target));
        self.0.records().update(timer, restore).map(drop).ok_or(Damage::Record.into())
    }

    fn arm(&self, timer: Timer<'a>, mut target: Target, arming: Arming) -> Result<()> {
        let (engine, detail) = (&self.0, self.0.records().detail(timer));
        let id = ListId::new(arming.slot * LCORES + arming.lcore);
        target.list = id;
        target.kind.set(Flags::PERIODIC, arming.schedule.is_some());
        target.kind.set(Flags::FREE_ON_DELIVERY, arming.free_on_delivery);
        target.kind.set(Flags::REDELIVERED, arming.attempts > 0);
        self.restore(timer, if arming.queued { Phase::Queued } else { Phase::Pending }, target)?;
        detail.attempts.set(arming.attempts);
        arming.schedule.inspect(|&schedule| detail.set_schedule(schedule));

        // Even a timer that needs no entry now may be given back to its list.
        let list = engine.lists().lock(id, Patience::None)?;
        if !list.skiplist.is_started() {
            engine.segment.tables.slots[id.slot()].activate(id.lcore());
            list.skiplist.start(id)?;
        }
        if timer.state().needs_entry() {
            list.file_at(target.deadline.min(LATEST), timer)?;
        }
        if arming.queued {
            let mut tail = engine.queues().lock_tail(target.callback, Patience::None)?;
            engine.queues().enter_queued(&mut tail, timer.index)?;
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
