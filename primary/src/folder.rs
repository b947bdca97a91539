//! An open directory. What is done through it reaches that directory, whatever has become of its
//! path.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Dir, Mode, OFlags, RenameFlags, Stat};
use rustix::io::Errno;
use shmtimer_linux::{Descriptor, above_stdio};

/// Tells a file from every other, for as long as it is open or mapped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FileId(u64, u64);

impl FileId {
    pub fn of(file: &Metadata) -> Self {
        Self(file.dev(), file.ino())
    }
}

pub(crate) struct Folder(Descriptor);

impl Folder {
    pub fn open(options: &OpenOptions, path: &Path) -> io::Result<Self> {
        Descriptor::open_uninherited(|| options.open(path)).map(Self)
    }

    /// The directory that it now lies in.
    pub fn parent(&self) -> io::Result<Self> {
        self.open_inside("..", OFlags::PATH).map(Self)
    }

    fn open_inside(&self, name: &str, flags: OFlags) -> io::Result<Descriptor> {
        let (dir, flags) = (self.file()?, flags | OFlags::DIRECTORY | OFlags::CLOEXEC);
        Descriptor::open_uninherited(|| fs::openat(dir, name, flags, Mode::empty()))
    }

    /// Fails in a forked child, and once the program has closed it.
    pub fn file(&self) -> io::Result<&File> {
        self.0.get()
    }

    pub fn names(&self) -> io::Result<Vec<OsString>> {
        let dir = self.file()?;
        let entries = match above_stdio(|| Dir::read_from(dir)) {
            Err(Errno::NOENT) => return Ok(Vec::new()),
            entries => entries?,
        };
        Ok(entries.flatten().map(|e| OsStr::from_bytes(e.file_name().to_bytes()).into()).collect())
    }

    /// `None` if there is no such entry. A link is not followed.
    pub fn stat(&self, name: impl AsRef<Path>) -> io::Result<Option<Stat>> {
        match fs::statat(self.file()?, name.as_ref(), AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            stat => Ok(Some(stat?)),
        }
    }

    pub fn id_of(&self, name: impl AsRef<Path>) -> io::Result<Option<FileId>> {
        Ok(self.stat(name)?.map(|stat| FileId(stat.st_dev, stat.st_ino)))
    }

    /// `None` if there is no such entry, or it is no link.
    pub fn read_link(&self, name: impl AsRef<Path>) -> io::Result<Option<PathBuf>> {
        match fs::readlinkat(self.file()?, name.as_ref(), Vec::new()) {
            Err(Errno::NOENT | Errno::INVAL) => Ok(None),
            target => Ok(Some(OsStr::from_bytes(target?.as_bytes()).into())),
        }
    }

    pub fn link(&self, name: impl AsRef<Path>, target: &Path) -> io::Result<()> {
        Ok(fs::symlinkat(target, self.file()?, name.as_ref())?)
    }

    /// Makes a new file that only its owner can use. An absolute `name` may lie anywhere.
    pub fn create(&self, name: impl AsRef<Path>) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let dir = self.file()?;
        Ok(above_stdio(|| fs::openat(dir, name.as_ref(), flags, Mode::RUSR | Mode::WUSR))?.into())
    }

    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        Ok(fs::renameat(self.file()?, from.as_ref(), self.file()?, to.as_ref())?)
    }

    /// Swaps two names in one step.
    pub fn exchange(&self, one: impl AsRef<Path>, other: impl AsRef<Path>) -> io::Result<()> {
        let dir = self.file()?;
        Ok(fs::renameat_with(dir, one.as_ref(), dir, other.as_ref(), RenameFlags::EXCHANGE)?)
    }

    /// Removes a file, unless it is gone already.
    pub fn remove(&self, name: impl AsRef<Path>) -> io::Result<()> {
        match fs::unlinkat(self.file()?, name.as_ref(), AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    pub fn remove_empty_dir(&self, name: impl AsRef<Path>) -> io::Result<()> {
        Ok(fs::unlinkat(self.file()?, name.as_ref(), AtFlags::REMOVEDIR)?)
    }
}
