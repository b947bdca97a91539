//! DPDK's `librte_timer`, through `rte_timer_alt_*`, and the drop-in for it, through the same calls.
//!
//! The timers are one `rte_malloc` array on huge pages. The dynamic linker is asked which library
//! the calls reach, so neither can be measured under the other's name.

use std::ffi::{CStr, CString, c_char, c_int};
use std::path::PathBuf;
use std::{fs, process};

use anyhow::{Result, bail, ensure};

use crate::clock::CycleRate;
use crate::host;
use crate::interface::{Primary, Timers};

pub const DROP_IN_FILE: &str = "libshmtimer_dpdk.so";

unsafe extern "C" {
    safe fn bench_dpdk_library() -> *const c_char;
    safe fn bench_dpdk_cycles() -> u64;
    fn bench_dpdk_open(argc: c_int, argv: *mut *mut c_char, count: usize) -> *const c_char;
    fn bench_dpdk_close();
    fn bench_dpdk_arm(timer: u32, cycles: u64) -> c_int;
    fn bench_dpdk_cancel(timer: u32) -> c_int;
    fn bench_dpdk_prefetch(timer: u32);
    fn bench_dpdk_pending(timer: u32) -> c_int;
    fn bench_dpdk_poll(fired: *mut u32) -> usize;
    fn bench_dpdk_start_periodic(cycles: u64) -> c_int;
    fn bench_dpdk_poll_periodic() -> i64;
    fn rte_eal_get_runtime_dir() -> *const c_char;
}

pub type Dpdk = RteTimers<false>;
pub type DropIn = RteTimers<true>;

/// Proof that the shim is open with `count` timers. The EAL refuses to start twice in a process.
pub struct RteTimers<const DROP_IN: bool> {
    count: usize,
    /// Measured here: DPDK's own figure is rounded, enough to make its timers look early.
    rate: CycleRate,
    /// What a primary has to remove, since DPDK does not.
    runtime_dir: Option<PathBuf>,
}

#[derive(PartialEq)]
enum Role {
    Alone,
    Primary,
    Secondary,
}

impl<const DROP_IN: bool> RteTimers<DROP_IN> {
    fn open(prefix: &str, role: Role, count: usize) -> Result<Self> {
        // SAFETY: the shim returns a string that lives as long as the library it names.
        let library = unsafe { CStr::from_ptr(bench_dpdk_library()) }.to_string_lossy();
        let wanted = if DROP_IN { DROP_IN_FILE } else { "librte_timer.so" };
        ensure!(library.contains(wanted), "rte_timer_alt_reset is in {library}, not in {wanted}");

        let (lcore, mode) = match role {
            Role::Alone => (0, "--huge-unlink"),
            Role::Primary => (0, "--proc-type=primary"),
            Role::Secondary => (1, "--proc-type=secondary"),
        };
        let cpu = host::cpus()?[0];
        let line = format!(
            "bench --no-pci --no-telemetry --file-prefix={prefix} --log-level=*:error \
             --lcores={lcore}@{cpu} {mode}"
        );
        let words = line.split(' ').map(|word| Ok(CString::new(word)?.into_raw()));
        let argv = words.collect::<Result<Vec<_>>>()?.leak();
        // SAFETY: the arguments are C strings, leaked because the EAL may keep them.
        let error = unsafe { bench_dpdk_open(argv.len() as c_int, argv.as_mut_ptr(), count) };
        if !error.is_null() {
            // SAFETY: an error from the shim is a C string.
            let error = unsafe { CStr::from_ptr(error) }.to_string_lossy();
            bail!("cannot start DPDK: {error}; scripts/hugepages sets up the pages it needs");
        }
        // SAFETY: the EAL has started, and returns a static C string.
        let runtime_dir = unsafe { CStr::from_ptr(rte_eal_get_runtime_dir()) }.to_string_lossy();
        let runtime_dir = Some(PathBuf::from(&*runtime_dir))
            .filter(|dir| role != Role::Secondary && dir.ends_with(prefix));
        Ok(Self { count, rate: CycleRate::measure(|| bench_dpdk_cycles()), runtime_dir })
    }
}

impl<const DROP_IN: bool> Drop for RteTimers<DROP_IN> {
    fn drop(&mut self) {
        // SAFETY: the shim is open, and nothing uses it after this.
        unsafe { bench_dpdk_close() };
        if let Some(dir) = &self.runtime_dir
            && let Err(error) = fs::remove_dir_all(dir)
        {
            eprintln!("cannot remove {}: {error}", dir.display());
        }
    }
}

impl<const DROP_IN: bool> Timers for RteTimers<DROP_IN> {
    const MAY_BE_SAMPLED: bool = !DROP_IN;

    fn new(count: usize) -> Result<Self> {
        Self::open(&format!("bench-{}", process::id()), Role::Alone, count)
    }

    #[inline]
    fn arm(&mut self, timer: u32, delay: u64) {
        assert!((timer as usize) < self.count);
        // SAFETY: the shim is open and the timer exists.
        assert_eq!(unsafe { bench_dpdk_arm(timer, self.rate.cycles(delay)) }, 0);
    }

    #[inline]
    fn cancel(&mut self, timer: u32) {
        assert!((timer as usize) < self.count);
        // SAFETY: the shim is open and the timer exists.
        assert_eq!(unsafe { bench_dpdk_cancel(timer) }, 0);
    }

    #[inline]
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone) {
        for timer in burst {
            assert!((timer as usize) < self.count);
            // SAFETY: the shim is open and the timer exists.
            unsafe { bench_dpdk_prefetch(timer) };
        }
    }

    #[inline]
    fn poll(&mut self, fired: &mut Vec<u32>) {
        // SAFETY: the shim is open, and one call fires each timer, and the periodic one, at most once.
        unsafe { super::append_from_c(fired, self.count + 1, |room| bench_dpdk_poll(room)) };
    }

    fn is_pending(&self, timer: u32) -> bool {
        assert!((timer as usize) < self.count);
        // SAFETY: the shim is open and the timer exists.
        unsafe { bench_dpdk_pending(timer) != 0 }
    }
}

impl Primary for Dpdk {
    type Secondary = Self;

    fn create(prefix: &str, count: usize) -> Result<Self> {
        Self::open(prefix, Role::Primary, count)
    }

    fn attach(prefix: &str, count: usize) -> Result<Self> {
        Self::open(prefix, Role::Secondary, count)
    }

    fn start_periodic(&mut self, period: u64) {
        // SAFETY: the shim is open.
        assert_eq!(unsafe { bench_dpdk_start_periodic(self.rate.cycles(period)) }, 0);
    }

    #[inline]
    fn poll_periodic(&mut self, lateness: &mut Vec<i64>) {
        // SAFETY: the shim is open.
        let cycles = unsafe { bench_dpdk_poll_periodic() };
        if cycles != i64::MIN {
            lateness.push(self.rate.nanoseconds(cycles));
        }
    }
}
