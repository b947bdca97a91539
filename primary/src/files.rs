//! The files of one mapped segment, known by what they are and not by what they are called.
//!
//! Once a primary runs, its paths can be deleted, given to a successor, or put out of reach by
//! `chroot` and `setuid`. So it removes a name only if that still stands for its own file.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::libc::{O_DIRECTORY, O_PATH};
use shmtimer_linux::{Mapping, Paths, io_error};

use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::folder::{FileId, Folder};

/// A segment's name in its directory and, if that is a link, the file in huge pages.
pub struct SegmentFiles {
    id: FileId,
    name: OsString,
    link: Option<Link>,
}

struct Link {
    target: PathBuf,
    /// Where the target lies.
    folder: Folder,
}

impl SegmentFiles {
    /// The files of `mapping`, which must be the segment in `directory`.
    pub fn of(directory: &Directory, mapping: &Mapping) -> Result<Self> {
        let path = directory.location().segment_path();
        let examine = || {
            let name = path.file_name().unwrap_or_default().to_owned();
            let link = directory.folder().read_link(&name)?.map(|target| {
                let target_dir = directory.location().dir().join(&target).with_file_name("");
                let mut options = File::options();
                options.read(true).custom_flags(O_PATH | O_DIRECTORY);
                Folder::open(&options, &target_dir).map(|folder| Link { target, folder })
            });
            let id = FileId::of(&mapping.file()?.metadata()?);
            let files = Self { id, name, link: link.transpose()? };
            io::Result::Ok((!files.are_lost(directory)?).then_some(files))
        };
        examine().map_err(io_error("examine", &path))?.ok_or_else(|| {
            Error::Invalid(format!("{path:?} was replaced while it was being opened; try again"))
        })
    }

    /// Whether they have been deleted or replaced, so that nobody can attach any more.
    pub fn are_lost(&self, directory: &Directory) -> io::Result<bool> {
        let pages = self.link.as_ref().map_or(Ok(true), |link| self.is_behind(link));
        Ok(!self.is_named_in(directory)? || !pages?)
    }

    fn is_named_in(&self, directory: &Directory) -> io::Result<bool> {
        let folder = directory.folder();
        match &self.link {
            Some(link) => Ok(folder.read_link(&self.name)?.as_ref() == Some(&link.target)),
            None => Ok(folder.id_of(&self.name)? == Some(self.id)),
        }
    }

    fn is_behind(&self, link: &Link) -> io::Result<bool> {
        Ok(link.folder.id_of(link.name())? == Some(self.id))
    }

    /// Removes what is left of them, and their sockets. The caller holds the directory's lock.
    pub fn remove(&self, directory: &Directory) -> Result<()> {
        let folder = directory.folder();
        let remove = || {
            // Looked at first, so that a directory out of reach keeps a link that works.
            let named = self.is_named_in(directory)?;
            if let Some(link) = &self.link
                && self.is_behind(link)?
            {
                link.folder.remove(link.name())?;
            }
            if named {
                folder.remove(&self.name)?;
            }
            match folder.id_of(&self.name)? {
                None => directory.remove_side_files(),
                Some(_) => Ok(()),
            }
        };
        Ok(remove().map_err(io_error("remove", &directory.location().segment_path()))?)
    }
}

impl Link {
    fn name(&self) -> &Path {
        self.target.file_name().unwrap_or_default().as_ref()
    }
}
