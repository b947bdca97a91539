//! shmtimer's served path from C: a subscriber that calls `libshmtimer.so`, and holds an lcore for
//! each list.

use std::ffi::c_char;
use std::ptr;

use anyhow::Result;

use super::shmtimer_served::lcores_of;
use super::{append_from_c, libshmtimer};
use crate::clock::{self, CycleRate};
use crate::interface::{BATCH, Subscriber, Ticking};
use crate::shape::Shape;

unsafe extern "C" {
    fn bench_c_served_open(
        path: *const c_char,
        prefix: *const c_char,
        lcores: *const c_char,
        shape: &Shape,
    ) -> *const c_char;
    fn bench_c_served_close();
    fn bench_c_served_arm(
        list: u32,
        queue: u32,
        timer: u32,
        deadline: u64,
        key: *const u8,
        key_len: usize,
    );
    fn bench_c_served_has_key(queue: u32, key: *const u8, key_len: usize) -> bool;
    fn bench_c_served_start_tick(list: u32, tick: u32, period: u64) -> u64;
    fn bench_c_receive_batch(queue: u32, received: *mut u32, limit: usize) -> usize;
    fn bench_c_receive_one(queue: u32, received: *mut u32) -> usize;
}

/// Proof that the shim is open with `shape`. The library checks each id.
pub struct CSubscriber {
    shape: Shape,
}

impl Subscriber for CSubscriber {
    const IN_ORDER: bool = true;

    fn attach(prefix: &str, shape: Shape) -> Result<Self> {
        // SAFETY: the shim is given C strings, and returns null or a C string.
        unsafe {
            libshmtimer::open(prefix, lcores_of(shape), |path, prefix, lcores| {
                bench_c_served_open(path, prefix, lcores, &shape)
            })
        }?;
        Ok(Self { shape })
    }

    #[inline]
    fn now(&self) -> u64 {
        clock::now()
    }

    fn rate(&self) -> CycleRate {
        CycleRate::NANOSECONDS
    }

    #[inline]
    fn arm_at(&self, timer: u32, deadline: u64) -> u64 {
        let (list, queue) = (self.shape.list_of(timer), self.shape.queue_of(timer));
        let key = self.shape.key_of(timer);
        let (bytes, length) =
            key.as_ref().map_or((ptr::null(), 0), |key| (key.as_ptr(), key.len()));
        // SAFETY: the queue exists, and the key is null or that long.
        unsafe { bench_c_served_arm(list, queue, timer, deadline, bytes, length) };
        deadline
    }

    fn batches(&self) -> impl FnMut(&mut Vec<u32>) {
        |received| {
            for queue in 0..self.shape.queues() as u32 {
                // SAFETY: the queue exists, and the shim writes no more than its limit.
                unsafe {
                    append_from_c(received, BATCH, |room| bench_c_receive_batch(queue, room, BATCH))
                };
            }
        }
    }

    #[inline]
    fn receive_one(&self, queue: usize, received: &mut Vec<u32>) {
        assert!(queue < self.shape.all_queues());
        // SAFETY: the queue exists, and the shim writes at most one.
        unsafe { append_from_c(received, 1, |room| bench_c_receive_one(queue as u32, room)) };
    }

    fn has_key(&self, timer: u32) -> bool {
        self.shape.key_of(timer).is_some_and(|key| {
            // SAFETY: the queue exists, and the key is that long.
            unsafe { bench_c_served_has_key(self.shape.queue_of(timer), key.as_ptr(), key.len()) }
        })
    }
}

impl Ticking for CSubscriber {
    fn start_tick(&self, tick: usize, period: u64) -> u64 {
        assert!(self.shape.queues() + tick < self.shape.all_queues());
        // SAFETY: the tick's queue exists.
        unsafe { bench_c_served_start_tick(self.shape.list_of_tick(tick), tick as u32, period) }
    }
}

impl Drop for CSubscriber {
    fn drop(&mut self) {
        // SAFETY: the shim is open, and nothing uses it after this.
        unsafe { bench_c_served_close() };
    }
}
