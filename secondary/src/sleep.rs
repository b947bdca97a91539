//! Sleeping until the next deadline, for service cores and applications' loops alike.

use std::time::Duration;

use shmtimer_layout::format::{self, Bell, SlotKind};

use crate::client::Engine;
use crate::sys::{clock, futex};
use crate::time::nanos;
use crate::{Client, Error, Lcores, Result, SlotId};

/// No sleep is longer, in nanoseconds, in case a process died owing the sleeper a wake-up.
pub const LONGEST_SLEEP: u64 = 100_000_000;

/// Sleeps until a timer on the `watched` lists may be due, `bell` has rung since it showed
/// `rings`, or the clock reaches `limit`. The last `margin` before a deadline is spun.
pub fn sleep_until_due(
    engine: &Engine,
    (bell, rings): (&Bell, u32),
    watched: &[(format::SlotId, u128)],
    limit: u64,
    margin: u64,
) {
    let earliest = || watched.iter().map(|&(slot, lcores)| engine.earliest(slot, lcores)).min();
    // When to stop sleeping. A limit needs no spinning up to.
    let waking = |until: u64| if until < limit { until.saturating_sub(margin) } else { limit };
    loop {
        let (now, next) = (clock::now(), earliest().unwrap_or(limit));
        if now >= next.min(limit) || bell.rings.load() != rings {
            return;
        }
        if now >= waking(next) {
            std::hint::spin_loop();
            continue;
        }
        let until = engine.set_alarms(watched, limit);
        let mask =
            watched.iter().fold(0, |mask, &(slot, lcores)| mask | Engine::bell_mask(slot, lcores));
        futex::wait(&bell.rings, rings, waking(until), if mask == 0 { !0 } else { mask });
    }
}

impl Client {
    /// Sleeps until a poll of the given lists of `slot` may have work, or for `timeout`, and
    /// returns whether it may. Any process that arms an earlier deadline there cuts the sleep short.
    ///
    /// It wakes a [margin](crate::AttachOptions::wake_margin) before a deadline and spins the rest.
    /// It can wake for a timer that has since been stopped.
    pub fn sleep(
        &self,
        slot: SlotId,
        lcores: impl Into<Lcores>,
        timeout: Duration,
    ) -> Result<bool> {
        let (engine, lcores) = (self.engine()?, lcores.into().to_bits());
        if slot.0.kind() != SlotKind::Polled {
            return Err(Error::Misuse("only a polled slot on the host's clock can be slept on"));
        }
        let (bell, end) = (engine.bell(slot.0), clock::now().saturating_add(nanos(timeout)));
        loop {
            let rings = engine.heed(bell);
            self.explain(engine.check_slot(slot.0))?;
            let now = clock::now();
            let due = engine.earliest(slot.0, lcores) <= now;
            if due || now >= end {
                return Ok(due);
            }
            let (limit, margin) = (end.min(now + LONGEST_SLEEP), nanos(self.0.wake_margin));
            sleep_until_due(engine, (bell, rings), &[(slot.0, lcores)], limit, margin);
        }
    }
}
