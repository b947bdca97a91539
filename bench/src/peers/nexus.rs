//! `nexus-timer`, with its default tick and bounded storage.
//!
//! Its docs advise the wheel for arbitrary deadlines, polled with `poll_and_rebalance`, and one
//! `TimeoutQueue` for each timeout where there are only a few. Both are measured.

use std::time::{Duration, Instant};

use anyhow::Result;
use nexus_timer::{BoundedTimeoutQueue, BoundedWheel, TimerHandle};

use crate::clock::{self, MILLISECOND};
use crate::interface::Timers;

pub struct NexusWheel {
    wheel: BoundedWheel<u32>,
    handles: Vec<Option<TimerHandle<u32>>>,
}

impl Timers for NexusWheel {
    const TICK: u64 = MILLISECOND;

    fn new(count: usize) -> Result<Self> {
        let handles = (0..count).map(|_| None).collect();
        Ok(Self { wheel: BoundedWheel::bounded(count, Instant::now()), handles })
    }

    #[inline]
    fn arm(&mut self, timer: u32, delay: u64) {
        let deadline = Instant::now() + Duration::from_nanos(delay);
        let handle = &mut self.handles[timer as usize];
        *handle = Some(match handle.take() {
            Some(pending) => self.wheel.reschedule(pending, deadline),
            None => self.wheel.schedule(deadline, timer),
        });
    }

    #[inline]
    fn cancel(&mut self, timer: u32) {
        if let Some(handle) = self.handles[timer as usize].take() {
            self.wheel.cancel(handle);
        }
    }

    #[inline]
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone) {
        burst.for_each(|timer| super::prefetch(&self.handles[timer as usize]));
    }

    #[inline]
    fn poll(&mut self, fired: &mut Vec<u32>) {
        let before = fired.len();
        self.wheel.poll_and_rebalance(Instant::now(), fired);
        for &timer in &fired[before..] {
            self.wheel.free(self.handles[timer as usize].take().expect("it was pending"));
        }
    }

    fn is_pending(&self, timer: u32) -> bool {
        self.handles[timer as usize].is_some()
    }
}

pub struct NexusQueues {
    /// Each with its timeout.
    queues: Vec<(u64, BoundedTimeoutQueue<u32>)>,
    /// Each with the index of its queue.
    handles: Vec<Option<(usize, TimerHandle<u32>)>>,
    /// Zero on `CLOCK_MONOTONIC`.
    epoch: Instant,
}

impl NexusQueues {
    #[inline]
    fn schedule(&mut self, timer: u32, timeout: u64, now: Instant) {
        self.cancel(timer);
        let known = self.queues.iter().position(|queue| queue.0 == timeout);
        let index = known.unwrap_or_else(|| self.add_queue(timeout));
        self.handles[timer as usize] = Some((index, self.queues[index].1.schedule(now, timer)));
    }

    #[cold]
    fn add_queue(&mut self, timeout: u64) -> usize {
        if self.queues.iter().all(|queue| queue.1.is_empty()) {
            self.queues.clear();
        }
        let (duration, capacity) = (Duration::from_nanos(timeout), self.handles.len());
        self.queues.push((timeout, BoundedTimeoutQueue::bounded(duration, capacity, self.epoch)));
        self.queues.len() - 1
    }
}

impl Timers for NexusQueues {
    /// The time of arming and the timeout are rounded separately.
    const TICK: u64 = 2 * MILLISECOND;

    fn new(count: usize) -> Result<Self> {
        let epoch = Instant::now() - Duration::from_nanos(clock::now());
        Ok(Self { queues: Vec::new(), handles: (0..count).map(|_| None).collect(), epoch })
    }

    #[inline]
    fn arm(&mut self, timer: u32, delay: u64) {
        self.schedule(timer, delay, Instant::now());
    }

    fn arm_backdated(&mut self, timer: u32, delay: u64, deadline: u64) {
        self.schedule(timer, delay, self.epoch + Duration::from_nanos(deadline - delay));
    }

    #[inline]
    fn cancel(&mut self, timer: u32) {
        if let Some((index, handle)) = self.handles[timer as usize].take() {
            self.queues[index].1.cancel(handle);
        }
    }

    #[inline]
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone) {
        burst.for_each(|timer| super::prefetch(&self.handles[timer as usize]));
    }

    #[inline]
    fn poll(&mut self, fired: &mut Vec<u32>) {
        let now = Instant::now();
        for (_, queue) in &mut self.queues {
            let before = fired.len();
            queue.poll(now, fired);
            for &timer in &fired[before..] {
                queue.free(self.handles[timer as usize].take().expect("it was pending").1);
            }
        }
    }

    fn is_pending(&self, timer: u32) -> bool {
        self.handles[timer as usize].is_some()
    }
}
