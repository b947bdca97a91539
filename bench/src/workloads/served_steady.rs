//! How late expiries reach another process, at a million a second.
//!
//! Ten thousand timers fall due a microsecond apart, in random order, for two seconds. The
//! subscriber receives up to 32 at a time, reads the clock, and re-arms each for 10 ms after its
//! last deadline. Lateness is that reading less the deadline. The schedule does not slip, so an
//! implementation that falls behind is charged for its whole backlog.
//!
//! The service core and the subscriber each have a CPU, and both spin. Every timer must come once
//! for each arming, and never early.

use anyhow::{Result, ensure};

use super::pair::Pair;
use super::rig::touched;
use super::served::FEW;
use super::subscribing::{self, await_some};
use crate::case::{Case, Outcome};
use crate::clock::{MICROSECOND, MILLISECOND, SECOND};
use crate::interface::{BATCH, Service, Subscriber};

const SPACING: u64 = MICROSECOND;
const EXPIRIES: usize = (2 * SECOND / SPACING) as usize;
/// Time enough to arm them all before the first is due.
const LEAD: u64 = 100 * MILLISECOND;

pub fn cases<P: Service + 'static, S: Subscriber + 'static>() -> [Case; 1] {
    [subscribing::case::<P>("served-steady", FEW, measure::<S>)]
}

#[derive(Clone, Default)]
struct Arming {
    /// Its place in the schedule.
    turn: usize,
    deadline: u64,
}

fn measure<S: Subscriber>(pair: &Pair) -> Result<Outcome> {
    let subscriber = S::attach(&pair.prefix, pair.count)?;
    let (mut receive, rate) = (subscriber.batches(), subscriber.rate());
    let (mut received, mut lateness) = (touched(BATCH), touched::<i64>(EXPIRIES + BATCH));
    let mut armings = vec![Arming::default(); pair.count];

    let origin = subscriber.now() + rate.cycles(LEAD);
    let arm = |timer, turn| {
        let deadline = origin + rate.cycles(turn as u64 * SPACING);
        Arming { turn, deadline: subscriber.arm_at(timer, deadline) }
    };
    for (turn, timer) in subscribing::shuffled(pair.count).into_iter().enumerate() {
        armings[timer as usize] = arm(timer, turn);
    }
    while lateness.len() < EXPIRIES {
        received.clear();
        await_some(&mut receive, &mut received)?;
        let now = subscriber.now();
        for &timer in &received {
            let arming = &mut armings[timer as usize];
            ensure!(arming.turn < EXPIRIES, "timer {timer} was delivered twice");
            ensure!(now >= arming.deadline, "timer {timer} was delivered early");
            lateness.push((now - arming.deadline) as i64);
            arming.turn += pair.count;
            if arming.turn < EXPIRIES {
                *arming = arm(timer, arming.turn);
            }
        }
    }
    subscribing::expect_silence(&subscriber)?;
    lateness.iter_mut().for_each(|late| *late = rate.nanoseconds(*late));
    Ok(Outcome::default().and_lateness(lateness))
}
