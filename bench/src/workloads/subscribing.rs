//! What the workloads on a service core and its subscriber share.

use std::hint::spin_loop;

use anyhow::{Result, ensure};

use super::pair::{self, Pair};
use crate::case::{Case, Outcome, median};
use crate::clock::{self, MILLISECOND, SECOND};
use crate::interface::{Service, Subscriber};
use crate::shape::Shape;

/// A subscriber that is owed an expiry and has had none for this long fails the measurement.
pub const PATIENCE: u64 = 20 * SECOND;

/// A case in which the primary runs `P`'s service core, and the secondary runs `measure`.
pub fn case<P: Service + 'static>(
    workload: &'static str,
    shape: Shape,
    measure: impl Fn(&Pair) -> Result<Outcome> + 'static,
) -> Case {
    let primary = move |pair: &Pair| serve::<P>(pair, shape);
    pair::case(workload, shape.timers(), primary, move |pair| {
        println!("{}", serde_json::to_string(&measure(pair)?)?);
        Ok(())
    })
    .over(shape.lists())
}

fn serve<P: Service>(pair: &Pair, shape: Shape) -> Result<Outcome> {
    let mut service = P::start(&pair.prefix, shape)?;
    let mut secondary = pair.spawn()?;
    service.serve_during(move || {
        let outcome = serde_json::from_str(&secondary.answer()?)?;
        secondary.finish().map(|()| outcome)
    })
}

/// The numbers of `count` timers, in the same random order for every implementation.
pub fn shuffled(count: usize) -> Vec<u32> {
    let mut order: Vec<u32> = (0..count as u32).collect();
    super::seeded().shuffle(&mut order);
    order
}

/// Spins until `receive` has appended something to `received`.
#[inline(always)]
pub fn await_some(receive: &mut impl FnMut(&mut Vec<u32>), received: &mut Vec<u32>) -> Result<()> {
    let (before, mut since) = (received.len(), None);
    loop {
        for _ in 0..4096 {
            receive(received);
            if received.len() > before {
                return Ok(());
            }
            spin_loop();
        }
        let now = clock::now();
        ensure!(now - *since.get_or_insert(now) < PATIENCE, "a due timer was never delivered");
    }
}

/// Checks that nothing more arrives.
pub fn expect_silence(subscriber: &impl Subscriber) -> Result<()> {
    let (mut receive, mut received) = (subscriber.batches(), Vec::new());
    clock::spin_until(clock::now() + MILLISECOND);
    receive(&mut received);
    ensure!(received.is_empty(), "timers {received:?} were delivered, but were not due");
    Ok(())
}

/// One try at a measurement that has to be set up before a deadline.
pub struct Round {
    /// How long setting up took, from before the deadline was chosen.
    pub set_up: u64,
    pub figure: f64,
}

/// The median figure of as many rounds as begin within `duration`, after one to warm up.
///
/// `round` is told how far ahead to put its deadline: half as much again as the last set-up took,
/// or zero when warming up. A round whose deadline came before it was set up does not count.
pub fn median_of_rounds(duration: u64, mut round: impl FnMut(u64) -> Result<Round>) -> Result<f64> {
    let mut last_set_up = round(0)?.set_up;
    let (start, mut figures, mut spoilt) = (clock::now(), Vec::new(), 0);
    while figures.is_empty() || clock::now() - start < duration {
        let lead = last_set_up * 3 / 2 + MILLISECOND;
        let Round { set_up, figure } = round(lead)?;
        if set_up < lead {
            figures.push(figure);
        } else {
            spoilt += 1;
            ensure!(spoilt < 10 || !figures.is_empty(), "no round was set up in time");
        }
        last_set_up = set_up;
    }
    Ok(median(&figures))
}
