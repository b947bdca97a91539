//! Adding chunks to a segment's file.
//!
//! Growers do not wait for each other: reserving a page twice does no harm. But pages that one
//! gives back after a failure may be just those that another is about to publish. So each holds a
//! shared `flock` while it grows, and pages are given back only under an exclusive one.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, FlockOperation, fallocate, flock, fstatvfs};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use shmtimer_layout::format::{CHUNK_SIZE, MAX_CHUNKS, Segment};

use crate::descriptor::{Descriptor, path_of};
use crate::memory::{Access, Memory};
use crate::segment_file::SegmentFile;

/// How long to wait for another grower that is giving pages back.
const PATIENCE: Duration = Duration::from_secs(1);

/// The right to reserve pages behind a segment. Dropping it gives back those that no chunk has,
/// a dead grower's too, unless another grower is at work, who will then do so.
pub struct Extension<'m> {
    file: &'m SegmentFile,
    segment: Segment<'m>,
    description: Description<'m>,
}

/// What the `flock` is taken on. A lock belongs to a description, so threads need one each.
enum Description<'m> {
    Own(Descriptor),
    /// For a process that may no longer open the file: the mapping's, for one thread at a time.
    Mapped {
        _turn: MutexGuard<'m, ()>,
    },
}

/// Why chunks could not be added.
pub enum Refusal {
    /// Their pages could not be reserved.
    Reserve(io::Error),
    /// This process could not map them.
    Map(io::Error),
}

impl<'m> Extension<'m> {
    /// `path` is where the segment may still be. Fails with `EBUSY` if another grower was paused
    /// while it gave pages back.
    pub(crate) fn begin(
        file: &'m SegmentFile,
        segment: Segment<'m>,
        path: Option<&Path>,
    ) -> io::Result<Self> {
        let open = |path: &Path| {
            let (mut options, flags) = (File::options(), libc::O_NONBLOCK | libc::O_NOCTTY);
            options.read(true).write(true).custom_flags(flags);
            let opened = Descriptor::open_uninherited(|| options.open(path)).ok()?;
            file.is(&opened.get().ok()?.metadata().ok()?).then_some(opened)
        };
        let own = path.and_then(open).or_else(|| open(&path_of(file.descriptor.get().ok()?)));
        let take_turn = || Description::Mapped {
            _turn: file.growing.lock().unwrap_or_else(PoisonError::into_inner),
        };
        let (extension, start) = (
            Self { file, segment, description: own.map_or_else(take_turn, Description::Own) },
            Instant::now(),
        );
        loop {
            match flock(extension.file()?, FlockOperation::NonBlockingLockShared) {
                Ok(()) => return Ok(extension),
                Err(Errno::WOULDBLOCK) if start.elapsed() > PATIENCE => {
                    return Err(Errno::BUSY.into());
                }
                Err(Errno::WOULDBLOCK) => std::thread::sleep(Duration::from_millis(1)),
                Err(cause) => return Err(cause.into()),
            }
        }
    }

    fn file(&self) -> io::Result<&File> {
        match &self.description {
            Description::Own(own) => own.get(),
            Description::Mapped { .. } => self.file.descriptor.get(),
        }
    }

    /// The bytes of the file, in whole pages, that it would take to add `chunks`.
    pub fn pages_for(&self, chunks: Range<usize>) -> Range<u64> {
        let now = self.segment.chunk_count();
        self.file.size_with(now)..self.file.size_with(self.segment.chunk_count_with(chunks))
    }

    /// Reserves pages for those of `chunks` that the segment lacks, and enters them in its directory.
    pub fn add(&self, chunks: Range<usize>) -> Result<(), Refusal> {
        loop {
            let had = self.segment.chunk_count();
            let count = self.segment.chunk_count_with(chunks.clone());
            let pages = self.file.size_with(had)..self.file.size_with(count);
            if !pages.is_empty() {
                self.reserve(pages.clone()).map_err(Refusal::Reserve)?;
                self.fill(pages).map_err(Refusal::Map)?;
            }
            // It fails if a rival has used the pages for other chunks, or else the directory is garbled.
            if self.segment.enter_chunks(chunks.clone(), count) {
                return Ok(());
            } else if count == MAX_CHUNKS || self.segment.chunk_count() == had {
                return Err(Refusal::Reserve(Errno::UCLEAN.into()));
            }
        }
    }

    fn reserve(&self, pages: Range<u64>) -> io::Result<()> {
        // The kernel's answer to a file over the limit is `SIGXFSZ`, which would kill the host program.
        if getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < pages.end) {
            return Err(Errno::FBIG.into());
        }
        // The count of huge pages is an estimate, so for them only trying tells.
        if self.file.huge_page_size.is_none()
            && let Some(available) = available_beside(self.file()?)
        {
            // Read second, so that what a rival reserves meanwhile is not missed twice.
            let reserved = self.file()?.metadata()?.blocks() * 512;
            if available.saturating_add(reserved) < pages.end {
                return Err(Errno::NOSPC.into());
            }
        }
        allocate(|| self.file(), pages)
    }

    /// Maps reserved pages for a moment, and has the kernel fill them.
    ///
    /// That shows that this process has room for them, and spares every client the zeroing. And
    /// until it is filled, tmpfs takes a page back if a rival's `fallocate` of it is interrupted.
    fn fill(&self, pages: Range<u64>) -> io::Result<()> {
        let (offset, len) = (pages.start as usize, (pages.end - pages.start) as usize);
        Memory::map_part(self.file()?, Access::ReadWrite, offset, len)?.populate()
    }

    fn give_back(&self) -> io::Result<()> {
        flock(self.file()?, FlockOperation::Unlock)?;
        let published = || self.file.size_with(self.segment.positions_in_use());
        let has_excess = || io::Result::Ok(self.file()?.metadata()?.len() > published());
        if has_excess()? {
            flock(self.file()?, FlockOperation::NonBlockingLockExclusive)?;
            if has_excess()? {
                self.file()?.set_len(published())?;
            }
        }
        Ok(())
    }
}

impl Drop for Extension<'_> {
    fn drop(&mut self) {
        let _ = self.give_back();
        // A child that was forked during `fill` has the description too.
        let _ = self.file().map(|file| flock(file, FlockOperation::Unlock));
    }
}

/// The free bytes of the file system of `file`, if it has a limit.
pub fn available_beside(file: &File) -> Option<u64> {
    let filesystem = fstatvfs(file).ok().filter(|fs| fs.f_blocks != 0)?;
    Some(filesystem.f_bavail * filesystem.f_frsize)
}

/// Reserves pages piece by piece, because tmpfs undoes the whole of a call that a signal interrupts.
pub fn allocate<'f>(file: impl Fn() -> io::Result<&'f File>, bytes: Range<u64>) -> io::Result<()> {
    let Range { start: mut done, end } = bytes;
    while done < end {
        let piece = (CHUNK_SIZE as u64).min(end - done);
        match fallocate(file()?, FallocateFlags::empty(), done, piece) {
            Ok(()) => done += piece,
            Err(Errno::INTR) => {}
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(())
}
