//! A prefix's directory, whose lock makes its holder the one primary.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::libc::{O_DIRECTORY, O_NOFOLLOW};
use nix::unistd::geteuid;
use shmtimer::Location;
use shmtimer_linux::{Access, Paths, UninheritedFile, io_error, trust_directory};

use crate::{Error, Result};

/// How long a primary that was just killed may take to let go.
const EXIT_GRACE: Duration = Duration::from_millis(500);

/// The locked directory. It is removed when dropped, if it is empty.
pub struct Directory {
    location: Location,
    lock: UninheritedFile,
}

impl Directory {
    /// Makes the directory if need be, and locks it.
    pub fn lock(location: &Location) -> Result<Self> {
        let (path, start) = (location.dir(), Instant::now());
        loop {
            match Self::try_lock(location) {
                Ok(Some(directory)) => return Ok(directory),
                Ok(None) if start.elapsed() < EXIT_GRACE => {}
                Ok(None) => return Err(Error::AlreadyRunning { path: path.to_owned() }),
                Err(error) => return Err(error),
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Returns `None` if another process has it, or is just removing it.
    fn try_lock(location: &Location) -> Result<Option<Self>> {
        let path = location.dir();
        match DirBuilder::new().mode(0o700).create(path) {
            Err(cause)
                if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) =>
            {
                return Err(Error::Invalid(format!(
                    "cannot create {path:?}: {cause}; give --runtime-dir a directory that exists \
                     and that you may write to"
                )));
            }
            Err(cause) if cause.kind() != ErrorKind::AlreadyExists => {
                return Err(io_error("create", path)(cause).into());
            }
            _ => {}
        }
        let Ok(named) = fs::symlink_metadata(path) else { return Ok(None) };
        if named.uid() != geteuid().as_raw() {
            return Err(Error::Invalid(format!(
                "{path:?} belongs to user {}, not to you; run as that user, or choose another \
                 --file-prefix",
                named.uid()
            )));
        }
        trust_directory(path, &named, Access::ReadWrite)?;
        let open = || File::options().read(true).custom_flags(O_DIRECTORY | O_NOFOLLOW).open(path);
        let lock = match UninheritedFile::open(open) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
            lock => lock.map_err(io_error("open", path))?,
        };
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Ok(None),
            outcome => outcome.map_err(io_error("lock", path))?,
        }
        // The last holder may have removed it between the look and the lock.
        let locked = lock.metadata().map_err(io_error("examine", path))?;
        let current =
            locked.ino() == named.ino() && locked.uid() == named.uid() && locked.nlink() > 0;
        Ok(current.then(|| Self { location: location.clone(), lock }))
    }

    /// Where it is.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Whether this process is a forked child of the one that locked it.
    pub fn is_inherited(&self) -> bool {
        self.lock.is_inherited()
    }

    /// Opens the directory to `group`, or to nobody. Members' sockets take its group, and the
    /// sticky bit keeps them from replacing the owner's files.
    pub(crate) fn admit(&self, group: Option<u32>) -> io::Result<()> {
        fchown(&*self.lock, None, group)?;
        self.lock.set_permissions(Permissions::from_mode(group.map_or(0o700, |_| 0o3770)))
    }

    /// Deletes the segment, its huge pages and its sockets.
    pub fn clear(&self) -> Result<()> {
        let dir = self.location.dir();
        for entry in fs::read_dir(dir).map_err(io_error("list", dir))?.flatten() {
            let (name, path) = (entry.file_name(), entry.path());
            if [self.location.segment_path(), self.location.draft_path()].contains(&path) {
                self.remove_segment_file(&path)?;
            } else if name == "messages" || name.to_string_lossy().starts_with("wake-") {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }

    /// Removes a segment's file, or its link and the file in huge pages that the link names.
    pub(crate) fn remove_segment_file(&self, path: &Path) -> Result<()> {
        let ours = path.symlink_metadata().is_ok_and(|link| link.uid() == geteuid().as_raw());
        let stem = format!("shmtimer-{}-", self.location.prefix());
        let target = fs::read_link(path).ok().filter(|target| {
            ours && target.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&stem))
        });
        for path in target.as_deref().into_iter().chain([path]) {
            match fs::remove_file(path) {
                Err(cause) if cause.kind() == ErrorKind::NotFound => {}
                outcome => outcome.map_err(io_error("remove", path))?,
            }
        }
        Ok(())
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        if !self.is_inherited() {
            let _ = fs::remove_dir(self.location.dir());
            // A child between its `vfork` and its `exec` would keep the lock past our close.
            let _ = self.lock.unlock();
        }
    }
}
