//! An upper bound on the time, from the cycle counter.
//!
//! Each thread extrapolates from its own latest kernel reading, for at most 16 µs, at a rate an
//! eighth above the one it has measured. That covers the tenth by which NTP may speed the clock
//! up, and makes the bound at most 2.5 µs too high. A counter that jumps either way leaves the
//! window, and the kernel is asked; the rate is then distrusted until two measurements agree.
//! Only a step back that lands inside the window, and so undoes the time since, cannot be seen.

use std::cell::Cell;
use std::sync::LazyLock;

use crate::descriptor::read_text;

const WINDOW_NS: u64 = 16_000;
/// The counter may be read a little ahead of the instructions before it.
const SLACK_NS: u64 = 400;
/// Long enough for the time between a counter and a kernel reading not to matter.
const MEASUREMENT_NS: u64 = 500_000;

struct Extrapolator {
    /// The counter just before the latest kernel reading, and that reading plus the slack.
    cycles: Cell<u64>,
    time: Cell<u64>,
    /// For how many cycles the extrapolation holds. Zero while the rate is not trusted.
    window: Cell<u64>,
    /// Nanoseconds per cycle, times 2^32, with the margin.
    rate: Cell<u64>,
    /// The bound given last. Each is later, so that equal delays expire in the order of arming.
    latest: Cell<u64>,
    /// The counter and the time when the measurement under way began, and the rate found before.
    measurement: Cell<(u64, u64, u64)>,
}

impl Extrapolator {
    const fn new() -> Self {
        Self {
            cycles: Cell::new(0),
            time: Cell::new(0),
            window: Cell::new(0),
            rate: Cell::new(0),
            latest: Cell::new(0),
            measurement: Cell::new((0, 0, 0)),
        }
    }

    #[inline(always)]
    fn bound(&self, cycles: u64, kernel: impl FnOnce() -> u64) -> u64 {
        let elapsed = cycles.wrapping_sub(self.cycles.get());
        let bound = if elapsed < self.window.get() {
            self.time.get() + ((elapsed * self.rate.get()) >> 32)
        } else {
            self.anchor(cycles, kernel)
        };
        self.latest.set(bound.max(self.latest.get() + 1));
        self.latest.get()
    }

    #[cold]
    #[inline(never)]
    fn anchor(&self, cycles: u64, kernel: impl FnOnce() -> u64) -> u64 {
        let now = kernel();
        self.cycles.set(cycles);
        self.time.set(now + SLACK_NS);
        let (start_cycles, start, previous) = self.measurement.get();
        let span = now.saturating_sub(start);
        if span >= MEASUREMENT_NS {
            let counted = u128::from(cycles.wrapping_sub(start_cycles));
            let rate = (u128::from(span) << 32).checked_div(counted).unwrap_or(0);
            let rate = u64::try_from(rate).ok().filter(|&rate| rate < 1 << 40).unwrap_or(0);
            let trusted = rate.abs_diff(previous) < rate / 64 && uses_cycle_counter();
            self.rate.set(rate.max(previous) / 8 * 9 + 9);
            self.window.set(if trusted { (WINDOW_NS << 32) / self.rate.get() } else { 0 });
            self.measurement.set((cycles, now, rate));
        }
        now
    }
}

/// A time that is not before what `kernel` would give, and at most 2.5 µs after it.
#[inline(always)]
pub fn upper_bound(kernel: impl FnOnce() -> u64) -> u64 {
    thread_local!(static EXTRAPOLATOR: Extrapolator = const { Extrapolator::new() });
    EXTRAPOLATOR.with(|extrapolator| extrapolator.bound(cycles(), kernel))
}

/// Whether the kernel itself keeps time by the counter, and so has found it steady across CPUs.
pub fn uses_cycle_counter() -> bool {
    static TRUSTED: LazyLock<bool> = LazyLock::new(|| {
        let source = "/sys/devices/system/clocksource/clocksource0/current_clocksource";
        let source = read_text(source).unwrap_or_default();
        cfg!(target_arch = "x86_64") && source.trim() == "tsc"
    });
    *TRUSTED
}

#[inline(always)]
fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(target_arch = "x86_64"))]
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads a 3 GHz counter, upset by `fault`, about every microsecond for 50 ms. Returns how
    /// many of the bounds needed no kernel reading.
    fn run(mut fault: impl FnMut(u64, u64) -> u64) -> usize {
        let (extrapolator, mut rng) = (Extrapolator::new(), fastrand::Rng::with_seed(9));
        let (mut now, mut cheap, mut previous) = (1_000_000_000, 0, 0);
        for step in 0..50_000 {
            now += rng.u64(1..2000);
            let mut asked = false;
            let bound = extrapolator.bound(fault(step, now * 3), || {
                asked = true;
                now
            });
            assert!((now..=now + 2500).contains(&bound), "step {step}: {bound} at {now}");
            assert!(bound > previous);
            (previous, cheap) = (bound, cheap + usize::from(!asked));
        }
        cheap
    }

    #[test]
    fn a_steady_counter_spares_most_kernel_readings() {
        assert_eq!(run(|_, cycles| cycles) > 40_000, uses_cycle_counter());
    }

    #[test]
    fn the_bound_holds_when_the_counter_jumps_restarts_or_differs_between_cpus() {
        run(|step, cycles| cycles + step / 7000 * 9_000_000_000);
        run(|step, cycles| if step < 20_000 { cycles } else { cycles - 3_050_000_000 });
        run(|step, cycles| cycles + step / 300 % 2 * 1_000_000);
    }

    #[test]
    fn the_bound_holds_when_ntp_speeds_the_clock_up_by_a_tenth() {
        let mut change = None;
        run(|step, cycles| match step {
            ..20_000 => cycles,
            _ => cycles - (cycles - *change.get_or_insert(cycles)) / 11,
        });
    }
}
