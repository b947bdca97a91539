//! A prefix's directory, whose lock makes its holder the one primary.
//!
//! Its path is used once, to open it. All changes go through the open directory, so none can reach
//! another that has taken its place.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::libc::{O_DIRECTORY, O_NOFOLLOW};
use nix::unistd::geteuid;
use rustix::fs::FileType;
use shmtimer::Location;
use shmtimer_linux::{Access, DIRECTORY_STEM, Paths, describe, io_error, trust_directory};

use crate::error::{Error, Result};
use crate::folder::{FileId, Folder};

/// How long a primary that was just killed may take to let go.
pub(crate) const EXIT_GRACE: Duration = Duration::from_millis(500);
/// A link whose text says whom the segment was made for.
const LABEL: &str = "made-for";

/// The directory, open and at first locked. If it is locked and empty, dropping removes it.
pub struct Directory {
    location: Location,
    folder: Folder,
    id: FileId,
    /// The process's root directory when this one was opened.
    root: Option<FileId>,
    locked: AtomicBool,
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
                "{path:?} belongs to {}, not to you; run as that user, or choose another \
                 --file-prefix",
                describe(&named)
            )));
        }
        trust_directory(path, &named, Access::ReadWrite)?;
        // A umask can take away even the owner's rights.
        if named.mode() & 0o700 != 0o700 {
            let mode = Permissions::from_mode(named.mode() | 0o700);
            fs::set_permissions(path, mode).map_err(io_error("open", path))?;
        }
        let folder =
            Folder::open(File::options().read(true).custom_flags(O_DIRECTORY | O_NOFOLLOW), path);
        let folder = match folder {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
            folder => folder.map_err(io_error("open", path))?,
        };
        let (location, id) = (location.clone(), FileId::of(&named));
        let directory = Self { location, folder, id, root: root(), locked: false.into() };
        if !directory.lock_again()? {
            return Ok(None);
        }
        // The last holder may have removed it between the look and the lock.
        let locked = directory.folder.file().and_then(File::metadata);
        let locked = locked.map_err(io_error("examine", path))?;
        if FileId::of(&locked) != id || locked.uid() != named.uid() || locked.nlink() == 0 {
            directory.unlock();
            return Ok(None);
        }
        Ok(Some(directory))
    }

    /// Lets others lock it, and keeps it open.
    pub fn unlock(&self) {
        self.locked.store(false, Relaxed);
        let _ = self.folder.file().and_then(File::unlock);
    }

    /// Unlocks it, having removed it if it is empty and still has its name.
    pub fn release(&self) {
        if self.locked.load(Relaxed) {
            if let Ok(Some((parent, name))) = self.own_entry() {
                let _ = parent.remove_empty_dir(name);
            }
            // A child between its `vfork` and its `exec` would keep the lock past our close.
            self.unlock();
        }
    }

    /// Locks the same directory, wherever it now is. Returns false if another process has it.
    pub fn lock_again(&self) -> Result<bool> {
        match self.folder.file().map_err(TryLockError::Error).and_then(File::try_lock) {
            Err(TryLockError::WouldBlock) => return Ok(false),
            outcome => outcome.map_err(io_error("lock", self.location.dir()))?,
        }
        self.locked.store(true, Relaxed);
        Ok(true)
    }

    /// Where it was opened.
    pub fn location(&self) -> &Location {
        &self.location
    }

    pub(crate) fn folder(&self) -> &Folder {
        &self.folder
    }

    /// Whether it is known to have been deleted, or to be no longer at its path.
    pub(crate) fn is_displaced(&self) -> bool {
        if self.folder.file().and_then(File::metadata).is_ok_and(|dir| dir.nlink() == 0) {
            return true;
        }
        // After a `chroot` the path means something else to this process than to its clients.
        if root() != self.root {
            return self.own_entry().is_ok_and(|entry| entry.is_none());
        }
        match self.location.dir().symlink_metadata() {
            Ok(found) => FileId::of(&found) != self.id,
            Err(cause) => matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory),
        }
    }

    /// The directory above and its name there, unless it has been renamed.
    fn own_entry(&self) -> io::Result<Option<(Folder, &OsStr)>> {
        let (parent, name) = (self.folder.parent()?, name_of(self.location.dir()));
        Ok((parent.id_of(name)? == Some(self.id)).then_some((parent, name)))
    }

    /// Opens the directory to `group`, or to nobody. The sticky bit keeps members from replacing
    /// the owner's files.
    pub(crate) fn admit(&self, group: Option<u32>) -> io::Result<()> {
        let dir = self.folder.file()?;
        fchown(dir, None, group)?;
        dir.set_permissions(Permissions::from_mode(group.map_or(0o700, |_| 0o3770)))
    }

    /// Makes the empty draft of a segment: here, or at `target` with a link to it here.
    pub(crate) fn create_draft(&self, target: Option<&Path>) -> io::Result<File> {
        let draft = self.location.draft_path();
        let Some(target) = target else { return self.folder.create(name_of(&draft)) };
        // The link comes first, so that a death leaves no huge pages that nothing names.
        self.folder.link(name_of(&draft), target)?;
        self.folder.create(target)
    }

    /// Makes the draft the segment.
    pub(crate) fn publish_draft(&self) -> io::Result<()> {
        let (draft, segment) = (self.location.draft_path(), self.location.segment_path());
        self.folder.rename(name_of(&draft), name_of(&segment))
    }

    /// Makes the draft the segment, in place of another. If that one is a link it becomes the
    /// draft, so that its huge pages have a name until they are removed.
    pub(crate) fn replace_segment(&self) -> io::Result<()> {
        let (draft, segment) = (self.location.draft_path(), self.location.segment_path());
        match self.folder.read_link(name_of(&segment))? {
            Some(_) => self.folder.exchange(name_of(&draft), name_of(&segment)),
            None => self.publish_draft(),
        }
    }

    /// Notes whom the segment is made for. The note goes when the segment does.
    pub fn set_label(&self, label: &Path) -> Result<()> {
        Ok(self.folder.link(LABEL, label).map_err(io_error("write to", self.location.dir()))?)
    }

    /// What [`Self::set_label`] was given.
    pub fn label(&self) -> Option<PathBuf> {
        self.folder.read_link(LABEL).ok().flatten()
    }

    /// Deletes whichever segment is there, with its huge pages and its sockets.
    pub fn clear(&self) -> Result<()> {
        self.remove_segment_file(&self.location.draft_path())?;
        self.remove_segment_file(&self.location.segment_path())?;
        Ok(self.remove_side_files().map_err(io_error("clear", self.location.dir()))?)
    }

    /// Removes the sockets and the label.
    pub(crate) fn remove_side_files(&self) -> io::Result<()> {
        if self.label().is_some() {
            self.folder.remove(LABEL)?;
        }
        // Subscribers to a segment of format 1 made the others.
        let chosen = |name: &str| name == "messages" || name.starts_with("wake-");
        for name in self.folder.names()?.iter().filter(|name| name.to_str().is_some_and(chosen)) {
            let kind = self.folder.stat(name)?.map(|file| FileType::from_raw_mode(file.st_mode));
            if kind == Some(FileType::Socket) {
                let _ = self.folder.remove(name);
            }
        }
        Ok(())
    }

    /// Removes a segment's file, or its link and the file in huge pages that the link names.
    pub(crate) fn remove_segment_file(&self, path: &Path) -> Result<()> {
        let remove = |name| {
            if let Some(target) = self.folder.read_link(name)?.filter(|t| is_huge_file_name(t)) {
                let owner = |file| self.folder.stat(file).map(|stat| stat.map(|stat| stat.st_uid));
                let ours = Some(self.folder.file()?.metadata()?.uid());
                if owner(name)? == ours && owner(target.as_os_str())? == ours {
                    self.folder.remove(&target)?;
                }
            }
            self.folder.remove(name)
        };
        Ok(remove(name_of(path)).map_err(io_error("remove", path))?)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        self.release();
    }
}

fn name_of(path: &Path) -> &OsStr {
    path.file_name().unwrap_or_default()
}

fn root() -> Option<FileId> {
    fs::metadata("/").ok().as_ref().map(FileId::of)
}

/// Whether it is named as we name files in huge pages. The prefix in it may be an earlier one.
fn is_huge_file_name(path: &Path) -> bool {
    let name = name_of(path).to_str().and_then(|name| name.strip_prefix(DIRECTORY_STEM));
    let number = name.and_then(|name| name.rsplit_once('-')).map(|(_, number)| number);
    number.is_some_and(|number| number.len() == 16 && u64::from_str_radix(number, 16).is_ok())
}
