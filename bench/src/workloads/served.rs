//! How fast a service core hands expiries to another process, when all fall due at once.
//!
//! The secondary arms every timer, in random order, for one deadline, and then receives them. The
//! figure is the time from that deadline until it has had the last, for each timer, as the median
//! of two seconds of rounds. `served` receives up to 32 at a time, and `served-singly` one.
//!
//! The service core and the subscriber each have a CPU, and both spin, so no wake-up is timed.
//! The subscriber notes each timer's argument. Afterwards it checks that each came once, and that
//! the first was not early.

use anyhow::{Result, ensure};

use super::MILLION;
use super::pair::Pair;
use super::rig::touched;
use super::subscribing::{self, Round, await_some};
use crate::case::{Case, Outcome};
use crate::clock::{self, SECOND};
use crate::interface::{BATCH, Service, Subscriber};

pub const FEW: usize = 10_000;

pub fn cases<P: Service + 'static, S: Subscriber + 'static>() -> Vec<Case> {
    let of_size = |timers| {
        [
            subscribing::case::<P>("served", timers, by_batch::<S>),
            subscribing::case::<P>("served-singly", timers, singly::<S>),
        ]
    };
    [FEW, MILLION].into_iter().flat_map(of_size).collect()
}

fn by_batch<S: Subscriber>(pair: &Pair) -> Result<Outcome> {
    let subscriber = S::attach(&pair.prefix, pair.count)?;
    measure(&subscriber, pair.count, subscriber.batches())
}

fn singly<S: Subscriber>(pair: &Pair) -> Result<Outcome> {
    let subscriber = S::attach(&pair.prefix, pair.count)?;
    measure(&subscriber, pair.count, |received| subscriber.receive_one(received))
}

fn measure(
    subscriber: &impl Subscriber,
    count: usize,
    mut receive: impl FnMut(&mut Vec<u32>),
) -> Result<Outcome> {
    let (order, rate) = (subscribing::shuffled(count), subscriber.rate());
    let mut received = touched(count + BATCH);
    let ns = subscribing::median_of_rounds(2 * SECOND, |lead| {
        let start = clock::now();
        let deadline = subscriber.now() + rate.cycles(lead);
        for &timer in &order {
            subscriber.arm_at(timer, deadline);
        }
        let set_up = clock::now() - start;

        received.clear();
        await_some(&mut receive, &mut received)?;
        let first = subscriber.now();
        while received.len() < count {
            await_some(&mut receive, &mut received)?;
        }
        let last = subscriber.now();

        ensure!(first >= deadline, "a timer was delivered early");
        subscribing::expect_each_once(&mut received, count)?;
        subscribing::expect_silence(subscriber)?;
        let figure = rate.nanoseconds((last - deadline) as i64) as f64 / count as f64;
        Ok(Round { set_up, figure })
    })?;
    Ok(Outcome::of(ns))
}
