//! `tokio-util`'s `DelayQueue`, on a current-thread runtime with only the time driver.
//!
//! The queue learns the time from that driver, so a poll is one turn of the runtime, and then
//! `poll_expired` until it has no more.

use std::future;
use std::task::Poll;
use std::time::Duration;

use anyhow::Result;
use tokio::runtime::{Builder, EnterGuard, Runtime};
use tokio::task::{coop, yield_now};
use tokio_util::time::delay_queue::{DelayQueue, Key};

use crate::clock::MILLISECOND;
use crate::interface::Timers;

pub struct TokioDelayQueue {
    queue: DelayQueue<u32>,
    keys: Vec<Option<Key>>,
    runtime: &'static Runtime,
    _context: EnterGuard<'static>,
}

impl Timers for TokioDelayQueue {
    const TICK: u64 = MILLISECOND;

    fn new(count: usize) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_time().build()?;
        let runtime: &Runtime = Box::leak(Box::new(runtime));
        let _context = runtime.enter();
        let queue = DelayQueue::with_capacity(count);
        Ok(Self { queue, keys: vec![None; count], runtime, _context })
    }

    #[inline]
    fn arm(&mut self, timer: u32, delay: u64) {
        let delay = Duration::from_nanos(delay);
        match &mut self.keys[timer as usize] {
            Some(key) => self.queue.reset(key, delay),
            vacant => *vacant = Some(self.queue.insert(timer, delay)),
        }
    }

    #[inline]
    fn cancel(&mut self, timer: u32) {
        if let Some(key) = self.keys[timer as usize].take() {
            self.queue.remove(&key);
        }
    }

    #[inline]
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone) {
        burst.for_each(|timer| super::prefetch(&self.keys[timer as usize]));
    }

    #[inline]
    fn poll(&mut self, fired: &mut Vec<u32>) {
        let drain = future::poll_fn(|context| {
            while let Poll::Ready(Some(expired)) = self.queue.poll_expired(context) {
                let timer = expired.into_inner();
                self.keys[timer as usize] = None;
                fired.push(timer);
            }
            Poll::Ready(())
        });
        self.runtime.block_on(async {
            yield_now().await;
            // Or the task's budget would end the poll with timers still due.
            coop::unconstrained(drain).await;
        });
    }

    fn is_pending(&self, timer: u32) -> bool {
        self.keys[timer as usize].is_some()
    }
}
