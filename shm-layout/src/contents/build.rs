//! Building a segment from a description. `engine/recovery/migrate.rs` writes the records.
//!
//! Nobody can see the segment until it is complete, so no write here is a commit point: a death
//! leaves a draft, which is thrown away.

use super::{Callback, Counts, Identity, Item, List, Slot, Timer, next_id};
use crate::Result;
use crate::engine::RecordWriter;
use crate::format::{CallbackId, Lateness, Segment, SlotId, Status, TimerId};

/// Lays out `segment` with `items` in it, all but its ready mark. Returns how many timers were too
/// damaged to keep.
///
/// The segment must be zeroes but for its key secret, and have room for every record that is named.
/// No process is attached to it, so timers that have an owner are freed.
pub fn build(
    mut segment: Segment,
    identity: Identity,
    items: impl IntoIterator<Item = Item>,
) -> Result<usize> {
    segment.lay_out(identity.boot_id, identity.salt, identity.plain_kind);
    segment.catch_up()?;
    let (records, mut dropped) = (RecordWriter::new(segment), 0);
    for item in items {
        match item {
            Item::Recoveries(count) => segment.tables.header.recoveries.set(count as u32),
            Item::Slot(slot) => write_slot(&segment, &slot),
            Item::Callback(callback) => write_callback(&segment, &callback),
            Item::List(list) => write_list(&segment, &list),
            Item::Timer(timer) if timer.owner.is_some() => {
                records.write_vacant(TimerId(next_id(timer.id)))?;
            }
            Item::Timer(timer) if fits(&segment, &timer) && !records.has_key_of(&timer)? => {
                records.write_timer(&timer)?;
            }
            Item::Timer(timer) => {
                records.write_vacant(TimerId(next_id(timer.id)))?;
                dropped += 1;
            }
            Item::Vacant { next_id } => records.write_vacant(TimerId(next_id))?,
            Item::Damaged { next_id } => {
                records.write_vacant(TimerId(next_id))?;
                dropped += 1;
            }
        }
    }
    Ok(dropped)
}

/// Whether the segment has the callback ID and the slot that `timer` names.
fn fits(segment: &Segment, timer: &Timer) -> bool {
    let tables = segment.tables;
    u32::from(timer.callback) < tables.header.callbacks.get()
        && timer.arming.is_none_or(|arming| tables.slots[arming.slot].id().is_some())
}

fn write_slot(segment: &Segment, slot: &Slot) {
    let id = SlotId::new(slot.index, slot.kind, slot.generation);
    let entry = segment.slot(id);
    entry.name.set(&slot.name);
    entry.stopped.set(slot.stopped.into());
    entry.set_adapter(slot.adapter);
    for &callback in &slot.destinations {
        entry.add_destination(CallbackId(callback));
    }
    entry.retries.set(slot.retries);
    // Slot 0 cannot be freed, so only damage says that it was.
    let is_open = slot.allocated || slot.index == 0;
    entry.tenancy.set(id.0, if is_open { Status::Open } else { Status::Vacant });
}

fn write_callback(segment: &Segment, Callback { id, name, counts }: &Callback) {
    let entry = segment.callback(CallbackId(*id));
    entry.name.set(name);
    entry.armed.set(counts.armed);
    entry.cancelled.set(counts.cancelled);
    entry.missed.set(counts.missed);
    write_lateness(&entry.lateness, counts);
    segment.start_queue(CallbackId(*id));
    segment.tables.header.callbacks.set(u32::from(*id) + 1);
}

fn write_list(segment: &Segment, List { slot, lcore, counts }: &List) {
    let slot = &segment.tables.slots[*slot];
    // The next tenant of a vacant slot starts from zero.
    let Some(id) = slot.id() else { return };
    slot.activate(*lcore);
    let list = segment.list(id.list(*lcore));
    list.armed_unlocked.set(counts.armed);
    list.cancelled_unlocked.set(counts.cancelled);
    list.missed.set(counts.missed);
    write_lateness(&list.lateness, counts);
}

fn write_lateness(lateness: &Lateness, counts: &Counts) {
    for (bucket, &count) in lateness.buckets.iter().zip(&counts.lateness) {
        bucket.set(count);
    }
    lateness.sum.set(counts.lateness_sum);
}
