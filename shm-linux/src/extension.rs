//! The part of a segment's file that lies beyond its published capacity.
//!
//! Growers do not wait for each other: reserving a page twice does no harm. But pages that one
//! gives back after a failure may be just those that another is about to publish. So each holds a
//! shared `flock` while it grows, and pages are given back only under an exclusive one.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use shmtimer_layout::format::Segment;

use crate::descriptor::Descriptor;
use crate::mapping::Mapping;
use crate::memory::{Access, Memory};
use crate::tokens::path_of;

/// How long to wait for another grower that is giving pages back.
const PATIENCE: Duration = Duration::from_secs(1);

/// The right to reserve pages behind a segment. Dropping it gives back those that are not
/// published, a dead grower's too, unless another grower is at work, who will then do so.
pub struct Extension<'m> {
    mapping: &'m Mapping,
    file: Descriptor,
}

impl<'m> Extension<'m> {
    /// For the segment that was mapped from `path`. Fails with `EBUSY` if another grower was paused
    /// while it gave pages back.
    pub fn begin(mapping: &'m Mapping, path: &Path) -> io::Result<Self> {
        // A lock belongs to a description, so threads need one each.
        let open = |path: &Path| {
            let (mut options, flags) = (File::options(), libc::O_NONBLOCK | libc::O_NOCTTY);
            options.read(true).write(true).custom_flags(flags);
            let file = Descriptor::open_uninherited(|| options.open(path))?;
            let is_ours = mapping.is_of(&file.get()?.metadata()?);
            if is_ours { Ok(file) } else { Err(io::Error::from(Errno::STALE)) }
        };
        let by_number = || open(&path_of(mapping.file()?));
        let file = open(path).or_else(|error| by_number().or(Err(error)))?;
        let start = Instant::now();
        loop {
            match flock(file.get()?, FlockOperation::NonBlockingLockShared) {
                Ok(()) => return Ok(Self { mapping, file }),
                Err(Errno::WOULDBLOCK) if start.elapsed() > PATIENCE => {
                    return Err(Errno::BUSY.into());
                }
                Err(Errno::WOULDBLOCK) => std::thread::sleep(Duration::from_millis(1)),
                Err(cause) => return Err(cause.into()),
            }
        }
    }

    /// The segment's file, unless the program has closed it.
    pub fn file(&self) -> io::Result<&File> {
        self.file.get()
    }

    /// The size of the file, in whole pages, for `capacity` timers.
    pub fn size_for(&self, capacity: usize) -> u64 {
        let page = self.mapping.huge_page_size().unwrap_or(4096);
        let capacity = u32::try_from(capacity).unwrap_or(u32::MAX);
        (Segment::grown_size(self.mapping.geometry(), capacity) as u64).next_multiple_of(page)
    }

    /// Maps reserved pages for a moment, and has the kernel fill them.
    ///
    /// That shows that this process has room for them, and spares every client the zeroing. And
    /// until it is filled, tmpfs takes a page back if a rival's `fallocate` of it is interrupted.
    pub fn fill(&self, pages: Range<u64>) -> io::Result<()> {
        let (offset, len) = (pages.start as usize, (pages.end - pages.start) as usize);
        Memory::map_part(self.file()?, Access::ReadWrite, offset, len)?.populate()
    }

    fn give_back(&self) -> io::Result<()> {
        flock(self.file()?, FlockOperation::Unlock)?;
        let published = || self.size_for(self.mapping.segment().capacity());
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
