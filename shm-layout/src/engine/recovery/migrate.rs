//! Building a segment from the truth of an older one.
//!
//! Nobody can see the new segment until it is complete, and the old one is only read. So no write
//! here is a commit point.

use crate::engine::Engine;
use crate::engine::locking::Patience;
use crate::format::*;
use crate::sync::U32;
use crate::version1::{Armed, Counts, Timer, Version1};
use crate::{Host, Result};

/// Lays out `segment`, which is zeroes of at least the old capacity, as a copy of `old`, all but its
/// ready mark. Returns how many records were too damaged to carry over.
pub fn migrate(old: Version1, mut segment: Segment) -> Result<usize> {
    segment.lay_out(old.boot_id(), old.salt(), old.plain_kind());
    let engine = Engine::new(segment, Alone);
    engine.copy_tables(old);

    let (mut garbled, mut queued) = (0, Vec::new());
    for (index, record) in (0..old.capacity()).zip(segment.records) {
        let timer = old.timer(index);
        garbled += usize::from(matches!(timer, Timer::Garbled(_)));
        match timer {
            Timer::Free(generation) | Timer::Garbled(generation) => {
                record.commit(State::idle(generation).bare(Phase::Free).without(State::KEYED));
                continue;
            }
            Timer::Idle { generation, deadline, arg } => {
                record.deadline().set(deadline);
                record.arg.set(arg);
                record.commit(State::idle(generation));
            }
            Timer::Armed(armed) => {
                engine.copy_armed(index, &armed)?;
                queued.extend(armed.queued.then_some((armed.deadline, armed.callback, index)));
            }
        }
        segment.free_records.mark(index as usize);
    }

    // What the old links have lost goes behind the rest, by deadline.
    queued.sort_unstable();
    let linked = engine.callbacks().flat_map(|id| old.queue(id).map(move |index| (id, index)));
    for (callback, index) in linked.chain(queued.into_iter().map(|(_, id, index)| (id, index))) {
        let record = &segment.records[index as usize];
        if record.state().is_queued_for(callback)
            && QueuePlace::from_stamp(record.stamp.get()).is_none()
        {
            engine.enter_queued(&mut engine.lock_tail(callback, Patience::None)?, index)?;
        }
    }
    Ok(garbled)
}

impl Engine<'_, Alone> {
    fn copy_tables(&self, old: Version1) {
        let tables = self.segment.tables;
        tables.header.recoveries.set(old.recoveries() as u32);
        for (index, (old, slot)) in old.slots().zip(tables.slots.iter()).enumerate() {
            slot.name.set(&old.name);
            slot.set_adapter(old.adapter);
            slot.stopped.set(old.stopped.into());
            slot.retries.set(old.retries);
            let id = SlotId::new(index, SlotId(old.id).kind(), SlotId(old.id).generation());
            match old.allocated || index == 0 {
                true => slot.tenancy.set(id.0, Status::Open),
                false => slot.tenancy.set(old.id, Status::Vacant),
            }
        }
        for (id, (name, counts)) in old.callbacks().enumerate() {
            let callback = &tables.callbacks[id];
            callback.name.set(&name);
            callback.missed.set(counts.missed);
            copy_histogram(&counts, &callback.lateness);
            self.segment.start_queue(CallbackId(id as u16));
            tables.header.callbacks.set(id as u32 + 1);
            for (armed, cancelled) in (0..LCORES).map(|lcore| old.tally(lcore, id)) {
                callback.armed.add(armed);
                callback.cancelled.add(cancelled);
            }
        }
        for id in ListId::all() {
            let (counts, list) = (old.list_counts(id), self.segment.list(id));
            if counts != Counts::default() {
                tables.slots[id.slot()].activate(id.lcore());
                list.intent.armed.set(counts.armed);
                list.intent.cancelled.set(counts.cancelled);
                list.missed.set(counts.missed);
                copy_histogram(&counts, &list.lateness);
            }
        }
    }

    fn copy_armed(&self, index: u32, armed: &Armed) -> Result<()> {
        let (timer, _) = self.timer_at(index)?;
        let flags = [
            (armed.schedule.is_some(), State::PERIODIC),
            (armed.free_on_delivery, State::FREE_ON_DELIVERY),
            (armed.redelivered, State::REDELIVERED),
        ];
        let pending = State::idle(armed.generation).pending(armed.list, armed.callback);
        let state =
            flags.into_iter().filter(|flag| flag.0).fold(pending, |state, flag| state.with(flag.1));
        let state = if armed.queued { state.with_phase(Phase::Queued) } else { state };
        let list = self.lock_list(armed.list, Patience::None)?;
        timer.record.deadline().set(armed.deadline);
        timer.record.arg.set(armed.arg);
        timer.record.commit(state.with(if state.needs_entry() { State::FILED } else { 0 }));
        self.detail(timer).callback.set(armed.callback.0);
        if let Some(schedule) = armed.schedule {
            self.detail(timer).set_schedule(schedule);
        }
        if !list.skiplist.is_started() {
            self.segment.tables.slots[list.id.slot()].activate(list.id.lcore());
            list.skiplist.start(list.id)?;
        }
        if state.needs_entry() { list.file_at(armed.deadline.min(LATEST), timer) } else { Ok(()) }
    }
}

fn copy_histogram(counts: &Counts, lateness: &Lateness) {
    lateness.buckets.iter().zip(counts.buckets).for_each(|(bucket, count)| bucket.set(count));
    lateness.sum.set(counts.sum);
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
