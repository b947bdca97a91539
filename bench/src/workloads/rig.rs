//! An implementation under test, with the set-up, timing and checks that workloads share.

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;

use super::checks;
use crate::case::{Outcome, median};
use crate::clock::{self, MICROSECOND, SECOND};
use crate::host;
use crate::interface::Timers;

/// Delays that outlast any measurement.
pub const FAR: Range<u64> = 60 * SECOND..120 * SECOND;

pub struct Rig<T> {
    pub timers: T,
    pub count: usize,
    pub rng: Rng,
    /// Where polls put what fired. It never grows or faults while timed.
    pub fired: Vec<u32>,
    /// What one timing adds to the time it measures.
    pub overhead: f64,
    /// Roughly how long arming every timer takes, in deadline order.
    pub fill_time: u64,
}

impl<T: Timers> Rig<T> {
    /// Makes the timers and uses each once, so that no page fault or growing array is timed.
    pub fn new(count: usize) -> Result<Self> {
        Self::of(count, || T::new(count))
    }

    /// As [`Rig::new`], with the timers that `make` returns.
    pub fn of(count: usize, make: impl FnOnce() -> Result<T>) -> Result<Self> {
        host::pin()?;
        let mut timers = make()?;
        let all = 0..count as u32;
        let fill_time = clock::time(|| all.clone().for_each(|timer| timers.arm(timer, FAR.end)));
        // Backwards, which leaves a last-in, first-out allocator as it was.
        all.rev().for_each(|timer| timers.cancel(timer));
        let (rng, fired) = (super::seeded(), touched(2 * count + 1));
        Ok(Self { timers, count, rng, fired, overhead: clock::overhead(), fill_time })
    }

    /// The median of `round`, repeated until it has covered about `operations` timers.
    pub fn repeat(
        mut self,
        operations: usize,
        mut round: impl FnMut(&mut Self) -> Result<f64>,
    ) -> Result<Outcome> {
        let rounds = (0..operations.div_ceil(self.count)).map(|_| round(&mut self));
        let ns = median(&rounds.collect::<Result<Vec<_>>>()?);
        Ok(Outcome { huge_page_share: Some(host::huge_page_share()?), ..Outcome::of(ns) })
    }

    /// Nanoseconds per item of `inputs`, which are read in sequence and so cost next to nothing.
    #[inline(never)]
    pub fn time_each<I: Copy>(&mut self, inputs: &[I], operation: impl Fn(&mut T, I)) -> f64 {
        let timers = &mut self.timers;
        let total = clock::time(|| inputs.iter().for_each(|&input| operation(timers, input)));
        (total as f64 - self.overhead) / inputs.len() as f64
    }

    pub fn shuffled(&mut self) -> Vec<u32> {
        let mut order: Vec<u32> = (0..self.count as u32).collect();
        self.rng.shuffle(&mut order);
        order
    }

    /// Cancels whatever an earlier round left, in a way that suits [`Rig::new`]'s allocators.
    pub fn cancel_all(&mut self) {
        (0..self.count as u32).rev().for_each(|timer| self.timers.cancel(timer));
    }

    /// Roughly what it costs to find a random timer in a full list and postpone it. It serves to
    /// plan waits, and is never reported.
    pub fn probe(&mut self) -> f64 {
        let order = self.shuffled();
        order.iter().for_each(|&timer| self.timers.arm(timer, FAR.end));
        let sample = self.count.min(20_000) as u32;
        let chosen: Vec<u32> = (0..sample).map(|_| self.rng.u32(..self.count as u32)).collect();
        let cost = self.time_each(&chosen, |timers, timer| timers.arm(timer, FAR.end));
        order.iter().for_each(|&timer| self.timers.cancel(timer));
        cost
    }

    /// Arms each timer for its offset from an origin, which it returns. The origin is `lead` ahead,
    /// or more if that proves too little: no deadline may pass before all are armed.
    pub fn arm_ahead(&mut self, mut lead: u64, arm_all: impl Fn(&mut T, u64)) -> u64 {
        loop {
            let start = clock::now();
            let origin = start + lead + 100 * MICROSECOND;
            arm_all(&mut self.timers, origin);
            let end = clock::now();
            if end < origin {
                return origin;
            }
            lead = (end - start) * 3 / 2;
            self.cancel_all();
        }
    }

    /// Has `arm_at` arm timer n for `offsets[n]`, in `order`; waits until all are due; and times
    /// their expiry.
    pub fn time_expiry(
        &mut self,
        order: &[u32],
        offsets: &[u64],
        lead: u64,
        arm_at: impl Fn(&mut T, u32, u64),
    ) -> Result<f64> {
        let armings: Vec<_> = order.iter().map(|&timer| (timer, offsets[timer as usize])).collect();
        let origin = self.arm_ahead(lead, |timers, origin| {
            armings.iter().for_each(|&(timer, offset)| arm_at(timers, timer, origin + offset));
        });
        let last = origin + offsets.iter().max().unwrap_or(&0);
        clock::spin_until(last + 2 * T::TICK + 100 * MICROSECOND);

        self.fired.clear();
        let mut busy = 0.0;
        while self.fired.len() < self.count {
            let before = self.fired.len();
            let time = clock::time(|| self.timers.poll(&mut self.fired));
            if self.fired.len() > before {
                busy += time as f64 - self.overhead;
            } else if clock::now() > last + 10 * SECOND {
                bail!("only {before} of {} due timers fired", self.count);
            }
        }
        checks::expect_each_once(&self.fired, self.count)?;
        let given = |timer| self.timers.deadline_given(timer, origin + offsets[timer as usize]);
        checks::expect_in_order(&self.fired, |_| 0, |timer| given(timer).unwrap_or(0))?;
        self.expect_all(false)?;
        Ok(busy / self.count as f64)
    }

    /// Checks that nothing is due, and that every timer is pending or that none is.
    pub fn expect_all(&mut self, pending: bool) -> Result<()> {
        self.fired.clear();
        self.timers.poll(&mut self.fired);
        ensure!(self.fired.is_empty(), "{} timers fired that were not due", self.fired.len());
        match (0..self.count as u32).find(|&timer| self.timers.is_pending(timer) != pending) {
            Some(timer) if pending => bail!("timer {timer} was armed but is not pending"),
            Some(timer) => bail!("timer {timer} has ended but is still pending"),
            None => Ok(()),
        }
    }
}

/// An empty vector whose pages are already resident.
pub fn touched<I: Clone + From<u8>>(capacity: usize) -> Vec<I> {
    let mut vector = std::hint::black_box(vec![I::from(1); capacity]);
    vector.clear();
    vector
}
