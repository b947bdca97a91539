//! The least that any shared timer list must do: read the cycle counter, take a spinlock and write
//! one cache line. It keeps no order, so its poll serves only the checks.

use std::hint;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;

use crate::clock::CycleRate;
#[cfg(not(target_arch = "x86_64"))]
use crate::clock::now as cycles;
use crate::interface::Timers;

#[cfg(target_arch = "x86_64")]
#[inline]
fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

#[derive(Clone, Default)]
#[repr(align(64))]
struct Record {
    deadline: Option<u64>,
}

pub struct Floor {
    locked: AtomicBool,
    records: Vec<Record>,
    rate: CycleRate,
}

impl Floor {
    #[inline]
    fn write(&mut self, timer: u32, deadline: Option<u64>) {
        // Hidden from the optimiser, which could see that no other thread has the lock.
        let locked = hint::black_box(&self.locked);
        while locked.swap(true, Ordering::Acquire) {
            hint::spin_loop();
        }
        self.records[timer as usize].deadline = deadline;
        locked.store(false, Ordering::Release);
    }
}

impl Timers for Floor {
    fn new(count: usize) -> Result<Self> {
        let records = vec![Record::default(); count];
        Ok(Self { locked: AtomicBool::new(false), records, rate: CycleRate::measure(cycles) })
    }

    #[inline]
    fn arm(&mut self, timer: u32, delay: u64) {
        self.write(timer, Some(cycles() + self.rate.cycles(delay)));
    }

    #[inline]
    fn cancel(&mut self, timer: u32) {
        self.write(timer, None);
    }

    #[inline]
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone) {
        burst.for_each(|timer| super::prefetch(&self.records[timer as usize]));
    }

    fn poll(&mut self, fired: &mut Vec<u32>) {
        let now = cycles();
        for (timer, record) in (0..).zip(&mut self.records) {
            if record.deadline.take_if(|deadline| *deadline <= now).is_some() {
                fired.push(timer);
            }
        }
    }

    fn is_pending(&self, timer: u32) -> bool {
        self.records[timer as usize].deadline.is_some()
    }
}
