//! How late expiries reach another process while workers keep re-arming, and the highest rate held.
//!
//! Ten thousand timers fall due at even intervals, in random order. The subscriber receives up to 32
//! at a time, reads the clock, and re-arms each on its own list for its next turn. So one thread
//! plays every worker, and the measurement needs only two CPUs. Lateness is that reading less the
//! deadline. The schedule does not slip, so one that falls behind is charged for its whole backlog.
//!
//! | Row | Figure |
//! |---|---|
//! | `served-steady-light-lateness` | Percentiles at 250,000 expiries a second |
//! | `served-steady-lateness` | Percentiles at a million a second |
//! | `served-steady-interval` | The least time between expiries that is held |
//!
//! A rate is held if, in the last quarter of a 100 ms trial, the median lateness is under 200 µs.
//! Falling behind by a quarter of a percent fails that. The search bisects, to within about 4%.
//!
//! The service core and the subscriber each have a CPU, and both spin. Every timer must come once
//! for each arming, and never early.

use anyhow::{Result, bail, ensure};

use super::rig::touched;
use super::subscribing::{self, await_some};
use super::{FEW, WORKERS};
use crate::case::{Case, Outcome};
use crate::clock::{MICROSECOND, MILLISECOND};
use crate::interface::{BATCH, Service, Subscriber};
use crate::shape::Shape;

/// The suffix of each row of lateness, and the time between its expiries.
const LOADS: [(&str, u64); 2] = [("-light-lateness", 4 * MICROSECOND), ("-lateness", MICROSECOND)];
const DURATION: u64 = 400 * MILLISECOND;
/// Time enough to arm them all before the first is due.
const LEAD: u64 = 10 * MILLISECOND;

const TRIAL: u64 = 100 * MILLISECOND;
const HELD_WITHIN: u64 = 200 * MICROSECOND;
/// A trial that is this late stops re-arming, or a hopeless rate would take seconds.
const HOPELESS: u64 = 20 * MILLISECOND;
/// The search begins between these intervals. The first is taken to be too short for anybody.
const INTERVALS: (u64, u64) = (20, 4 * MICROSECOND);
const BISECTIONS: usize = 7;

pub fn cases<P: Service + 'static, S: Subscriber + 'static>() -> [Case; 2] {
    [1, WORKERS].map(|lists| {
        let shape = Shape::new(FEW, lists);
        subscribing::case::<P>("served-steady", shape, move |pair| {
            measure(&S::attach(&pair.prefix, shape)?)
        })
    })
}

fn measure(subscriber: &impl Subscriber) -> Result<Outcome> {
    let mut outcome = Outcome::default();
    for (suffix, interval) in LOADS {
        outcome = outcome.and_percentiles(suffix, run(subscriber, interval, DURATION, None)?);
    }
    // A stall of the machine can fail a trial but cannot pass one, so a failure gets a second try.
    let least =
        least_held(|interval| Ok(holds(subscriber, interval)? || holds(subscriber, interval)?))?;
    Ok(outcome.and("-interval", least as f64))
}

/// The least interval that `holds`.
fn least_held(mut holds: impl FnMut(u64) -> Result<bool>) -> Result<u64> {
    let (mut failed, mut held) = INTERVALS;
    for _ in 0..BISECTIONS {
        let middle = (failed * held).isqrt();
        *if holds(middle)? { &mut held } else { &mut failed } = middle;
    }
    ensure!(
        held < INTERVALS.1 || holds(held)?,
        "not even one expiry in {held} ns was held; this needs two CPUs that nothing else uses"
    );
    Ok(held)
}

fn holds(subscriber: &impl Subscriber, interval: u64) -> Result<bool> {
    let lateness = run(subscriber, interval, TRIAL, Some(HOPELESS))?;
    let last_quarter = &lateness[lateness.len() * 3 / 4..];
    let in_time = last_quarter.iter().filter(|&&late| late < HELD_WITHIN as i64).count();
    Ok(lateness.len() as u64 == TRIAL / interval && 2 * in_time > last_quarter.len())
}

#[derive(Clone)]
struct Arming {
    /// Its place in the schedule.
    turn: usize,
    deadline: u64,
}

/// The lateness of each expiry, in order of arrival. Re-arming stops once one is `give_up` late.
fn run(
    subscriber: &impl Subscriber,
    interval: u64,
    duration: u64,
    give_up: Option<u64>,
) -> Result<Vec<i64>> {
    let (mut receive, rate) = (subscriber.batches(), subscriber.rate());
    let give_up = give_up.map_or(u64::MAX, |late| rate.cycles(late));
    let mut turns = (duration / interval) as usize;
    let (mut received, mut lateness) = (touched(BATCH), touched::<i64>(turns));
    let (order, mut armings) = (subscribing::shuffled(FEW), vec![None; FEW]);

    let origin = subscriber.now() + rate.cycles(LEAD);
    let arm = |timer, turn| {
        let deadline = origin + rate.cycles(turn as u64 * interval);
        Some(Arming { turn, deadline: subscriber.arm_at(timer, deadline) })
    };
    for (turn, timer) in order.into_iter().enumerate() {
        armings[timer as usize] = arm(timer, turn);
    }
    let mut pending = FEW;
    while pending > 0 {
        received.clear();
        await_some(&mut receive, &mut received)?;
        let now = subscriber.now();
        for &timer in &received {
            let Some(Arming { turn, deadline }) = armings[timer as usize].take() else {
                bail!("timer {timer} was delivered twice");
            };
            ensure!(now >= deadline, "timer {timer} was delivered early");
            lateness.push((now - deadline) as i64);
            if now - deadline > give_up {
                turns = 0;
            }
            if turn + FEW < turns {
                armings[timer as usize] = arm(timer, turn + FEW);
            } else {
                pending -= 1;
            }
        }
    }
    subscribing::expect_silence(subscriber)?;
    lateness.iter_mut().for_each(|late| *late = rate.nanoseconds(*late));
    Ok(lateness)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_ends_just_above_the_limit() {
        for limit in [50, 333, 3_000] {
            let found = least_held(|interval| Ok(interval >= limit)).unwrap();
            assert!((limit..=limit * 106 / 100).contains(&found), "{found} for {limit}");
        }
    }

    #[test]
    fn the_search_reports_no_rate_that_it_has_not_seen_held() {
        assert!(least_held(|_| Ok(false)).is_err());
    }
}
