//! A segment's open file, and what never changes about it.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;

use shmtimer_layout::format::{Geometry, Segment};

use crate::descriptor::Descriptor;

pub struct SegmentFile {
    pub descriptor: Descriptor,
    pub geometry: Geometry,
    pub huge_page_size: Option<u64>,
    /// Held by the thread that has a `flock` on `descriptor`.
    pub growing: Mutex<()>,
    /// Its device and inode, which no other file can have while it is mapped.
    inode: (u64, u64),
}

impl SegmentFile {
    pub fn new(
        descriptor: Descriptor,
        metadata: &Metadata,
        geometry: Geometry,
        huge_page_size: Option<u64>,
    ) -> Self {
        let inode = (metadata.dev(), metadata.ino());
        Self { descriptor, geometry, huge_page_size, growing: Mutex::new(()), inode }
    }

    pub fn is(&self, file: &Metadata) -> bool {
        (file.dev(), file.ino()) == self.inode
    }

    /// Its size, in whole pages, once it has this many chunks.
    pub fn size_with(&self, chunks: usize) -> u64 {
        let size = Segment::grown_size(self.geometry, chunks) as u64;
        size.next_multiple_of(self.huge_page_size.unwrap_or(4096))
    }
}
