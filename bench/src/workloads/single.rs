//! Single operations, in nanoseconds each.
//!
//! | Workload | What is timed |
//! |---|---|
//! | `arm` | Each timer in turn, a random 60 to 120 s ahead |
//! | `rearm-random` | A random pending timer to another such deadline |
//! | `rearm-later` | A random pending timer to now + 120 s |
//! | `cancel` | All of them, in random order |
//! | `cancel-burst` | The same at a million, with each 32 prefetched first |
//! | `expire`, `idle-poll` | As in [`polled`], on one list |
//! | `poll-one` | A poll that fires one timer, while the rest of a thousand are far off |
//!
//! A round sets the list up, draws its inputs, times as many operations as there are timers, and
//! checks the state of every timer. Small sizes take the median of many rounds, each with new
//! random inputs, so that the branch predictor cannot learn them.

use anyhow::{Result, ensure};

use super::rig::{FAR, Rig};
use super::{MILLION, SIZES, THOUSAND, polled};
use crate::case::{Case, Outcome};
use crate::clock::{self, MICROSECOND};
use crate::interface::Timers;

/// How many operations the rounds of one measurement add up to, at least.
const OPERATIONS: usize = 300_000;
/// How many re-arms are timed where [`Timers::MAY_BE_SAMPLED`].
const SAMPLE: usize = 100_000;
/// As many packets as a program typically receives at a time.
const BURST: usize = 32;

type Measure = fn(usize) -> Result<Outcome>;

pub fn cases<T: Timers + 'static>() -> Vec<Case> {
    // A timer that is rounded to a tick would have each poll wait for that.
    let poll_one = (T::TICK == 0).then(|| Case::new("poll-one", THOUSAND, poll_one::<T>));
    at_each_size::<T>(&operations::<T>()).into_iter().chain(poll_one).collect()
}

pub fn cases_without_polling<T: Timers + 'static>() -> Vec<Case> {
    at_each_size::<T>(&operations::<T>()[..4])
}

pub fn operations<T: Timers>() -> [(&'static str, Measure); 6] {
    [
        ("arm", arm::<T>),
        ("rearm-random", |count| rearm::<T>(count, |rng| rng.u64(FAR))),
        ("rearm-later", |count| rearm::<T>(count, |_| FAR.end)),
        ("cancel", cancel::<T>),
        ("expire", expire::<T>),
        ("idle-poll", idle_poll::<T>),
    ]
}

fn at_each_size<T: Timers + 'static>(operations: &[(&'static str, Measure)]) -> Vec<Case> {
    let at = |size| operations.iter().map(move |&(name, measure)| Case::new(name, size, measure));
    let burst = Case::new("cancel-burst", MILLION, cancel_burst::<T>);
    SIZES.into_iter().flat_map(at).chain([burst]).collect()
}

/// Arms every timer of a list that has none pending, and returns the cost of each.
fn fill<T: Timers>(rig: &mut Rig<T>) -> f64 {
    let armings: Vec<_> = (0..rig.count as u32).map(|timer| (timer, rig.rng.u64(FAR))).collect();
    rig.time_each(&armings, |timers, (timer, delay)| timers.arm(timer, delay))
}

/// As [`fill`], after any earlier round, and by the quickest way to the same structure.
fn refill<T: Timers>(rig: &mut Rig<T>) {
    rig.cancel_all();
    if T::MAY_BE_SAMPLED {
        let mut armings: Vec<_> = (0..rig.count as u32).map(|n| (rig.rng.u64(FAR), n)).collect();
        armings.sort_unstable();
        let origin = clock::now();
        armings.iter().for_each(|&(delay, timer)| rig.timers.arm_at(timer, origin + delay));
    } else {
        fill(rig);
    }
}

fn arm<T: Timers>(count: usize) -> Result<Outcome> {
    Rig::<T>::new(count)?.repeat(OPERATIONS, |rig| {
        rig.cancel_all();
        let ns = fill(rig);
        rig.expect_all(true).map(|()| ns)
    })
}

fn rearm<T: Timers>(count: usize, delay: fn(&mut fastrand::Rng) -> u64) -> Result<Outcome> {
    let timed = if T::MAY_BE_SAMPLED { count.min(SAMPLE) } else { count };
    Rig::<T>::new(count)?.repeat(OPERATIONS, |rig| {
        refill(rig);
        let draw = |_| (rig.rng.u32(..count as u32), delay(&mut rig.rng));
        let armings: Vec<_> = (0..timed).map(draw).collect();
        let ns = rig.time_each(&armings, |timers, (timer, delay)| timers.arm(timer, delay));
        rig.expect_all(true).map(|()| ns)
    })
}

fn cancel<T: Timers>(count: usize) -> Result<Outcome> {
    Rig::<T>::new(count)?.repeat(OPERATIONS, |rig| {
        refill(rig);
        let order = rig.shuffled();
        let ns = rig.time_each(&order, T::cancel);
        rig.expect_all(false).map(|()| ns)
    })
}

fn cancel_burst<T: Timers>(count: usize) -> Result<Outcome> {
    Rig::<T>::new(count)?.repeat(OPERATIONS, |rig| {
        refill(rig);
        let order = rig.shuffled();
        let bursts: Vec<_> = order.chunks(BURST).collect();
        let ns = rig.time_each(&bursts, |timers, burst| {
            timers.prefetch(burst.iter().copied());
            burst.iter().for_each(|&timer| timers.cancel(timer));
        });
        rig.expect_all(false).map(|()| ns * bursts.len() as f64 / count as f64)
    })
}

fn expire<T: Timers>(count: usize) -> Result<Outcome> {
    polled::expire(Rig::<T>::new(count)?, T::arm_at)
}

fn idle_poll<T: Timers>(count: usize) -> Result<Outcome> {
    let mut rig = Rig::<T>::new(count)?;
    refill(&mut rig);
    polled::idle(rig)
}

fn poll_one<T: Timers>(count: usize) -> Result<Outcome> {
    const POLLS: usize = 2000;
    let mut rig = Rig::<T>::new(count)?;
    refill(&mut rig);
    rig.repeat(15 * count, |rig| {
        let mut total = 0.0;
        for _ in 0..POLLS {
            rig.timers.arm(0, MICROSECOND);
            clock::spin_until(clock::now() + 3 * MICROSECOND);
            rig.fired.clear();
            // A library whose clock runs a little ahead has polls that fire nothing, and are not counted.
            while rig.fired.is_empty() {
                let time = clock::time(|| rig.timers.poll(&mut rig.fired));
                total += if rig.fired.is_empty() { 0.0 } else { time as f64 - rig.overhead };
            }
            ensure!(rig.fired == [0], "timers {:?} fired, and only the first was due", rig.fired);
        }
        Ok(total / POLLS as f64)
    })
}
