//! One thread polls the lists of many lcores, as `rte_timer_alt_manage` does.
//!
//! | Workload | What is timed |
//! |---|---|
//! | `expire` | All due, armed in random order with random deadlines about 200 ns apart |
//! | `idle-poll` | Every list has timers, and none is due |
//!
//! A timer's deadline has nothing to do with its list, so the lists interleave at random. Each timer
//! must fire once, and in deadline order where the implementation promises that.
//!
//! The single operations run the same two functions on one list, for every peer and at their own sizes.

use anyhow::{Result, ensure};

use super::rig::{FAR, Rig};
use super::{FEW, LISTS, MILLION, SIZES, THOUSAND, WORKERS};
use crate::case::{Case, Outcome};
use crate::clock;
use crate::interface::{Lists, Timers};
use crate::shape::Shape;

/// The mean distance between the deadlines of `expire`.
pub const EXPIRY_SPACING: u64 = 200;

pub fn cases<T: Lists + 'static>() -> Vec<Case> {
    let sizes = [FEW, MILLION].into_iter().flat_map(|timers| LISTS.map(|lists| (timers, lists)));
    let among_single = |&(timers, lists): &(usize, usize)| lists == 1 && SIZES.contains(&timers);
    let expiring = sizes.filter(|size| !among_single(size)).map(|(timers, lists)| {
        Case::new("expire", timers, move |count| expire_over::<T>(Shape::new(count, lists)))
            .over(lists)
    });
    let idle = Case::new("idle-poll", THOUSAND, |count| idle_over::<T>(Shape::new(count, WORKERS)));
    expiring.chain([idle.over(WORKERS)]).collect()
}

pub fn rig<T: Lists>(shape: Shape) -> Result<Rig<T>> {
    Rig::of(shape.timers(), || T::with_lists(shape.timers(), shape.lists()))
}

fn expire_over<T: Lists>(shape: Shape) -> Result<Outcome> {
    expire(rig::<T>(shape)?, |timers, timer, deadline| {
        timers.arm_on(shape.list_of(timer), timer, deadline, None);
    })
}

fn idle_over<T: Lists>(shape: Shape) -> Result<Outcome> {
    let (mut rig, now) = (rig::<T>(shape)?, clock::now());
    for timer in 0..shape.timers() as u32 {
        rig.timers.arm_on(shape.list_of(timer), timer, now + rig.rng.u64(FAR), None);
    }
    idle(rig)
}

pub fn expire<T: Timers>(mut rig: Rig<T>, arm_at: impl Fn(&mut T, u32, u64)) -> Result<Outcome> {
    let count = rig.count;
    let lead = (rig.probe() * count as f64) as u64 + rig.fill_time;
    // Each round waits for its deadlines, so the large sizes have only one.
    let rounds = if count <= FEW { 50 } else { 1 };
    rig.repeat(rounds * count, |rig| {
        let window = count as u64 * EXPIRY_SPACING;
        let offsets: Vec<_> = (0..count).map(|_| rig.rng.u64(..window)).collect();
        let order = rig.shuffled();
        rig.time_expiry(&order, &offsets, lead, &arm_at)
    })
}

/// Every timer of `rig` must be pending, and far off.
pub fn idle<T: Timers>(mut rig: Rig<T>) -> Result<Outcome> {
    const POLLS: usize = 100_000;
    // The first poll may have arms to tidy up after, and so is not idle.
    rig.expect_all(true)?;
    let count = rig.count;
    rig.repeat(3 * count, |rig| {
        let time = clock::time(|| (0..POLLS).for_each(|_| rig.timers.poll(&mut rig.fired)));
        ensure!(rig.fired.is_empty(), "{} timers fired that were not due", rig.fired.len());
        Ok(time as f64 / POLLS as f64)
    })
}
