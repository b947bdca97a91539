//! Whether a backlog for one callback holds up the ticks of others in the same slot.
//!
//! A million timers on 16 lists fall due at one moment, all for one queue. Two periodic timers tick
//! every millisecond, each to a queue of its own. The subscriber looks for ticks before each 32 of
//! the backlog. The figures are the worst delay of each tick, from that moment until the backlog is
//! gone and the tick has come once more.
//!
//! | Row | The tick is on |
//! |---|---|
//! | `backlog-shared-list` | A list that has part of the backlog |
//! | `backlog-own-list` | A list of its own |
//!
//! shmtimer merges missed ticks and DPDK repeats them. To treat both alike, a delay counts from the
//! first deadline after the previous arrival. DPDK moves both ticks to the service core's own list.
//!
//! The service core and the subscriber each have a CPU, and both spin. Each timer of the backlog must
//! come once, and neither they nor the ticks may be early.

use std::array;

use anyhow::{Result, ensure};

use super::rig::touched;
use super::subscribing::{self, PATIENCE, Round};
use super::{MILLION, WORKERS, checks};
use crate::case::{Case, Outcome};
use crate::clock::{self, MILLISECOND};
use crate::interface::{BATCH, Service, Ticking};
use crate::shape::{Shape, TICKS};

const PERIOD: u64 = MILLISECOND;
const ROWS: [&str; TICKS] = ["-shared-list", "-own-list"];

pub fn cases<P: Service + 'static, S: Ticking + 'static>() -> [Case; 1] {
    let shape = Shape::new(MILLION, WORKERS).with_ticks();
    [subscribing::case::<P>("backlog", shape, move |pair| {
        measure(&S::attach(&pair.prefix, shape)?, shape)
    })]
}

/// The arrivals of one periodic timer, in the subscriber's cycles.
struct Tick {
    first: u64,
    period: u64,
    arrivals: u64,
    latest: u64,
    worst_delay: u64,
}

impl Tick {
    fn new(first: u64, period: u64) -> Self {
        Self { first, period, arrivals: 0, latest: 0, worst_delay: 0 }
    }

    /// How many deadlines have come by `time`.
    fn due_by(&self, time: u64) -> u64 {
        time.checked_sub(self.first).map_or(0, |elapsed| elapsed / self.period + 1)
    }

    /// Notes an arrival at `now`. Only a delay after `since` counts.
    fn arrive(&mut self, now: u64, since: u64) -> Result<()> {
        self.arrivals += 1;
        ensure!(self.arrivals <= self.due_by(now), "a tick came early, or twice");
        let deadline = self.first + self.due_by(self.latest) * self.period;
        self.worst_delay = self.worst_delay.max(now.saturating_sub(deadline.max(since)));
        self.latest = now;
        Ok(())
    }
}

fn measure(subscriber: &impl Ticking, shape: Shape) -> Result<Outcome> {
    let (count, rate) = (shape.timers(), subscriber.rate());
    let (order, period) = (subscribing::shuffled(count), rate.cycles(PERIOD));
    let (mut receive, mut received) = (subscriber.batches(), touched(count + BATCH));
    let mut ticks: [Tick; TICKS] =
        array::from_fn(|tick| Tick::new(subscriber.start_tick(tick, period), period));
    let mut arrived = touched(1);

    // With no duration, this ends after the first round that is set up in time.
    subscribing::median_of_rounds(0, |lead| {
        let start = clock::now();
        let deadline = subscriber.now() + rate.cycles(lead);
        for &timer in &order {
            subscriber.arm_at(timer, deadline);
        }
        let set_up = clock::now() - start;

        received.clear();
        ticks.iter_mut().for_each(|tick| tick.worst_delay = 0);
        let (give_up, mut emptied) = (deadline + rate.cycles(set_up + PATIENCE), u64::MAX);
        while ticks.iter().any(|tick| tick.latest < emptied) {
            for (number, tick) in ticks.iter_mut().enumerate() {
                subscriber.receive_one(shape.queues() + number, &mut arrived);
                if arrived.pop().is_some() {
                    tick.arrive(subscriber.now(), deadline)?;
                }
            }
            receive(&mut received);
            let now = subscriber.now();
            ensure!(received.is_empty() || now >= deadline, "a timer was delivered early");
            ensure!(now < give_up, "a due timer was never delivered");
            if received.len() >= count {
                emptied = emptied.min(now);
            }
        }
        checks::expect_each_once(&received, count)?;
        Ok(Round { set_up, figure: 0.0 })
    })?;
    let delays = ticks.map(|tick| rate.nanoseconds(tick.worst_delay as i64) as f64);
    Ok(ROWS
        .into_iter()
        .zip(delays)
        .fold(Outcome::default(), |outcome, (row, ns)| outcome.and(row, ns)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn worst_delay(arrivals: &[u64], since: u64) -> Result<u64> {
        let mut tick = Tick::new(100, 100);
        arrivals.iter().try_for_each(|&now| tick.arrive(now, since))?;
        Ok(tick.worst_delay)
    }

    #[test]
    fn merged_and_repeated_ticks_show_the_same_delay() {
        assert_eq!(worst_delay(&[101, 450, 501], 0).unwrap(), 250);
        assert_eq!(worst_delay(&[101, 450, 451, 452, 501], 0).unwrap(), 250);
    }

    #[test]
    fn a_delay_before_the_backlog_does_not_count() {
        assert_eq!(worst_delay(&[350, 403], 380).unwrap(), 3);
    }

    #[test]
    fn an_early_tick_fails() {
        assert!(worst_delay(&[101, 199], 0).is_err());
    }
}
