//! A segment in an earlier release's format, and the locks of the processes that use it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::fcntl::{FcntlArg, fcntl};
use shmtimer_layout::format::{Header, Segment};
use shmtimer_layout::old::{OldSegment, TOKENS};
use shmtimer_layout::sync::U32;

use crate::descriptor::{Descriptor, path_of};
use crate::error::{Error, Result, io_error};
use crate::mapping::{check_boot, huge_page_size, open_file};
use crate::memory::{Access, Memory};
use crate::paths::Paths;
use crate::tokens::token_is_held;

/// The file of an old segment from this boot, mapped as far as it reached when it was opened.
pub struct OldMapping {
    file: Descriptor,
    memory: Memory,
    metadata: Metadata,
    is_huge: bool,
    /// Not the description that was mapped, whose locks would live on in a forked child.
    locks: Descriptor,
}

/// Every token of an old segment. While it is held, no process is attached and none can attach.
pub struct Exclusive<'a> {
    /// The whole file, which its processes may have grown since it was opened.
    memory: Memory,
    _tokens: AllTokens<'a>,
}

struct AllTokens<'a>(&'a OldMapping);

impl OldMapping {
    /// Opens the segment at `location`.
    pub fn open(location: &impl Paths, access: Access) -> Result<Self> {
        let (path, file) = (location.segment_path(), open_file(location, access)?);
        let examine = |file: &File| {
            let mut options = File::options();
            options.read(true).write(access == Access::ReadWrite);
            let locks = Descriptor::open_uninherited(|| options.open(path_of(file)))?;
            Ok((map_all(file, access)?, file.metadata()?, huge_page_size(file)?.is_some(), locks))
        };
        let (memory, metadata, is_huge, locks) =
            file.get().and_then(examine).map_err(io_error("map", &path))?;
        let this = Self { file, memory, metadata, is_huge, locks };
        check_boot(this.segment().ok_or_else(|| Self::garbled(&path))?.identity().boot_id, &path)?;
        Ok(this)
    }

    /// The error for an old segment at `path` that cannot be read.
    pub fn garbled(path: &Path) -> Error {
        let reason = "it is in an older release's format, but garbled or cut short".into();
        Error::Unusable { path: path.to_owned(), reason }
    }

    /// The segment, unless its header has been overwritten since it was opened.
    pub fn segment(&self) -> Option<OldSegment<'_>> {
        OldSegment::view(self.memory.words())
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
        let (file, Some(segment)) = (self.locks.get()?, self.segment()) else {
            return Ok(Vec::new());
        };
        let live = (0..TOKENS).filter(|&entry| token_is_held(file, entry));
        Ok(live.map(|entry| segment.process(entry)).map(|live| (live.pid, live.name)).collect())
    }

    /// Takes all the tokens at once or, if a process has one, none.
    pub fn try_lock(&self) -> io::Result<Option<Exclusive<'_>>> {
        match self.set_tokens(libc::F_WRLCK) {
            Err(cause) if cause.raw_os_error() == Some(libc::EAGAIN) => return Ok(None),
            outcome => outcome?,
        }
        let _tokens = AllTokens(self);
        Ok(Some(Exclusive { memory: map_all(self.file.get()?, Access::ReadWrite)?, _tokens }))
    }

    fn set_tokens(&self, kind: i32) -> io::Result<()> {
        let (l_type, l_whence) = (kind as libc::c_short, libc::SEEK_SET as libc::c_short);
        let all = libc::flock { l_type, l_whence, l_start: 0, l_len: TOKENS as _, l_pid: 0 };
        Ok(fcntl(self.locks.get()?, FcntlArg::F_OFD_SETLK(&all)).map(drop)?)
    }
}

impl Exclusive<'_> {
    /// The segment as its last process left it, unless it has been overwritten or cut short.
    pub fn segment(&self) -> Option<OldSegment<'_>> {
        OldSegment::view(self.memory.words())
    }

    /// The length of the file.
    pub fn size(&self) -> u64 {
        size_of_val(self.memory.words()) as u64
    }

    /// Closes the segment, and has `unlink` take its name away. If that fails it is opened again.
    ///
    /// A process may have mapped the file and not yet taken its token. The mark comes first, so that
    /// such a process never attaches to a file that has lost its name, wherever the caller dies.
    pub fn retire<E>(self, unlink: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let mark = |value| self.stage().into_iter().for_each(|stage| stage.store(value));
        // Commit. A death after it leaves the segment closed, until a primary of any release starts.
        mark(Header::CLOSING);
        unlink().inspect_err(|_| mark(Header::READY))
    }

    /// It has the same place and values in every format.
    fn stage(&self) -> Option<&U32> {
        Segment::header(self.memory.words()).map(|header| &header.stage)
    }
}

impl Drop for AllTokens<'_> {
    fn drop(&mut self) {
        let _ = self.0.set_tokens(libc::F_UNLCK);
    }
}

fn map_all(file: &File, access: Access) -> io::Result<Memory> {
    Memory::map_part(file, access, 0, file.metadata()?.len() as usize)
}
