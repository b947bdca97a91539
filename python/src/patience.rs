//! Waiting for another process, without keeping the GIL or missing a Ctrl-C.

use std::time::{Duration, Instant};

use pyo3::prelude::*;
use shmtimer::{Error, Result};

use crate::error::exception;

/// The longest wait in one call to the library, whose lock time-out this is.
pub const SLICE: Duration = Duration::from_millis(50);
/// How long a paused process is waited for in all: the library's usual lock time-out.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

/// Makes a call that seldom waits.
///
/// The first try keeps the GIL: to get that back from a busy thread takes milliseconds, and the call
/// nanoseconds. One that fails as [`Error::Locked`] has changed nothing, so it can be repeated.
pub fn patiently<T: Send>(py: Python, call: impl Fn() -> Result<T> + Sync) -> PyResult<T> {
    match call() {
        Err(Error::Locked { .. }) => retry(py, Duration::ZERO, |_| false, call),
        outcome => outcome.map_err(exception),
    }
}

/// Makes a call without the GIL. It is repeated for as long as `wait` while its error `may_pass`,
/// and for the lock time-out while a paused process is in its way.
pub fn retry<T: Send>(
    py: Python,
    wait: Duration,
    may_pass: fn(&Error) -> bool,
    call: impl Fn() -> Result<T> + Sync,
) -> PyResult<T> {
    let start = Instant::now();
    loop {
        match py.detach(&call) {
            Err(Error::Locked { .. }) if start.elapsed() < LOCK_TIMEOUT => {}
            Err(error) if may_pass(&error) && start.elapsed() < wait => {}
            outcome => return outcome.map_err(exception),
        }
        py.detach(|| std::thread::sleep(Duration::from_millis(5)));
        py.check_signals()?;
    }
}
