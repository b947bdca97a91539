//! Letting a poller sleep, and waking it when somebody arms an earlier deadline.
//!
//! A sleeper reads its bell, sets an alarm on each of its lists, looks at their earliest keys, and
//! sleeps unless the bell has rung. An arm rings when its key is before the list's alarm, and
//! clears the alarm only afterwards: if it dies or pauses in between, the next arm rings too.

use crate::Host;
use crate::engine::Engine;
use crate::format::{Bell, List, NEVER, SlotId, SlotKind};
use crate::sync::{Bits, fence};

/// The low byte of an alarm counts sleeps, so that no arm clears one newer than it rang for.
const SLEEPS: u64 = 0xff;
/// A time to try again that is further ahead than this, in nanoseconds, can only be damage.
const LONGEST_RETRY: u64 = 1_000_000_000;

/// When a sleeper next has work, by the host's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outlook {
    /// No timer that a poll could take at once is due before this.
    pub due: u64,
    /// When to try again for those that a stalled process stands in the way of. That is no deadline,
    /// and not worth spinning for.
    pub retry: u64,
}

impl<'a, H: Host> Engine<'a, H> {
    pub fn outlook(&self, watched: &[(SlotId, u128)], now: u64) -> Outlook {
        let mut outlook = Outlook { due: NEVER, retry: NEVER };
        let mut note = |key: u64, retry_at: u64| match key.max(now) < retry_at
            && retry_at - now <= LONGEST_RETRY
        {
            true => outlook.retry = outlook.retry.min(retry_at),
            false => outlook.due = outlook.due.min(key),
        };
        for &(slot, lcores) in watched {
            for lcore in Bits(lcores & self.segment.slot(slot).active()) {
                let List { lock, beacon, .. } = self.segment.list(slot.list(lcore));
                note(beacon.earliest_loose(), beacon.retry_loose_at.get());
                // The lock's cache line is the producers', and is read only while a retry is to come.
                let retry_at = Some(beacon.retry_lock_at.get())
                    .filter(|&at| at > now && lock.word().stall().is_some());
                note(beacon.earliest(), retry_at.unwrap_or(0));
            }
        }
        outlook
    }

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
    pub fn listen(&self, bell: &Bell) -> u32 {
        if bell.has_listeners.get() == 0 {
            bell.has_listeners.set(1);
            // Pairs with the fence in `ring_bell`: it sees the flag, or we see what it rang for.
            fence();
        }
        bell.rings.load()
    }

    /// Returns when the sleeper must wake, `limit` at the latest. From now on any arm on these
    /// lists before that time rings the bell.
    pub fn set_alarms(&self, watched: &[(SlotId, u128)], now: u64, limit: u64) -> u64 {
        let earliest = |limit| self.outlook(watched, now).due.min(limit);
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
    pub(in crate::engine) fn wake_before(&self, slot: SlotId, lcore: usize, key: u64) {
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

    pub(in crate::engine) fn ring(&self, slot: SlotId, mask: u32) {
        self.ring_bell(self.bell(slot), mask);
    }

    pub fn ring_bell(&self, bell: &Bell, mask: u32) {
        bell.rings.fetch_add(1);
        // Pairs with the fence in `listen`.
        fence();
        if bell.has_listeners.get() != 0 {
            self.host.wake(&bell.rings, mask);
        }
    }
}
