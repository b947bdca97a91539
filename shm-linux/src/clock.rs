//! The segment's clock: the host's `CLOCK_MONOTONIC`, in nanoseconds.
//!
//! Only the kernel's reading ever makes a timer due. The cycle counter gives a cheaper upper
//! bound, which serves to arm and to tell that nothing is due yet.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::{fs, io};

use nix::time::ClockId;

pub use crate::counter::{not_before_now, uses_cycle_counter};

const BILLION: u64 = 1_000_000_000;
/// Where the kernel shows the offset.
pub const OFFSETS: &str = "/proc/self/timens_offsets";
const UNKNOWN: i64 = i64::MIN;

/// How far this process's time namespace is ahead of the host.
static OFFSET: AtomicI64 = AtomicI64::new(UNKNOWN);

/// The time, from the kernel.
#[inline]
pub fn now() -> u64 {
    let local = ClockId::CLOCK_MONOTONIC.now().expect("Linux has a monotonic clock");
    let local = local.tv_sec() as u64 * BILLION + local.tv_nsec() as u64;
    local.saturating_add_signed(-offset())
}

/// `time` as this process's own clock would show it.
pub(crate) fn local_timespec(time: u64) -> libc::timespec {
    let local = time.saturating_add_signed(offset());
    libc::timespec { tv_sec: (local / BILLION) as _, tv_nsec: (local % BILLION) as _ }
}

#[inline]
fn offset() -> i64 {
    match OFFSET.load(Relaxed) {
        UNKNOWN => first_offset(),
        offset => offset,
    }
}

#[cold]
fn first_offset() -> i64 {
    // Attaching reports the error, and until then no timer depends on the answer.
    learn_namespace().unwrap_or(0)
}

/// Reads the offset afresh.
pub fn learn_namespace() -> io::Result<i64> {
    crate::fork::watch_forks();
    let offsets = match fs::read_to_string(OFFSETS) {
        // A kernel without time namespaces has no such file.
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        offsets => offsets?,
    };
    let offset = offsets.lines().find_map(|line| {
        let mut numbers = line.strip_prefix("monotonic")?.split_whitespace().map(str::parse::<i64>);
        let (seconds, nanoseconds) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        seconds.checked_mul(BILLION as i64)?.checked_add(nanoseconds)
    });
    OFFSET.store(offset.unwrap_or(0), Relaxed);
    Ok(offset.unwrap_or(0))
}

/// The kernel shows the offsets of the namespace for a process's children, which differs from
/// its own between an `unshare` and the next `fork` or `exec`.
pub fn namespace_is_readable() -> bool {
    let namespace = |name| fs::read_link(format!("/proc/self/ns/{name}")).ok();
    namespace("time") == namespace("time_for_children")
}

pub(crate) fn forget_namespace() {
    OFFSET.store(UNKNOWN, Relaxed);
}
