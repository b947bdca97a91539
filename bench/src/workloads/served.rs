//! How fast a service core hands expiries from many lists to another process.
//!
//! | Workload | Where the expiries go |
//! |---|---|
//! | `served` | To one queue, which is read 32 at a time |
//! | `served-singly` | The same, one at a time |
//! | `served-queues` | To 16 queues, which the subscriber reads in turn |
//! | `served-keyed` | To a shared subscription; the timers have keys, which their expiry removes |
//!
//! The secondary arms every timer, in random order, and then receives them. The deadlines are random
//! and about a nanosecond apart, so the lists interleave, and nobody waits for a timer to fall due.
//! The figure is the time from the first deadline until the subscriber has had the last timer, for
//! each timer, as the median of the rounds.
//!
//! The service core and the subscriber each have a CPU, and both spin, so no wake-up is timed.
//! The subscriber notes each timer's argument. Afterwards it checks that each came once, that the
//! first was not early, that no key is left, and that each queue was in order if that is promised.

use anyhow::{Result, ensure};

use super::rig::touched;
use super::subscribing::{self, Round, await_some};
use super::{FEW, LISTS, MILLION, WORKERS, checks};
use crate::case::{Case, Outcome};
use crate::clock::{self, MILLISECOND};
use crate::interface::{BATCH, Service, Subscriber};
use crate::shape::Shape;

const QUEUES: usize = 16;
const DURATION: u64 = 250 * MILLISECOND;
/// How many keys are looked for after a round. All of a million would take as long as the round.
const KEYS_CHECKED: usize = FEW;

pub fn cases<P: Service + 'static, S: Subscriber + 'static>() -> Vec<Case> {
    let mut cases = one_list_cases::<P, S>();
    for timers in [FEW, MILLION] {
        let plain = LISTS[1..].iter().map(|&lists| ("served", Shape::new(timers, lists)));
        let workers = Shape::new(timers, WORKERS);
        let others =
            [("served-queues", workers.with_queues(QUEUES)), ("served-keyed", workers.with_keys())];
        cases.extend(plain.chain(others).map(|(name, shape)| by_batch::<P, S>(name, shape)));
    }
    cases
}

pub fn one_list_cases<P: Service + 'static, S: Subscriber + 'static>() -> Vec<Case> {
    let of_shape = |shape| [by_batch::<P, S>("served", shape), singly::<P, S>(shape)];
    [FEW, MILLION].into_iter().flat_map(|timers| of_shape(Shape::new(timers, 1))).collect()
}

fn by_batch<P: Service + 'static, S: Subscriber>(workload: &'static str, shape: Shape) -> Case {
    subscribing::case::<P>(workload, shape, move |pair| {
        let subscriber = S::attach(&pair.prefix, shape)?;
        measure(&subscriber, shape, subscriber.batches())
    })
}

fn singly<P: Service + 'static, S: Subscriber>(shape: Shape) -> Case {
    subscribing::case::<P>("served-singly", shape, move |pair| {
        let subscriber = S::attach(&pair.prefix, shape)?;
        measure(&subscriber, shape, |received| subscriber.receive_one(0, received))
    })
}

fn measure<S: Subscriber>(
    subscriber: &S,
    shape: Shape,
    mut receive: impl FnMut(&mut Vec<u32>),
) -> Result<Outcome> {
    let (count, rate, mut rng) = (shape.timers(), subscriber.rate(), super::seeded());
    let mut order: Vec<u32> = (0..count as u32).collect();
    let mut received = touched(count + BATCH);
    let ns = subscribing::median_of_rounds(DURATION, |lead| {
        // New in each round, so that the branch predictor cannot learn how the lists interleave.
        rng.shuffle(&mut order);
        let offsets: Vec<_> = (0..count).map(|_| rate.cycles(rng.u64(..count as u64))).collect();
        let mut armings: Vec<_> =
            order.iter().map(|&timer| (timer, offsets[timer as usize])).collect();
        // This saves DPDK seconds a round. With few timers, the order would change what is cached.
        if S::FILLS_ALIKE && count > FEW {
            armings.sort_unstable_by_key(|&(_, offset)| offset);
        }

        let start = clock::now();
        let origin = subscriber.now() + rate.cycles(lead);
        for &(timer, offset) in &armings {
            subscriber.arm_at(timer, origin + offset);
        }
        let set_up = clock::now() - start;

        received.clear();
        await_some(&mut receive, &mut received)?;
        let first = subscriber.now();
        while received.len() < count {
            await_some(&mut receive, &mut received)?;
        }
        let last = subscriber.now();

        checks::expect_each_once(&received, count)?;
        let offset_of = |timer: u32| offsets[timer as usize];
        ensure!(first >= origin + offset_of(received[0]), "a timer was delivered early");
        // A timer that is armed after its deadline may follow later ones.
        if S::IN_ORDER && set_up < lead {
            checks::expect_in_order(&received, |timer| shape.queue_of(timer), offset_of)?;
        }
        subscribing::expect_silence(subscriber)?;
        let mut latest = received.iter().rev().take(KEYS_CHECKED);
        ensure!(!latest.any(|&timer| subscriber.has_key(timer)), "a key outlived its expiry");
        let figure = rate.nanoseconds((last - origin) as i64) as f64 / count as f64;
        Ok(Round { set_up, figure })
    })?;
    Ok(Outcome::of(ns))
}
