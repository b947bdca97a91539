//! An upper bound on the time, from the cycle counter.
//!
//! Each thread extrapolates from its own latest kernel reading, for at most 16 µs, at a rate an
//! eighth above the one it has measured. That covers the tenth by which NTP may speed the clock
//! up, and makes the bound at most 2.5 µs too high. A counter that jumps either way leaves the
//! window, and the kernel is asked; the rate is then distrusted until two measurements agree.
//! Only a step back that lands inside the window, and so undoes the time since, cannot be seen.
//!
//! Arm's counter runs at anything from 1 MHz to 1 GHz, and firmware may misstate which, so its rate
//! is measured too. A coarse tick needs no further margin: the kernel's clock is made of the same
//! ticks, and stands still between them.

use std::cell::Cell;
use std::sync::LazyLock;

use crate::descriptor::read_text;

const WINDOW_NS: u64 = 16_000;
/// On x86, the counter may be read a little ahead of the instructions before it.
const SLACK_NS: u64 = 400;
/// Long enough for the time between a counter and a kernel reading not to matter.
const MEASUREMENT_NS: u64 = 500_000;
/// The longest tick that is of use. The bounds given within one creep upwards, unchecked.
const LONGEST_TICK_NS: u64 = 256;

struct Extrapolator {
    /// Whether the counter may be used at all.
    usable: fn() -> bool,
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
    const fn new(usable: fn() -> bool) -> Self {
        Self {
            usable,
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
            let rate = if rate >> 32 < LONGEST_TICK_NS.into() { rate as u64 } else { 0 };
            let trusted = rate.abs_diff(previous) < rate / 64 && (self.usable)();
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
    thread_local! {
        static EXTRAPOLATOR: Extrapolator = const { Extrapolator::new(uses_cycle_counter) };
    }
    EXTRAPOLATOR.with(|extrapolator| extrapolator.bound(cycles(), kernel))
}

/// Whether the kernel itself keeps time by the counter, and so has found it steady across CPUs.
pub fn uses_cycle_counter() -> bool {
    static TRUSTED: LazyLock<bool> = LazyLock::new(|| {
        let source = "/sys/devices/system/clocksource/clocksource0/current_clocksource";
        match read_text(source).unwrap_or_default().trim() {
            "tsc" => cfg!(target_arch = "x86_64"),
            "arch_sys_counter" => cfg!(target_arch = "aarch64"),
            _ => false,
        }
    });
    *TRUSTED
}

#[inline(always)]
fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(target_arch = "aarch64")]
    // SAFETY: Linux lets every process read the register, or else emulates the read.
    return unsafe {
        let cycles;
        // Without the `isb`, the read could run any distance ahead, and a timer be armed early.
        std::arch::asm!("isb", "mrs {}, cntvct_el0", out(reg) cycles, options(nostack, preserves_flags));
        cycles
    };
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes a bound about every microsecond for 50 ms. `read` gives the counter and the kernel's
    /// clock, from the step and the true time. Returns how many bounds needed no kernel reading.
    fn simulate(usable: fn() -> bool, mut read: impl FnMut(u64, u64) -> (u64, u64)) -> usize {
        let (extrapolator, mut rng) = (Extrapolator::new(usable), fastrand::Rng::with_seed(9));
        let (mut time, mut cheap, mut previous) = (1_000_000_000, 0, 0);
        for step in 0..50_000 {
            time += rng.u64(1..2000);
            let ((cycles, now), mut asked) = (read(step, time), false);
            let bound = extrapolator.bound(cycles, || {
                asked = true;
                now
            });
            assert!((now..=now + 2500).contains(&bound), "step {step}: {bound} at {now}");
            assert!(bound > previous);
            (previous, cheap) = (bound, cheap + usize::from(!asked));
        }
        cheap
    }

    /// A 3 GHz counter, upset by `fault`.
    fn run(mut fault: impl FnMut(u64, u64) -> u64) -> usize {
        simulate(|| true, |step, time| (fault(step, time * 3), time))
    }

    /// A counter that adds `stride` so many times a second, and a clock that moves only with it.
    fn run_coarse(hertz: u64, stride: u64) -> usize {
        let read = |_, time| {
            let ticks = time * hertz / 1_000_000_000;
            (ticks * stride, ticks * 1_000_000_000 / hertz)
        };
        simulate(|| true, read)
    }

    #[test]
    fn a_steady_counter_spares_most_kernel_readings() {
        assert!(run(|_, cycles| cycles) > 40_000);
    }

    #[test]
    fn a_counter_that_the_kernel_shuns_is_never_used() {
        assert_eq!(simulate(|| false, |_, time| (time * 3, time)), 0);
    }

    #[test]
    fn the_coarse_counters_of_arm_serve_unless_they_are_too_slow() {
        for hertz in [4_000_000, 19_200_000, 24_000_000, 54_000_000, 1_050_000_000] {
            assert!(run_coarse(hertz, 1) > 40_000, "{hertz} Hz");
        }
        // Since Armv8.6 the unit is a nanosecond, however seldom the counter moves.
        assert!(run_coarse(25_000_000, 40) > 40_000);
        assert_eq!(run_coarse(1_000_000, 1), 0);
    }

    #[test]
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    fn this_processors_counter_moves() {
        let before = cycles();
        std::thread::sleep(std::time::Duration::from_millis(1));
        assert_ne!(cycles(), before);
    }

    #[test]
    fn no_bound_on_this_machine_is_before_an_earlier_kernel_reading() {
        for _ in 0..200_000 {
            let before = crate::clock::now();
            let bound = upper_bound(crate::clock::now);
            assert!(bound >= before, "{bound} after {before}");
        }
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
