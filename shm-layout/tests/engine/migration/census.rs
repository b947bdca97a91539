//! All that users can learn of a segment, as one line of text.
//!
//! `tests/releases/version-2-deaths.rs` writes the same line with that release's code, so the text
//! is frozen.

use std::fmt::Write;

use shmtimer_layout::format::*;
use shmtimer_layout::{AdapterSettings, Limits, Poster, Schedule};

use crate::common::Take;
use crate::world::Process;

const END: u64 = 1 << 63;

/// The slots, every timer, what was queued in its order, and then what else is delivered.
pub fn census(process: &Process) -> String {
    let segment = process.segment();
    let slots = Vec::from_iter(segment.tables.slots.iter().filter_map(Slot::id));
    let timers = (0..segment.capacity() as u32).filter_map(|i| segment.describe(i).unwrap());
    let lines = slots.iter().map(|&id| show_slot(process, id)).chain(timers.map(show_timer));
    let text: String = lines.map(|line| line + "; ").collect();

    let (queued, limits) = (receive_all(process), Limits { now: END, count: !0, patient: false });
    for &slot in slots.iter().filter(|slot| slot.kind() == SlotKind::Served) {
        Poster::new(process).poll(slot, !0, limits).unwrap();
    }
    let mut rest = receive_all(process);
    rest.sort();
    format!("{text}queued {}; then {}", queued.join(" "), rest.join(" "))
}

fn show_slot(process: &Process, id: SlotId) -> String {
    let slot = process.segment().slot(id);
    let name = format!("slot {:x} {:?} {}", id.0, slot.name.get(), slot.stopped.get());
    let Some(adapter) = slot.adapter() else { return name };
    let AdapterSettings { tick, ticks, capacity, periodic, counts_unreceived, created } = adapter;
    let load = process.adapter_load(id.list(3));
    format!("{name} {tick} {ticks} {capacity} {periodic} {counts_unreceived} {created} {load}")
}

fn show_timer(Description { id, state, deadline, arg, schedule, key, .. }: Description) -> String {
    let mut text = format!("{:x} {deadline} {arg} {}", id.0, state.callback().0);
    if state.is_armed() {
        write!(text, " on {}.{}", state.list().slot(), state.list().lcore()).unwrap();
    }
    if let Some(Schedule { period, policy }) = schedule {
        write!(text, " every {period} {policy:?}").unwrap();
    }
    if let Some(key) = key {
        write!(text, " \"{}\"", key.as_bytes().escape_ascii()).unwrap();
    }
    text
}

/// The record and attempt of each queued expiry, and a `!` if its delivery freed its timer.
fn receive_all(process: &Process) -> Vec<String> {
    let mut received = Vec::new();
    for callback in [CallbackId(0), CallbackId(1)] {
        while let Some(delivery) = process.take(callback, || END).unwrap() {
            let expiry = *delivery.expiry();
            drop(delivery);
            let fate = if process.cancel(expiry.timer, None).is_ok() { "" } else { "!" };
            received.push(format!("{:x}#{}{fate}", expiry.timer.index(), expiry.attempt));
        }
    }
    received
}
