//! What an implementation provides in order to be measured.
//!
//! Workloads are generic over these traits, so the timed loops dispatch statically. Times are
//! nanoseconds, and deadlines are on `CLOCK_MONOTONIC`. A process makes at most one value of one
//! implementation. An operation that fails panics, which fails the measurement.

use anyhow::Result;

use crate::clock::{self, CycleRate};
use crate::shape::Shape;

/// One list of one-shot timers, addressed by index.
pub trait Timers: Sized {
    /// The tick that deadlines are rounded to, up or down. Zero if they are exact.
    const TICK: u64 = 0;

    /// Whether a short sample costs the same per operation as a long run. That takes a structure
    /// that defers no work, and whose shape does not depend on the order it was filled in.
    const MAY_BE_SAMPLED: bool = false;

    /// Makes timers `0..count`, none of them pending.
    fn new(count: usize) -> Result<Self>;

    /// Reads the clock and arms `timer` to fire after `delay`, whether or not it is pending.
    fn arm(&mut self, timer: u32, delay: u64);

    /// Arms `timer` for `deadline`. The default is off by the time between two clock readings:
    /// good enough for set-up, but not for the workloads on the order of deadlines.
    fn arm_at(&mut self, timer: u32, deadline: u64) {
        self.arm(timer, deadline.saturating_sub(clock::now()));
    }

    /// Set-up only: as if `timer` had been armed with `delay`, at `deadline - delay`.
    fn arm_backdated(&mut self, timer: u32, _delay: u64, deadline: u64) {
        self.arm_at(timer, deadline);
    }

    /// Stops `timer`, if it is pending.
    fn cancel(&mut self, timer: u32);

    /// Starts fetching as much as its API lets a program reach of the timers about to be used.
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone);

    /// Reads the clock and appends every due timer to `fired`, without blocking.
    fn poll(&mut self, fired: &mut Vec<u32>);

    /// Whether `timer` is armed and has not fired. For checks; never timed.
    fn is_pending(&self, timer: u32) -> bool;

    /// The deadline, on any clock, that `timer` got when it was last armed for `asked`. `None` if
    /// the order of expiries cannot be checked against that. For checks; never timed.
    fn deadline_given(&self, _timer: u32, _asked: u64) -> Option<u64> {
        None
    }
}

/// Timers on the lists of several lcores, which one thread polls together.
pub trait Lists: Timers {
    /// As [`Timers::new`], but [`Timers::poll`] covers lists `0..lists`. [`Timers::arm`] uses list 0.
    fn with_lists(count: usize, lists: usize) -> Result<Self>;

    /// Arms `timer` on `list` for `deadline`. With a `period`, it catches up on every tick.
    fn arm_on(&mut self, list: u32, timer: u32, deadline: u64, period: Option<u64>);
}

/// The process that polls a list which another process arms timers on.
pub trait Primary: Sized {
    /// The other process's view of the list. The workload never polls it.
    type Secondary: Timers;

    /// Creates a list under the file prefix `prefix`, with room for `count` timers and a periodic one.
    fn create(prefix: &str, count: usize) -> Result<Self>;

    /// In the other process: attaches, and makes timers `0..count` that arm on the primary's list.
    fn attach(prefix: &str, count: usize) -> Result<Self::Secondary>;

    /// Arms the periodic timer. It must catch up on every tick, or a stall would count only once.
    fn start_periodic(&mut self, period: u64);

    /// Polls once, and appends how long after its deadline each callback ran.
    fn poll_periodic(&mut self, lateness: &mut Vec<i64>);
}

/// A timer whose consumer blocks in the kernel.
pub trait Sleeper: Sized {
    /// Makes the timer, and starts whatever serves it.
    fn new() -> Result<Self>;

    /// Arms the timer for `deadline` and blocks until its expiry arrives.
    fn sleep_until(&mut self, deadline: u64) -> Result<()>;
}

/// The most expiries that a [`Subscriber`] takes at once.
pub const BATCH: usize = 32;

/// The process whose service core polls a [`Subscriber`]'s timers and posts their expiries to it.
pub trait Service: Sized {
    /// Starts under the file prefix `prefix`, on the caller's CPU, with room for `shape`.
    fn start(prefix: &str, shape: Shape) -> Result<Self>;

    /// Keeps the service core running until `wait`, which blocks, has returned.
    fn serve_during<R: Send>(&mut self, wait: impl FnOnce() -> R + Send) -> R;
}

/// The process that arms timers for a [`Service`] and receives their expiries.
///
/// Its times are cycles of the implementation's own clock, so no error in converting them can make
/// a timer look early or late.
pub trait Subscriber: Sized {
    /// Whether each queue is promised its expiries in deadline order.
    const IN_ORDER: bool = false;

    /// Whether the lists come out the same, in shape and in memory, whatever order they are filled in.
    const FILLS_ALIKE: bool = false;

    /// Attaches, and makes the timers of `shape`, each with its number as its argument.
    fn attach(prefix: &str, shape: Shape) -> Result<Self>;

    fn now(&self) -> u64;

    fn rate(&self) -> CycleRate;

    /// Arms `timer` on its list for `deadline` or just after, and returns what its lateness counts from.
    fn arm_at(&self, timer: u32, deadline: u64) -> u64;

    /// A function that appends the arguments of up to [`BATCH`] waiting expiries from each of the
    /// shape's queues, and has finished with those when it returns. It does not block.
    fn batches(&self) -> impl FnMut(&mut Vec<u32>);

    /// Does the same for at most one expiry of `queue`, by the implementation's call for one.
    fn receive_one(&self, queue: usize, received: &mut Vec<u32>);

    /// Whether the key of `timer` can be found. For checks; never timed.
    fn has_key(&self, _timer: u32) -> bool {
        false
    }
}

/// A subscriber that can run the periodic timers of a shape [with ticks](Shape::with_ticks).
pub trait Ticking: Subscriber {
    /// Starts `tick`, and returns its first deadline, which is about one `period` away.
    fn start_tick(&self, tick: usize, period: u64) -> u64;
}
