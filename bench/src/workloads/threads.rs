//! Threads of one process that enter no lcore, each re-arming its own timers at random, on a CPU each.
//!
//! | Row | Nanoseconds for each arm, of all threads together |
//! |---|---|
//! | `threads-one` | One thread |
//! | `threads-two` | Two, attached with `AttachOptions::threads`, so that each has a list |
//! | `threads-two-unspread` | Two, attached by default, so that they share a list |

use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use shmtimer::{Arm, AttachOptions, Client, SlotId, SlotKind};
use shmtimer_primary::PrimaryOptions;

use super::rig::FAR;
use crate::case::{Case, Outcome};
use crate::clock::{self, SECOND};
use crate::host;
use crate::peers::shmtimer::{own_prefix, start};

/// For each thread.
pub const TIMERS: usize = 10_000;
const DURATION: u64 = SECOND / 2;

pub fn cases() -> [Case; 1] {
    [Case::new("threads", TIMERS, measure)]
}

fn measure(count: usize) -> Result<Outcome> {
    let cpus = host::cpus()?;
    if cpus.len() < 2 {
        return Ok(Outcome::skipped("it needs two CPUs".into()));
    }
    let primary = start(PrimaryOptions::new(), &own_prefix(), 2 * count)?;
    let spread = AttachOptions::new().threads(2);
    let mut outcome = Outcome::default();
    for (row, options, threads) in
        [("-one", &spread, 1), ("-two", &spread, 2), ("-two-unspread", &AttachOptions::new(), 2)]
    {
        let client = options.clone().prefault(true).attach(primary.location())?;
        let (slot, start) =
            (client.find_or_alloc_slot("bench", SlotKind::Polled)?, Barrier::new(threads));
        let rate = thread::scope(|scope| {
            let spawn = |&cpu| {
                let (client, start) = (&client, &start);
                scope.spawn(move || arm_flat_out(client, slot, count, cpu, start))
            };
            let threads: Vec<_> = cpus[..threads].iter().map(spawn).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum::<Result<f64>>()
        })?;
        outcome = outcome.and(row, 1.0 / rate);
    }
    Ok(outcome)
}

/// Returns the arms for each nanosecond.
fn arm_flat_out(
    client: &Client,
    slot: SlotId,
    count: usize,
    cpu: usize,
    start: &Barrier,
) -> Result<f64> {
    const BATCH: usize = 1024;
    host::pin_to(cpu)?;
    let (timers, mut rng) = (client.timer_array(count)?, super::seeded());
    let arm = |timer, delay| {
        client.alt_reset(slot, timers.id(timer), Arm::after(Duration::from_nanos(delay))).unwrap()
    };
    (0..count).for_each(|timer| _ = arm(timer, rng.u64(FAR)));
    start.wait();
    let (begun, mut armed) = (clock::now(), 0);
    while clock::now() - begun < DURATION {
        (0..BATCH).for_each(|_| _ = arm(rng.usize(..count), rng.u64(FAR)));
        armed += BATCH;
    }
    let rate = armed as f64 / (clock::now() - begun) as f64;
    ensure!((0..count).all(|timer| client.pending(timers.id(timer)).unwrap()), "a timer was lost");
    Ok(rate)
}
