//! `CLOCK_MONOTONIC` in nanoseconds, and timing with it.

use std::thread;
use std::time::Duration;

pub const MICROSECOND: u64 = 1_000;
pub const MILLISECOND: u64 = 1_000_000;
pub const SECOND: u64 = 1_000_000_000;

#[inline]
pub fn now() -> u64 {
    read(libc::CLOCK_MONOTONIC)
}

/// The CPU time that all of this process's threads have used.
pub fn cpu_time() -> u64 {
    read(libc::CLOCK_PROCESS_CPUTIME_ID)
}

/// As [`cpu_time`], for another process.
pub fn cpu_time_of(pid: libc::pid_t) -> anyhow::Result<u64> {
    let mut clock = 0;
    // SAFETY: `clock` is a valid place for the result.
    let status = unsafe { libc::clock_getcpuclockid(pid, &mut clock) };
    anyhow::ensure!(status == 0, "cannot read the CPU time of process {pid}");
    Ok(read(clock))
}

#[inline]
fn read(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a valid place for the result.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * SECOND + time.tv_nsec as u64
}

/// Returns the first reading at or after `deadline`. It spins, since a core that slept comes back
/// slow and cold.
#[inline]
pub fn spin_until(deadline: u64) -> u64 {
    loop {
        let time = now();
        if time >= deadline {
            return time;
        }
    }
}

/// How long `work` takes, with one [`overhead`] included.
#[inline]
pub fn time(work: impl FnOnce()) -> u64 {
    let start = now();
    work();
    now() - start
}

/// What timing nothing at all measures.
pub fn overhead() -> f64 {
    const READINGS: u64 = 200;
    let batch = || (0..READINGS).map(|_| time(|| ())).sum::<u64>();
    (0..10).map(|_| batch()).fold(u64::MAX, u64::min) as f64 / READINGS as f64
}

/// The speed of a cycle counter against this clock.
#[derive(Clone, Copy)]
pub struct CycleRate {
    /// Cycles per nanosecond, with 32 bits of fraction.
    scaled: u128,
}

impl CycleRate {
    /// That of this clock itself.
    pub const NANOSECONDS: Self = Self { scaled: 1 << 32 };

    pub fn measure(counter: impl Fn() -> u64) -> Self {
        // The tightest of several brackets is one that was not interrupted.
        let read_both = || {
            let brackets = (0..16).map(|_| (now(), counter(), now()));
            let (time, cycles, _) = brackets.min_by_key(|(from, _, to)| to - from).unwrap();
            (time, cycles)
        };
        let start = read_both();
        thread::sleep(Duration::from_millis(10));
        let end = read_both();
        Self { scaled: (u128::from(end.1 - start.1) << 32) / u128::from(end.0 - start.0) }
    }

    #[inline]
    pub fn cycles(self, nanoseconds: u64) -> u64 {
        ((u128::from(nanoseconds) * self.scaled) >> 32) as u64
    }

    pub fn nanoseconds(self, cycles: i64) -> i64 {
        ((i128::from(cycles) << 32) / self.scaled as i128) as i64
    }
}
