//! The segment's clock: the host's `CLOCK_MONOTONIC`, in nanoseconds.
//!
//! Only the kernel's reading ever makes a timer due. The cycle counter gives a cheaper upper
//! bound, which serves to arm and to tell that nothing is due yet.

use std::path::{Path, PathBuf};
use std::sync::Once;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::{fs, io};

use nix::time::ClockId;

use crate::counter;
pub use crate::counter::uses_cycle_counter;
use crate::descriptor::read_text;
use crate::error::{Result, io_error};
use crate::fork::on_fork;

const BILLION: u64 = 1_000_000_000;
/// Not `/proc/self`, which shows nothing of a process once its main thread has exited.
const THIS_THREAD: &str = "/proc/thread-self";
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

/// A time that is not before now, and at most 2.5 µs after it.
#[inline]
pub fn not_before_now() -> u64 {
    counter::upper_bound(now)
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

/// Reads the offset afresh, or keeps what it knew if a `chroot` has since hidden `/proc`.
pub fn learn_namespace() -> Result<i64> {
    extern "C" fn forget() {
        OFFSET.store(UNKNOWN, Relaxed);
    }
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| on_fork(None, None, forget));
    let thread = match (fs::read_link(THIS_THREAD), OFFSET.load(Relaxed)) {
        (Ok(thread), _) => thread,
        (Err(cause), UNKNOWN) => {
            return Err(io_error("learn the clock's offset without", Path::new("/proc"))(cause));
        }
        (Err(_), known) => return Ok(known),
    };
    // Only a process's directory has the file, but any of its threads' ids names one.
    let id = thread.file_name().unwrap_or_default();
    let path = PathBuf::from_iter(["/proc".as_ref(), id, "timens_offsets".as_ref()]);
    let offsets = match read_text(&path) {
        // A kernel without time namespaces has no such file.
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        offsets => offsets.map_err(io_error("read", &path))?,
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
    let namespace = |name| fs::read_link(format!("{THIS_THREAD}/ns/{name}")).ok();
    namespace("time") == namespace("time_for_children")
}
