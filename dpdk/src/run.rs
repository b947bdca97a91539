//! Telling this DPDK run from others that have the same file prefix.
//!
//! DPDK keeps runs apart by their runtime directories, which differ between users. A run under
//! `--no-shconf` or `--in-memory` is one process, and shares nothing even with its namesakes.
//!
//! DPDK reveals its prefix only through that directory, so a run that has none counts as `rte`. In
//! a segment's name the prefix is cut to 64 characters, and any but letters, digits, `.` and `-`
//! become `_`.

use std::fs::{File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use shmtimer::Location;
use shmtimer_linux::{Descriptor, MAX_PREFIX};

use crate::eal::Eal;

/// DPDK's own default, for when it has no runtime directory to learn the prefix from.
const DEFAULT_PREFIX: &str = "rte";

pub struct Run {
    prefix: String,
    /// DPDK's runtime directory, if other processes can join through it.
    dir: Option<PathBuf>,
}

impl Run {
    /// `None` until DPDK has started.
    pub fn current(eal: &Eal) -> Option<Self> {
        if !eal.has_started() {
            return None;
        }
        let dir = eal.runtime_dir();
        let name = dir.file_name().map_or(DEFAULT_PREFIX.into(), |name| name.to_string_lossy());
        let plain = |c: char| if c.is_ascii_alphanumeric() || ".-".contains(c) { c } else { '_' };
        let prefix = name.chars().map(plain).collect();
        let dir = std::path::absolute(dir).ok().filter(|_| eal.admits_secondaries());
        Some(Self { prefix, dir })
    }

    /// The places for its segment, from number 1: `PREFIX`, `PREFIX.2`, `PREFIX.3` and so on.
    pub fn location(&self, number: u32) -> shmtimer::Result<Location> {
        let suffix = if number == 1 { String::new() } else { format!(".{number}") };
        let stem = &self.prefix[..self.prefix.len().min(MAX_PREFIX - suffix.len())];
        Location::new(&format!("{stem}{suffix}"))
    }

    /// Keeps the run's other processes from the mark until the result is dropped. `Err` means that
    /// one of them has it. With no runtime directory, no other process can join.
    pub fn try_lock(&self) -> Result<Option<Descriptor>, ()> {
        let dir =
            self.dir.as_ref().and_then(|dir| Descriptor::open_uninherited(|| File::open(dir)).ok());
        match dir.as_ref().and_then(|dir| dir.get().ok()).map(File::try_lock) {
            Some(Err(TryLockError::WouldBlock)) => Err(()),
            _ => Ok(dir),
        }
    }

    /// What its segment is labelled with. Runs with the same label cannot exist at the same time.
    pub fn label(&self) -> Option<PathBuf> {
        label_of(self.dir.as_ref()?)
    }

    /// Whether a segment with `label` is that of an earlier run in this one's runtime directory.
    pub fn succeeds(&self, label: &Path) -> bool {
        let ours = self.label();
        ours.is_some_and(|ours| ours.iter().next() == label.iter().next())
    }
}

/// The directory's device and inode, then its path. The path alone may differ between containers.
fn label_of(dir: &Path) -> Option<PathBuf> {
    let found = dir.metadata().ok()?;
    Some(Path::new(&format!("{}:{}", found.dev(), found.ino())).join(dir.strip_prefix("/").ok()?))
}

/// Whether the run with `label` has a live DPDK primary. It must be another run than the caller's:
/// asking closes DPDK's lock file, which would drop the caller's own lock on it.
pub fn has_primary(eal: &Eal, label: &Path) -> bool {
    let dir = Path::new("/").join(label.iter().skip(1).collect::<PathBuf>());
    label_of(&dir).as_deref() == Some(label) && eal.has_primary_in(&dir)
}
