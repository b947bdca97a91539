//! Where a segment lives.

use std::env;
use std::path::{Path, PathBuf};

use shmtimer_linux::{DIRECTORY_STEM, MAX_PREFIX, Paths, is_prefix};

use crate::error::io_error;
use crate::{Error, Result};

/// It leaves room for a socket's name in the 107 bytes that a socket's path may have.
const MAX_DIRECTORY: usize = 89;

/// A file prefix in a runtime directory: the name of one timer service.
///
/// ```
/// let location = shmtimer::Location::in_dir("/run/timers", "gateway")?;
/// assert_eq!(location.dir().to_str(), Some("/run/timers/shmtimer-gateway"));
/// # Ok::<(), shmtimer::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    prefix: String,
    dir: PathBuf,
}

impl Location {
    /// The prefix used when none is given.
    pub const DEFAULT_PREFIX: &str = "default";

    /// The prefix in `SHMTIMER_FILE_PREFIX`, or else `default`, as for [`Location::new`].
    pub fn from_env() -> Result<Self> {
        let prefix = env::var_os("SHMTIMER_FILE_PREFIX").filter(|prefix| !prefix.is_empty());
        Self::new(&prefix.unwrap_or(Self::DEFAULT_PREFIX.into()).to_string_lossy())
    }

    /// `prefix` in the directory that `SHMTIMER_RUNTIME_DIR` names, or else in `/dev/shm`.
    pub fn new(prefix: &str) -> Result<Self> {
        let parent = env::var_os("SHMTIMER_RUNTIME_DIR").filter(|parent| !parent.is_empty());
        Self::in_dir(parent.unwrap_or("/dev/shm".into()), prefix)
    }

    /// `prefix` in `runtime_dir`. A prefix has 1 to 64 ASCII letters, digits, `.`, `_` or `-`,
    /// and the whole directory's path at most 89 bytes, so that its sockets can be named.
    pub fn in_dir(runtime_dir: impl AsRef<Path>, prefix: &str) -> Result<Self> {
        if !is_prefix(prefix) {
            let shown: String = prefix.chars().take(MAX_PREFIX + 1).collect();
            return Err(Error::Invalid(format!(
                "{shown:?} cannot be a file prefix; use 1 to {MAX_PREFIX} letters, digits, '.', \
                 '_' or '-', and --runtime-dir to choose a directory"
            )));
        }
        let parent = runtime_dir.as_ref();
        let parent = std::path::absolute(parent).map_err(io_error("resolve", parent))?;
        let dir = parent.join(format!("{DIRECTORY_STEM}{prefix}"));
        match dir.as_os_str().len() {
            ..=MAX_DIRECTORY => Ok(Self { prefix: prefix.to_owned(), dir }),
            len => Err(Error::Invalid(format!(
                "{dir:?} has {len} bytes, and a directory of sockets at most {MAX_DIRECTORY}; \
                 shorten --file-prefix or --runtime-dir"
            ))),
        }
    }

    /// The file prefix.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// The directory that holds the segment and its sockets.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The directory that holds every prefix's.
    pub fn runtime_dir(&self) -> &Path {
        self.dir.parent().unwrap_or(&self.dir)
    }
}

#[doc(hidden)]
impl Paths for Location {
    fn prefix(&self) -> &str {
        &self.prefix
    }

    fn dir(&self) -> &Path {
        &self.dir
    }
}
