//! What a periodic timer costs each time that it fires, with filing it for its next tick.
//!
//! All have one period, and random phases about 200 ns apart at the start of it. One poll in each
//! period fires them all, and is timed. A poll that fires more or fewer, as after a stall, does not
//! count. The figure is the median of the means of ten groups of polls, for each firing.
//!
//! Every implementation catches up on missed ticks, since DPDK always does. So each timer must fire
//! once in every period, in deadline order, and not early.

use anyhow::{Result, ensure};

use super::polled::{self, EXPIRY_SPACING};
use super::{THOUSAND, WORKERS};
use crate::case::{Case, Outcome, median};
use crate::clock::{self, MICROSECOND, MILLISECOND};
use crate::interface::Lists;
use crate::shape::Shape;

/// Timers, and the lists that they are on.
pub const SIZES: [(usize, usize); 4] = [(1, 1), (10, 1), (THOUSAND, 1), (100_000, WORKERS)];

const DURATION: u64 = 200 * MILLISECOND;
const LEAST_POLLS: u64 = 5;
const GROUPS: usize = 10;
/// Allows for the error in converting between DPDK's clock and the kernel's.
const MARGIN: u64 = 40 * MICROSECOND;

pub fn cases<T: Lists + 'static>() -> [Case; 4] {
    SIZES.map(|(timers, lists)| {
        Case::new("periodic", timers, move |count| measure::<T>(Shape::new(count, lists)))
            .over(lists)
    })
}

fn measure<T: Lists>(shape: Shape) -> Result<Outcome> {
    let (mut rig, count) = (polled::rig::<T>(shape)?, shape.timers());
    let window = count as u64 * EXPIRY_SPACING;
    // Long enough for the slowest implementation's poll and the checks after it.
    let period = 5 * window + 3 * MARGIN;
    let phases: Vec<_> = (0..count).map(|_| rig.rng.u64(..window)).collect();
    let order = rig.shuffled();
    let origin = rig.arm_ahead(period, |timers, origin| {
        for &timer in &order {
            timers.arm_on(
                shape.list_of(timer),
                timer,
                origin + phases[timer as usize],
                Some(period),
            );
        }
    });
    let given = |(timer, phase)| rig.timers.deadline_given(timer, origin + phase).unwrap_or(0);
    let first_deadlines: Vec<_> = (0..).zip(&phases).map(given).collect();

    let (mut ticks, mut latest, mut times) = (vec![0; count], (0, 0), Vec::new());
    for turn in 0..=(DURATION / period).max(LEAST_POLLS) {
        let due = origin + turn * period + window + MARGIN;
        clock::spin_until(due);
        rig.fired.clear();
        let time = clock::time(|| rig.timers.poll(&mut rig.fired));
        // The first poll also files what the arms left, and moves DPDK's timers to one list.
        if turn > 0 && rig.fired.len() == count {
            times.push((time as f64 - rig.overhead) / count as f64);
        }

        let now = clock::now();
        for timer in rig.fired.iter().map(|&timer| timer as usize) {
            let deadline = origin + ticks[timer] * period + phases[timer];
            ensure!(deadline <= now + MARGIN, "timer {timer} fired early, or twice in a period");
            let place = (ticks[timer], first_deadlines[timer]);
            ensure!(place >= latest, "timer {timer} came after one with a later deadline");
            (latest, ticks[timer]) = (place, ticks[timer] + 1);
        }
        ensure!(ticks.iter().all(|&fired| fired > turn), "a timer missed tick {turn}");
    }
    ensure!(!times.is_empty(), "no poll was made in time");
    let groups = times.chunks(times.len().div_ceil(GROUPS));
    let means: Vec<_> =
        groups.map(|group| group.iter().sum::<f64>() / group.len() as f64).collect();
    Ok(Outcome::of(median(&means)))
}
