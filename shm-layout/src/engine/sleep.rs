//! Letting a poller sleep, and waking it when somebody arms an earlier deadline.
//!
//! A sleeper reads its bell, sets an alarm on each of its lists, looks at their earliest keys, and
//! sleeps unless the bell has rung. An arm rings when its key is before the list's alarm, and
//! clears the alarm only afterwards: if it dies or pauses in between, the next arm rings too.

use super::Engine;
use crate::Host;
use crate::format::{Bell, SlotId, SlotKind};
use crate::sync::{Bits, fence};

/// The low byte of an alarm counts sleeps, so that no arm clears one newer than it rang for.
const SLEEPS: u64 = 0xff;

impl<'a, H: Host> Engine<'a, H> {
    pub fn bell(&self, slot: SlotId) -> &'a Bell {
        match slot.kind() {
            SlotKind::Served => &self.segment.tables.service_bell,
            _ => &self.segment.slot(slot).bell,
        }
    }

    /// The futex bits for the given lists. Sleepers on one bell seldom share any.
    pub fn bell_mask(slot: SlotId, lcores: u128) -> u32 {
        match slot.kind() {
            SlotKind::Served => 1 << (slot.index() % 32),
            _ => (0..4).fold(0, |mask, quarter| mask | (lcores >> (32 * quarter)) as u32),
        }
    }

    /// The value to sleep on. Read it before anything that the sleep depends on.
    pub fn heed(&self, bell: &Bell) -> u32 {
        if bell.heeded.get() == 0 {
            bell.heeded.set(1);
            // Pairs with the fence in `ring_bell`: it sees the flag, or we see what it rang for.
            fence();
        }
        bell.rings.load()
    }

    /// Returns when the sleeper must wake, `limit` at the latest. From now on any arm on these
    /// lists before that time rings the bell.
    pub fn set_alarms(&self, watched: &[(SlotId, u128)], limit: u64) -> u64 {
        let earliest = |limit| {
            watched.iter().map(|&(slot, lcores)| self.earliest(slot, lcores)).fold(limit, u64::min)
        };
        let until = earliest(limit);
        for &(slot, lcores) in watched {
            for lcore in Bits(lcores & self.segment.slot(slot).active()) {
                let alarm = &self.segment.list(slot.list(lcore)).beacon.alarm;
                // Another sleeper may watch this list and sleep longer.
                let raised = |old: u64| {
                    (old & !SLEEPS).max(until.saturating_add(SLEEPS) & !SLEEPS)
                        | old.wrapping_add(1) & SLEEPS
                };
                while !{
                    let old = alarm.get();
                    alarm.cas(old, raised(old))
                } {}
            }
        }
        // Pairs with the fence in `announce`.
        fence();
        earliest(until)
    }

    /// Wakes whoever sleeps on this list past `key`. Call it with the list unlocked.
    #[inline(always)]
    pub(super) fn wake_before(&self, slot: SlotId, lcore: usize, key: u64) {
        let alarm = self.segment.list(slot.list(lcore)).beacon.alarm.get();
        if key < alarm & !SLEEPS {
            self.sound_alarm(slot, lcore, alarm);
        }
    }

    #[cold]
    #[inline(never)]
    fn sound_alarm(&self, slot: SlotId, lcore: usize, alarm: u64) {
        let list = slot.list(lcore);
        self.ring(slot, Self::bell_mask(slot, 1 << list.lcore()));
        let _ = self.segment.list(list).beacon.alarm.cas(alarm, alarm & SLEEPS);
    }

    pub(super) fn ring(&self, slot: SlotId, mask: u32) {
        self.ring_bell(self.bell(slot), mask);
    }

    pub fn ring_bell(&self, bell: &Bell, mask: u32) {
        bell.rings.fetch_add(1);
        // Pairs with the fence in `heed`.
        fence();
        if bell.heeded.get() != 0 {
            self.host.wake(&bell.rings, mask);
        }
    }
}
