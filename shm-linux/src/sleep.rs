//! Sleeping until the next deadline, for service cores and applications' loops alike.

use shmtimer_layout::Outlook;
use shmtimer_layout::format::{self, Bell};

use crate::host::Engine;
use crate::{clock, futex};

/// No sleep is longer, in nanoseconds, in case a process died or was paused owing the sleeper a
/// wake-up.
pub const LONGEST_SLEEP: u64 = 30_000_000;

/// Sleeps until a timer on the `watched` lists may be due, `bell` has rung since it showed
/// `rings`, or the clock reaches `limit`. The last `margin` before a deadline is spun.
///
/// Postponed timers are moved out of the way first, so that it seldom wakes for nothing.
pub fn sleep_until_due(
    engine: &Engine,
    (bell, rings): (&Bell, u32),
    watched: &[(format::SlotId, u128)],
    mut limit: u64,
    margin: u64,
) {
    let (mut horizon, mut unsettled) = (limit, true);
    loop {
        let now = clock::now();
        let Outlook { due: next, retry } = engine.lists().outlook(watched, now);
        limit = limit.min(retry);
        // When to stop sleeping. A limit needs no spinning up to.
        let waking = |until: u64| if until < limit { until.saturating_sub(margin) } else { limit };
        if now >= next.min(limit) || bell.rings.load() != rings {
            return;
        }
        if unsettled {
            unsettled = engine.lists().settle_before_sleep(watched, &mut horizon);
            continue;
        }
        if now >= waking(next) {
            std::hint::spin_loop();
            continue;
        }
        let until = engine.lists().set_alarms(watched, now, limit);
        let mask = watched
            .iter()
            .fold(0, |mask, &(slot, lcores)| mask | shmtimer_layout::bell_mask(slot, lcores));
        futex::wait(&bell.rings, rings, waking(until), if mask == 0 { !0 } else { mask });
        (horizon, unsettled) = (limit, true);
    }
}
