//! Ctrl-C and SIGTERM, for commands that have something to tidy.
//!
//! A signal is only noted, but a second Ctrl-C kills the process, in case it is stuck.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{flag, low_level::pipe};

/// A request to stop, which may not have come yet.
pub struct Interrupt {
    signal: Arc<AtomicUsize>,
    /// Readable for good once it has come.
    bell: UnixStream,
}

impl Interrupt {
    /// Catches SIGINT and SIGTERM from now on.
    pub fn catch() -> Result<Self> {
        Self::catch_these(&[SIGINT, SIGTERM]).context("cannot catch signals")
    }

    fn catch_these(signals: &[i32]) -> std::io::Result<Self> {
        let (bell, ringer) = UnixStream::pair()?;
        let (signal, impatient) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        for &number in signals {
            if number == SIGINT {
                flag::register_conditional_default(number, impatient.clone())?;
                flag::register(number, impatient.clone())?;
            }
            flag::register_usize(number, signal.clone(), number as usize)?;
            pipe::register(number, ringer.try_clone()?)?;
        }
        Ok(Self { signal, bell })
    }

    /// Whether it has come.
    pub fn is_raised(&self) -> bool {
        self.signal.load(SeqCst) != 0
    }

    /// Sleeps until it comes, or `timeout` passes, or one of `inputs` can be read.
    pub fn wait(&self, inputs: &[BorrowedFd], timeout: Option<Duration>) -> Result<()> {
        let inputs = inputs.iter().copied().chain([self.bell.as_fd()]);
        let mut polled: Vec<_> = inputs.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match ppoll(&mut polled, timeout.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(cause) => Err(cause).context("cannot wait"),
        }
    }
}
