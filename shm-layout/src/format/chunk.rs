//! What a segment grows by, and one process's view of how far it has grown.
//!
//! ```text
//! [ tables · records · details · blocks · … ][ chunk 0 ][ chunk 1 ] …
//!   the first extent, packed                   2 MiB each: a share of every array, or keys
//! ```
//!
//! A grower reserves the pages of new chunks, which are zeroes and so empty, enters them in the
//! [`Directory`], and then raises [`Header::added`].
//! Each process maps them when it next *catches up*, which it does before it
//! follows an index that somebody else wrote: after taking a lock or reading a queue's tail, on
//! meeting an id beyond its capacity, and before a scan. If it cannot, it has changed nothing yet.

#![allow(unsafe_code)]

use std::ops::Range;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};

use super::free_map::ChunkMap;
use super::*;
use crate::sync::{Array, U64};
use crate::{Damage, Result};

#[derive(Default)]
#[repr(C)]
pub struct Chunk {
    pub(super) records: Array<Record, CHUNK_TIMERS>,
    pub(super) details: Array<Detail, CHUNK_TIMERS>,
    pub(super) blocks: Array<Block, CHUNK_BLOCKS>,
    pub(super) entries: Array<Array<Entry, BLOCK_ENTRIES>, CHUNK_BLOCKS>,
    pub(super) nodes: Array<Node, CHUNK_NODES>,
    pub(super) queue_blocks: Array<QueueBlock, CHUNK_QUEUE_BLOCKS>,
    pub(super) loose: Array<LooseWord, CHUNK_LOOSE_WORDS>,
    pub(super) free_records: ChunkMap<{ CHUNK_TIMERS.div_ceil(64) }>,
    pub(super) free_blocks: ChunkMap<{ CHUNK_BLOCKS.div_ceil(64) }>,
    pub(super) free_nodes: ChunkMap<{ CHUNK_NODES.div_ceil(64) }>,
    pub(super) free_queue_blocks: ChunkMap<{ CHUNK_QUEUE_BLOCKS.div_ceil(64) }>,
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Chunk>() <= CHUNK_SIZE);

/// Where a process gets the memory of chunks.
pub trait ChunkSource: Send + Sync {
    /// The `CHUNK_SIZE` bytes at a position, which start a cache line, and are the same at each call.
    /// It must not use the heap. Fails with [`crate::Fault::Unmapped`], or with
    /// [`Damage::Capacity`] if the file ends before.
    fn map(&self, position: usize) -> Result<&[U64]>;

    /// Reserves pages for `chunks`, and [enters](Segment::enter_chunks) them. Fails with
    /// [`crate::Fault::KeysFull`].
    fn add(&self, segment: &Segment, chunks: Range<usize>) -> Result<()>;

    /// Loom's atomics cannot be made from words, so its one chunk of timers is kept apart.
    #[cfg(loom)]
    fn timers(&self) -> &Chunk;
}

/// The chunks that this process has mapped.
pub struct Chunks {
    /// How many timers they add. Every chunk that those need is in the table.
    added: AtomicU32,
    table: Box<[AtomicPtr<[U64; CHUNK_WORDS]>; MAX_CHUNKS]>,
    source: Box<dyn ChunkSource>,
}

impl Chunks {
    pub fn new(source: impl ChunkSource + 'static) -> Self {
        let nulls: Box<[_]> = std::iter::repeat_with(AtomicPtr::default).take(MAX_CHUNKS).collect();
        let table = nulls.try_into().expect("it has that length");
        Self { added: AtomicU32::new(0), table, source: Box::new(source) }
    }

    /// Pairs with the `fetch_max` in `map_up_to`.
    #[inline]
    pub(super) fn added(&self) -> usize {
        self.added.load(Acquire) as usize
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.added().div_ceil(CHUNK_TIMERS)
    }

    pub(super) fn source(&self) -> &dyn ChunkSource {
        &*self.source
    }

    #[inline]
    pub(super) fn words(&self, chunk: usize) -> Option<&[U64; CHUNK_WORDS]> {
        // SAFETY: a pointer in the table is to words that were borrowed from `source`, which is
        // neither moved nor changed while `self` lives.
        unsafe { self.table.get(chunk)?.load(Acquire).as_ref() }
    }

    /// A chunk of timers.
    #[inline(always)]
    pub(super) fn get(&self, chunk: usize) -> Option<&Chunk> {
        #[cfg(loom)]
        return self.words(chunk).map(|_| self.source.timers());
        #[cfg(not(loom))]
        // SAFETY: `map` has seen that the words are enough and aligned. A chunk is atomics alone.
        self.words(chunk).map(|words| unsafe { &*ptr::from_ref(words).cast() })
    }

    /// Threads may race.
    pub(super) fn map(&self, chunk: usize, position: usize) -> Result<()> {
        let entry = self.table.get(chunk).ok_or(Damage::Capacity)?;
        if entry.load(Relaxed).is_null() {
            let words = self.source.map(position)?.first_chunk().ok_or(Damage::Capacity)?;
            let start = ptr::from_ref(words);
            if !cfg!(loom) && !start.cast::<Chunk>().is_aligned() {
                return Err(Damage::Capacity.into());
            }
            entry.store(start.cast_mut(), Release);
        }
        Ok(())
    }

    /// Maps the chunks of `added` timers, which is in range.
    pub(super) fn map_up_to(&self, added: u32, directory: &Directory) -> Result<()> {
        let mut needed = self.len()..(added as usize).div_ceil(CHUNK_TIMERS);
        for (position, chunk) in directory.chunks().enumerate() {
            if needed.contains(&chunk) {
                self.map(chunk, position)?;
            }
        }
        if needed.any(|chunk| self.words(chunk).is_none()) {
            return Err(Damage::Capacity.into());
        }
        self.added.fetch_max(added, Release);
        Ok(())
    }
}
