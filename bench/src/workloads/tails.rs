//! Arms and cancels timed one at a time, at a million timers, for the rare slow one.
//!
//! They are those of `arm` and `cancel`. Reading the clock between them keeps the processor from
//! overlapping one with the next, so the means here are above those rows'.

use anyhow::Result;

use super::MILLION;
use super::rig::{FAR, Rig, touched};
use crate::case::{Case, Outcome};
use crate::clock;
use crate::interface::Timers;

pub fn cases<T: Timers + 'static>() -> [Case; 1] {
    [Case::new("single", MILLION, measure::<T>)]
}

fn measure<T: Timers>(count: usize) -> Result<Outcome> {
    let mut rig = Rig::<T>::new(count)?;
    let armings: Vec<_> = (0..count as u32).map(|timer| (timer, rig.rng.u64(FAR))).collect();
    let arms = time_singly(&mut rig, &armings, |timers, (timer, delay)| timers.arm(timer, delay));
    rig.expect_all(true)?;
    let order = rig.shuffled();
    let cancels = time_singly(&mut rig, &order, T::cancel);
    rig.expect_all(false)?;
    let rows = |outcome: Outcome, (name, times): (&str, Vec<i64>)| {
        let mean = times.iter().sum::<i64>() as f64 / times.len() as f64;
        outcome.and(&format!("{name}-mean"), mean).and_percentiles(name, times)
    };
    Ok([("-arm", arms), ("-cancel", cancels)].into_iter().fold(Outcome::default(), rows))
}

fn time_singly<T, I: Copy>(
    rig: &mut Rig<T>,
    inputs: &[I],
    operation: impl Fn(&mut T, I),
) -> Vec<i64> {
    let (mut times, overhead) = (touched(inputs.len()), rig.overhead as i64);
    let time =
        |&input| (clock::time(|| operation(&mut rig.timers, input)) as i64 - overhead).max(0);
    times.extend(inputs.iter().map(time));
    times
}
