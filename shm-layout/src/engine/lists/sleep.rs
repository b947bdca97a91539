//! Letting a poller sleep, and waking it when somebody arms an earlier deadline.
//!
//! A sleeper reads its bell, sets an alarm on each of its lists, looks at their earliest times, and
//! sleeps unless the bell has rung. An arm rings when its time is before the list's alarm, and
//! clears the alarm only afterwards: if it dies or pauses in between, the next arm rings too.

use super::Lists;
use crate::Host;
use crate::format::*;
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

/// The futex bits for the given lists. Sleepers on one bell seldom share any.
pub fn bell_mask(slot: SlotId, lcores: u128) -> u32 {
    match slot.kind() {
        SlotKind::Served => 1 << (slot.index() % 32),
        _ => (0..4).fold(0, |mask, quarter| mask | (lcores >> (32 * quarter)) as u32),
    }
}

impl<'a, H: Host> Lists<'_, 'a, H> {
    pub fn outlook(&self, watched: &[(SlotId, u128)], now: u64) -> Outlook {
        let mut outlook = Outlook { due: NEVER, retry: NEVER };
        let mut note = |time: u64, retry_at: u64| match time.max(now) < retry_at
            && retry_at - now <= LONGEST_RETRY
        {
            true => outlook.retry = outlook.retry.min(retry_at),
            false => outlook.due = outlook.due.min(time),
        };
        for &(slot, lcores) in watched {
            for lcore in Bits(lcores & self.0.segment.slot(slot).active()) {
                let List { lock, beacon, .. } = self.0.segment.list(slot.list(lcore));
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
            SlotKind::Served => &self.0.segment.tables.service_bell,
            _ => &self.0.segment.slot(slot).bell,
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
            for lcore in Bits(lcores & self.0.segment.slot(slot).active()) {
                let alarm = &self.0.segment.list(slot.list(lcore)).beacon.alarm;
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

    /// Wakes whoever sleeps on this list past `time`. Call it with the list unlocked.
    #[inline(always)]
    pub(in crate::engine) fn wake_before(&self, slot: SlotId, lcore: usize, time: u64) {
        let alarm = self.0.segment.list(slot.list(lcore)).beacon.alarm.get();
        if time < alarm & !SLEEPS {
            Self(self.0).sound_alarm(slot, lcore, alarm);
        }
    }

    #[cold]
    #[inline(never)]
    fn sound_alarm(self, slot: SlotId, lcore: usize, alarm: u64) {
        let list = slot.list(lcore);
        self.ring(slot, bell_mask(slot, 1 << list.lcore()));
        let _ = self.0.segment.list(list).beacon.alarm.cas(alarm, alarm & SLEEPS);
    }

    /// Wakes whoever sleeps on a list, whatever its alarm says.
    pub(in crate::engine) fn ring_for(&self, id: ListId) {
        self.0.segment.tables.slots[id.slot()]
            .id()
            .into_iter()
            .for_each(|slot| self.ring(slot, !0));
    }

    pub(in crate::engine) fn ring(&self, slot: SlotId, mask: u32) {
        self.ring_bell(self.bell(slot), mask);
    }

    pub fn ring_bell(&self, bell: &Bell, mask: u32) {
        bell.rings.fetch_add(1);
        // Pairs with the fence in `listen`.
        fence();
        if bell.has_listeners.get() != 0 {
            self.0.host.wake(&bell.rings, mask);
        }
    }
}
