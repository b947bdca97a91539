//! A segment of format version 1, and the locks of the processes that use it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;

use nix::fcntl::{FcntlArg, fcntl};
use shmtimer_layout::Version1;
use shmtimer_layout::format::{Header, Segment};

use crate::descriptor::Descriptor;
use crate::error::{Result, io_error};
use crate::mapping::{huge_page_size, open_file, view_version_1};
use crate::memory::{Access, Memory};
use crate::paths::Paths;
use crate::tokens::{path_of, token_is_held};

/// A process of that version holds a lock on one of the file's first this many bytes.
const TOKENS: libc::off_t = 256;

/// The file of a version 1 segment from this boot, mapped.
pub struct OldMapping {
    memory: Memory,
    metadata: Metadata,
    is_huge: bool,
    /// Not the description that was mapped, whose locks would live on in a forked child.
    locks: Descriptor,
}

/// Every token of an old segment. While it is held, no process is attached and none can attach.
pub struct Exclusive<'a>(&'a OldMapping);

impl OldMapping {
    /// Opens the segment at `location`.
    pub fn open(location: &impl Paths, access: Access) -> Result<Self> {
        let (path, file) = (location.segment_path(), open_file(location, access)?);
        let map = |file: &File| {
            let mut options = File::options();
            options.read(true).write(access == Access::ReadWrite);
            let metadata = file.metadata()?;
            Ok(Self {
                memory: Memory::map_part(file, access, 0, metadata.len() as usize)?,
                metadata,
                is_huge: huge_page_size(file)?.is_some(),
                locks: Descriptor::open_uninherited(|| options.open(path_of(file)))?,
            })
        };
        let this = file.get().and_then(map).map_err(io_error("map", &path))?;
        view_version_1(&this.memory, &path)?;
        Ok(this)
    }

    /// The segment, unless its header has been overwritten since it was opened.
    pub fn segment(&self) -> Option<Version1<'_>> {
        Version1::view(self.memory.words())
    }

    /// What the file was when it was opened.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// Whether it is a mapping of this file.
    pub fn is_of(&self, file: &Metadata) -> bool {
        (file.dev(), file.ino()) == (self.metadata.dev(), self.metadata.ino())
    }

    /// Whether it lies in huge pages.
    pub fn is_huge(&self) -> bool {
        self.is_huge
    }

    /// The PID and name of each process that is attached.
    pub fn live_processes(&self) -> io::Result<Vec<(u32, String)>> {
        let (file, entries) = (self.locks.get()?, self.segment().into_iter());
        let live = entries.flat_map(Version1::processes).filter(|p| token_is_held(file, p.0));
        Ok(live.map(|(_, pid, name)| (pid, name)).collect())
    }

    /// Takes all the tokens at once or, if a process has one, none.
    pub fn try_lock(&self) -> io::Result<Option<Exclusive<'_>>> {
        match self.set_tokens(libc::F_WRLCK) {
            Ok(()) => Ok(Some(Exclusive(self))),
            Err(cause) if cause.raw_os_error() == Some(libc::EAGAIN) => Ok(None),
            Err(cause) => Err(cause),
        }
    }

    fn set_tokens(&self, kind: i32) -> io::Result<()> {
        let (l_type, l_whence) = (kind as libc::c_short, libc::SEEK_SET as libc::c_short);
        let all = libc::flock { l_type, l_whence, l_start: 0, l_len: TOKENS, l_pid: 0 };
        Ok(fcntl(self.locks.get()?, FcntlArg::F_OFD_SETLK(&all)).map(drop)?)
    }
}

impl Exclusive<'_> {
    /// Turns away for good any process that has mapped the file but not yet taken a token.
    pub fn close(self) {
        // The stage has the same place in every format.
        if let Some(header) = Segment::header(self.0.memory.words()) {
            header.stage.store(Header::CLOSING);
        }
    }
}

impl Drop for Exclusive<'_> {
    fn drop(&mut self) {
        let _ = self.0.set_tokens(libc::F_UNLCK);
    }
}
