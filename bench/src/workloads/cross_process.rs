//! Two processes on one list of a million timers, each pinned to a CPU of its own.
//!
//! The secondary re-arms random timers, 60 to 120 s ahead, flat out for two seconds: the row
//! `cross-process-arm`. Meanwhile the primary polls without pause, and notes how late each tick of a
//! 100 µs periodic timer on that list reaches its callback. A tick held up by a stall counts with
//! its full lateness, as does each one behind it.
//!
//! The secondary says `ready`, is told `go`, answers with its figure, and leaves when its input
//! closes.

use std::io;

use anyhow::{Context, Result, ensure};

use super::MILLION;
use super::pair::{self, Pair};
use super::rig::{FAR, touched};
use crate::case::{Case, Outcome};
use crate::clock::{self, MICROSECOND, SECOND};
use crate::interface::{Primary, Timers};

const PERIOD: u64 = 100 * MICROSECOND;
const DURATION: u64 = 2 * SECOND;
const TICKS: usize = (DURATION / PERIOD) as usize;

pub fn cases<P: Primary + 'static>() -> [Case; 1] {
    let secondary = |pair: &Pair| arm_flat_out(P::attach(&pair.prefix, pair.count)?, pair.count);
    [pair::case("cross-process", MILLION, measure::<P>, secondary)]
}

fn measure<P: Primary>(pair: &Pair) -> Result<Outcome> {
    let mut primary = P::create(&pair.prefix, pair.count)?;
    let mut secondary = pair.spawn()?;
    secondary.expect("ready")?;
    let mut lateness = touched(2 * TICKS);
    secondary.tell("go")?;
    let start = clock::now();
    primary.start_periodic(PERIOD);
    while lateness.len() < TICKS {
        for _ in 0..64 {
            primary.poll_periodic(&mut lateness);
        }
        let (ticks, elapsed) = (lateness.len() as u64, clock::now() - start);
        ensure!(ticks <= elapsed / PERIOD + 2, "{ticks} timers fired in only {elapsed} ns");
        ensure!(elapsed < 10 * DURATION, "only {ticks} of {TICKS} ticks fired");
    }
    ensure!(lateness.iter().all(|&late| late >= 0), "a tick fired early");

    let arm = secondary.answer()?.parse()?;
    secondary.finish()?;
    Ok(Outcome::default().and("-arm", arm).and_lateness(lateness))
}

fn arm_flat_out(mut timers: impl Timers, count: usize) -> Result<()> {
    const BATCH: u64 = 256;
    let mut rng = super::seeded();
    let all = 0..count as u32;
    all.clone().for_each(|timer| timers.arm(timer, rng.u64(FAR)));
    let mut orders = io::stdin().lines();
    println!("ready");
    orders.next().context("the primary has gone")??;

    let (start, mut armed) = (clock::now(), 0);
    while clock::now() - start < DURATION {
        (0..BATCH).for_each(|_| timers.arm(rng.u32(all.clone()), rng.u64(FAR)));
        armed += BATCH;
    }
    let ns = (clock::now() - start) as f64 / armed as f64;
    ensure!(all.into_iter().all(|timer| timers.is_pending(timer)), "a timer was lost");
    println!("{ns}");
    // Leaving frees the timers, which must wait until the primary has stopped measuring.
    orders.next();
    Ok(())
}
