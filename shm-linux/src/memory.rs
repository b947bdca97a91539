//! Mappings of a segment's file.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::{io, ptr};

use memmap2::{MmapOptions, MmapRaw};
use nix::sys::statfs::{HUGETLBFS_MAGIC, fstatfs};
use shmtimer_layout::sync::U64;

use crate::fork::Origin;

/// How a segment is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For observers, which can disturb nothing.
    ReadOnly,
    /// For processes that attach.
    ReadWrite,
}

/// A shared mapping, seen as atomics.
pub struct Memory(MmapRaw);

impl Memory {
    /// Maps `len` bytes from `offset`, which are whole pages on hugetlbfs.
    pub fn map_part(file: &File, access: Access, offset: usize, len: usize) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        options.offset(offset as u64).len(len);
        let memory = match access {
            Access::ReadOnly => options.map_raw_read_only(file),
            Access::ReadWrite => options.map_raw(file),
        }?;
        // A process keeps its locks until its core is written, so that should be soon.
        let _ = memory.advise(memmap2::Advice::DontDump);
        Ok(Self(memory))
    }

    pub fn words(&self) -> &[U64] {
        // SAFETY: the mapping is page-aligned, this long, and lives as long as `self`. Atomics are
        // valid for any bits, and may be changed by other processes at any time.
        unsafe {
            std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<U64>())
        }
    }

    /// Fills in the page tables now, so that no arm takes a page fault. Linux 5.14 and later.
    pub fn prefault(&self) {
        let _ = self.populate();
    }

    /// As [`Memory::prefault`], but it fails if a page cannot be had.
    pub fn populate(&self) -> io::Result<()> {
        let too_old = |cause: &io::Error| cause.raw_os_error() == Some(libc::EINVAL);
        let populated = self.0.advise(memmap2::Advice::PopulateWrite);
        populated.or_else(|cause| if too_old(&cause) { Ok(()) } else { Err(cause) })
    }
}

/// Keeps a file's description open, and so its locks held, until this is dropped or the process
/// ends. It is a mapping of one page that is never touched, and that a forked child does not get.
pub struct KeepOpen {
    address: usize,
    len: usize,
    origin: Origin,
}

impl KeepOpen {
    /// The caller holds forks off.
    pub fn new(file: &File) -> io::Result<Self> {
        // On hugetlbfs, only a whole huge page can be unmapped.
        let filesystem = fstatfs(file)?;
        let huge = filesystem.filesystem_type() == HUGETLBFS_MAGIC;
        let len = if huge { filesystem.block_size() as usize } else { 1 };
        let (flags, fd) = (libc::MAP_SHARED | libc::MAP_NORESERVE, file.as_raw_fd());
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let address = unsafe { libc::mmap(ptr::null_mut(), len, libc::PROT_NONE, flags, fd, 0) };
        if address == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let mapped = Self { address: address.addr(), len, origin: Origin::here() };
        // SAFETY: the range is the mapping just made, which a child never uses or unmaps.
        match unsafe { libc::madvise(address, len, libc::MADV_DONTFORK) } {
            0 => Ok(mapped),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for KeepOpen {
    fn drop(&mut self) {
        // In a forked child, something else may be at that address.
        if !self.origin.is_inherited() {
            // SAFETY: the range is our mapping, to which nothing points.
            unsafe { libc::munmap(ptr::without_provenance_mut(self.address), self.len) };
        }
    }
}
