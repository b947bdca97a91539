//! Ctrl-C and SIGTERM, for commands that have something to tidy.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::exit::Exit;

/// A process that is stuck, say on a full pipe, dies of the signal after this long.
const GRACE: Duration = Duration::from_secs(5);

/// A request to stop, which may not have come yet.
pub struct Interrupt {
    signal: Arc<OnceLock<i32>>,
    /// Readable for good once it has come.
    bell: UnixStream,
}

impl Interrupt {
    /// Catches SIGINT and SIGTERM from now on.
    pub fn catch() -> Result<Self> {
        Self::catch_these(&[SIGINT, SIGTERM])
    }

    /// Catches these signals from now on.
    pub fn catch_these(signals: &[i32]) -> Result<Self> {
        let listen = || -> io::Result<Self> {
            let (mut signals, (bell, mut ringer)) = (Signals::new(signals)?, UnixStream::pair()?);
            let this = Self { signal: Arc::default(), bell };
            let caught = this.signal.clone();
            thread::Builder::new().name("signals".into()).spawn(move || {
                let Some(signal) = signals.forever().next() else { return };
                let _ = caught.set(signal);
                let _ = ringer.write(&[0]);
                thread::sleep(GRACE);
                let _ = signal_hook::low_level::emulate_default_handler(signal);
            })?;
            Ok(this)
        };
        listen().context("cannot catch signals")
    }

    /// Whether it has come.
    pub fn is_raised(&self) -> bool {
        self.signal.get().is_some()
    }

    /// Breaks if it has come.
    pub fn flow(&self) -> ControlFlow<()> {
        if self.is_raised() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// Fails with [`Exit::Signal`] if it has come.
    pub fn check(&self) -> Result<()> {
        self.signal.get().map_or(Ok(()), |&signal| Err(Exit::Signal(signal).into()))
    }

    /// Sleeps until it comes, or `timeout` passes, or one of `inputs` can be read.
    pub fn wait(&self, inputs: &[BorrowedFd], timeout: Option<Duration>) -> Result<()> {
        self.poll(inputs.iter().map(|&fd| PollFd::new(fd, PollFlags::POLLIN)), timeout).map(drop)
    }

    /// Waits likewise, and says which of `inputs` can be read. Fails with [`Exit::Closed`] as soon
    /// as nobody reads stdout, rather than at the next write.
    pub fn wait_while_read(&self, inputs: &[BorrowedFd], timeout: Duration) -> Result<Vec<bool>> {
        let stdout = io::stdout();
        let hangup = PollFd::new(stdout.as_fd(), PollFlags::empty());
        let inputs = inputs.iter().map(|&fd| PollFd::new(fd, PollFlags::POLLIN));
        let mut ready = self.poll(inputs.chain([hangup]), Some(timeout))?;
        if ready.pop() == Some(true) { Err(Exit::Closed.into()) } else { Ok(ready) }
    }

    fn poll<'a>(
        &'a self,
        files: impl Iterator<Item = PollFd<'a>>,
        timeout: Option<Duration>,
    ) -> Result<Vec<bool>> {
        let bell = PollFd::new(self.bell.as_fd(), PollFlags::POLLIN);
        let mut polled: Vec<_> = [bell].into_iter().chain(files).collect();
        match ppoll(&mut polled, timeout.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => {
                Ok(polled[1..].iter().map(|file| file.any().unwrap_or(true)).collect())
            }
            Err(cause) => Err(cause).context("cannot wait"),
        }
    }
}
