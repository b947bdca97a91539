//! One process's mappings of a segment: the first extent, and each chunk once it is needed.
//!
//! Nothing is mapped ahead, so a process needs no more address space, and under `mlockall` no more
//! locked memory, than the segment has pages.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::{io, mem, ptr};

use shmtimer_layout::format::{CHUNK_SIZE, ChunkSource, MAX_CHUNKS, Segment};
use shmtimer_layout::sync::U64;
use shmtimer_layout::{Damage, Fault};

use crate::extension::{Extension, Refusal};
use crate::memory::{Access, Memory};
use crate::segment_file::SegmentFile;

pub struct Extents {
    pub file: SegmentFile,
    pub first: Memory,
    access: Access,
    /// Where the first chunk starts in the file.
    start: usize,
    /// How much is mapped at a time: a chunk, or a page if that is larger.
    unit: usize,
    /// Where each unit is mapped, from the one with the first chunk on, or null.
    units: Box<[AtomicPtr<U64>]>,
}

impl Extents {
    pub fn new(file: SegmentFile, first: Memory, access: Access) -> Self {
        let page_size = file.huge_page_size.unwrap_or(1) as usize;
        let (start, unit) = (Segment::chunk_offset(file.geometry, 0), page_size.max(CHUNK_SIZE));
        let count = MAX_CHUNKS * CHUNK_SIZE / unit + 1;
        let units = std::iter::repeat_with(AtomicPtr::default).take(count).collect();
        Self { file, first, access, start, unit, units }
    }

    /// Fills in the page tables of all that is mapped.
    pub fn prefault(&self) {
        self.first.prefault();
        for address in self.units.iter().map(|unit| unit.load(Acquire)).filter(|a| !a.is_null()) {
            // SAFETY: it is our mapping of one unit, and this advice changes none of its bytes.
            unsafe { libc::madvise(address.cast(), self.unit, libc::MADV_POPULATE_WRITE) };
        }
    }

    /// The unit at `offset` of the file.
    fn unit_at(&self, offset: usize) -> Result<&[U64], Fault> {
        let entry = &self.units[offset / self.unit - self.start / self.unit];
        if entry.load(Acquire).is_null() {
            let memory = self.map_unit(offset)?;
            let address = memory.words().as_ptr().cast_mut();
            if entry.compare_exchange(ptr::null_mut(), address, AcqRel, Acquire).is_ok() {
                mem::forget(memory);
            }
        }
        // SAFETY: the entry is a mapping of one unit, which lasts as long as `self`.
        Ok(unsafe { std::slice::from_raw_parts(entry.load(Acquire), self.unit / size_of::<U64>()) })
    }

    fn map_unit(&self, offset: usize) -> Result<Memory, Fault> {
        let unmapped =
            |cause: io::Error| Fault::Unmapped(cause.raw_os_error().unwrap_or(libc::EIO));
        let file = self.file.descriptor.get().map_err(unmapped)?;
        if file.metadata().map_err(unmapped)?.len() < (offset + self.unit) as u64 {
            return Err(Damage::Capacity.into());
        }
        let memory = Memory::map_part(file, self.access, offset, self.unit).map_err(unmapped)?;
        // Another thread may have put some other file at that number meanwhile.
        self.file.descriptor.get().map(|_| memory).map_err(unmapped)
    }
}

impl Drop for Extents {
    fn drop(&mut self) {
        for address in self.units.iter_mut().map(|unit| *unit.get_mut()).filter(|a| !a.is_null()) {
            // SAFETY: it is our mapping of one unit, and every borrow of it has ended.
            unsafe { libc::munmap(address.cast(), self.unit) };
        }
    }
}

pub struct Source(pub Arc<Extents>);

impl ChunkSource for Source {
    fn map(&self, position: usize) -> Result<&[U64], Fault> {
        let (extents, offset) = (&*self.0, self.0.start + position * CHUNK_SIZE);
        let words = |from: usize| from / size_of::<U64>()..(from + CHUNK_SIZE) / size_of::<U64>();
        // A page of a gigabyte has room for chunks behind the first extent.
        if let Some(chunk) = extents.first.words().get(words(offset)) {
            return Ok(chunk);
        }
        let within = offset % extents.unit;
        Ok(&extents.unit_at(offset - within)?[words(within)])
    }

    fn add(&self, segment: &Segment, chunks: Range<usize>) -> Result<(), Fault> {
        let extension = Extension::begin(&self.0.file, *segment, None).map_err(Refusal::Reserve);
        extension.and_then(|extension| extension.add(chunks)).map_err(|refusal| {
            let (Refusal::Reserve(cause) | Refusal::Map(cause)) = refusal;
            Fault::KeysFull(cause.raw_os_error().unwrap_or(libc::EIO))
        })
    }
}
