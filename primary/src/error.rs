//! Why a primary could not start, or a segment could not grow.

use std::fmt;
use std::path::{Path, PathBuf};

/// A result whose error is this crate's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a primary could not start or a segment grow. A segment that was there is left as it was.
#[derive(thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields are")]
pub enum Error {
    /// The prefix has a primary.
    #[error(
        "a primary is already running at {path:?}; attach to that one, or use another --file-prefix"
    )]
    #[non_exhaustive]
    AlreadyRunning { path: PathBuf },
    /// An option contradicts the segment that would be adopted.
    #[error(
        "the segment at {path:?} has {found}, which conflicts with {flag}; leave that out to adopt \
         it; only once it has no processes and no timers can a new primary, or `shmtimer \
         remove`, replace it"
    )]
    #[non_exhaustive]
    Conflict { path: PathBuf, found: String, flag: String },
    /// There is not enough shared memory, or there are too few huge pages.
    #[error(
        "{}", no_room(path, *needed, *available, cure, *migrating)
    )]
    #[non_exhaustive]
    NoRoom {
        path: PathBuf,
        needed: u64,
        available: u64,
        #[doc(hidden)]
        cure: &'static str,
        #[doc(hidden)]
        migrating: bool,
    },
    /// There is not enough shared memory, or there are too few huge pages, for a larger capacity.
    #[error(
        "growing the segment to {timers} timers needs {needed} more bytes and {path:?} has \
         {available}, so it is as it was; ask for fewer timers, or {cure}"
    )]
    #[non_exhaustive]
    NoRoomToGrow {
        path: PathBuf,
        timers: u32,
        needed: u64,
        available: u64,
        #[doc(hidden)]
        cure: &'static str,
    },
    /// An option is out of range, or names something that is not there.
    #[error("{0}")]
    Invalid(String),
    /// The segment could not be opened or attached to.
    #[error(transparent)]
    Segment(#[from] shmtimer::Error),
}

fn no_room(path: &Path, needed: u64, available: u64, cure: &str, migrating: bool) -> String {
    if migrating {
        format!(
            "migrating the segment needs {needed} bytes beside the old one, which is kept, and \
             {path:?} has {available}; {cure}, or discard its timers with `shmtimer remove --force`"
        )
    } else {
        format!(
            "the segment needs {needed} bytes and {path:?} has {available}; lower --max-timers, \
             or {cure}"
        )
    }
}

#[doc(hidden)]
impl From<shmtimer_linux::Error> for Error {
    fn from(error: shmtimer_linux::Error) -> Self {
        Self::Segment(error.into())
    }
}

/// The message, so that `unwrap` and a `main` that returns the error show the cure.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
