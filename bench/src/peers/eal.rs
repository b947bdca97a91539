//! DPDK's environment, which all of the DPDK peers run in.
//!
//! The dynamic linker is asked which library the timer calls reach, so neither DPDK's nor the
//! drop-in can be measured under the other's name.

use std::ffi::{CStr, CString, c_char, c_int};
use std::path::PathBuf;
use std::{fs, thread};

use anyhow::{Result, bail, ensure};

use crate::clock::CycleRate;
use crate::host;

pub const STOCK_FILE: &str = "librte_timer.so";

unsafe extern "C" {
    safe fn bench_eal_timer_library() -> *const c_char;
    pub safe fn bench_eal_cycles() -> u64;
    fn bench_eal_open(argc: c_int, argv: *mut *mut c_char) -> *const c_char;
    fn bench_eal_close();
    fn rte_eal_get_runtime_dir() -> *const c_char;
}

/// Proof that the EAL and the timer library have started. They refuse to start twice in a process.
pub struct Eal {
    /// Measured here: DPDK's own figure is rounded, enough to make its timers look early.
    pub rate: CycleRate,
    /// What a primary has to remove, since DPDK does not.
    runtime_dir: Option<PathBuf>,
}

/// A secondary runs on lcore 1, and the others on lcore 0.
#[derive(PartialEq)]
pub enum Role {
    Alone,
    Primary,
    Secondary,
}

impl Eal {
    /// Starts on the calling thread's CPU, with the timer library in the file `wanted`.
    pub fn start(prefix: &str, role: Role, wanted: &str) -> Result<Self> {
        // SAFETY: the shim returns a string that lives as long as the library it names.
        let library = unsafe { CStr::from_ptr(bench_eal_timer_library()) }.to_string_lossy();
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
        unsafe { started(bench_eal_open(argv.len() as c_int, argv.as_mut_ptr())) }?;
        // SAFETY: the EAL has started, and returns a static C string.
        let runtime_dir = unsafe { CStr::from_ptr(rte_eal_get_runtime_dir()) }.to_string_lossy();
        let runtime_dir = Some(PathBuf::from(&*runtime_dir))
            .filter(|dir| role != Role::Secondary && dir.ends_with(prefix));
        Ok(Self { rate: CycleRate::measure(|| bench_eal_cycles()), runtime_dir })
    }
}

impl Drop for Eal {
    fn drop(&mut self) {
        let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
        // SAFETY: the EAL has started, and nothing uses it after this.
        unsafe { bench_eal_close() };
        let Some(dir) = &self.runtime_dir else { return };
        // The event device never frees all of its memory, and DPDK leaves those pages' files.
        let page_file = format!("/{}map_", dir.file_name().unwrap_or_default().display());
        let paths = maps.lines().filter_map(|line| line.find('/').map(|start| &line[start..]));
        for path in paths.filter(|path| path.contains(&page_file)) {
            let _ = fs::remove_file(path);
        }
        if let Err(error) = fs::remove_dir_all(dir) {
            eprintln!("cannot remove {}: {error}", dir.display());
        }
    }
}

/// The result of a shim's set-up.
///
/// # Safety
/// `error` must be null or a C string.
pub unsafe fn started(error: *const c_char) -> Result<()> {
    if !error.is_null() {
        // SAFETY: the caller vouches for it.
        let error = unsafe { CStr::from_ptr(error) }.to_string_lossy();
        bail!("cannot start DPDK: {error}; scripts/hugepages sets up the pages it needs");
    }
    Ok(())
}

/// Repeats `poll` on this thread, which is the lcore, until `wait` has returned on another.
pub fn poll_during<R: Send>(wait: impl FnOnce() -> R + Send, poll: impl Fn()) -> R {
    thread::scope(|scope| {
        let waiter = scope.spawn(wait);
        while !waiter.is_finished() {
            (0..1024).for_each(|_| poll());
        }
        waiter.join().expect("the waiting thread panicked")
    })
}
