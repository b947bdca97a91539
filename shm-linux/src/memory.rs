//! A shared mapping, seen as atomics.

use std::fs::File;
use std::io;

use memmap2::{MmapOptions, MmapRaw};
use shmtimer_layout::sync::U64;

/// How a segment is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For observers, which can disturb nothing.
    ReadOnly,
    /// For processes that attach.
    ReadWrite,
}

pub struct Memory(MmapRaw);

impl Memory {
    pub fn map(file: &File, access: Access) -> io::Result<Self> {
        let options = MmapOptions::new();
        match access {
            Access::ReadOnly => options.map_raw_read_only(file),
            Access::ReadWrite => options.map_raw(file),
        }
        .map(Self)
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
        let _ = self.0.advise(memmap2::Advice::PopulateWrite);
    }
}
