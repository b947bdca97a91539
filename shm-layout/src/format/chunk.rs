//! What a segment grows by, and one process's view of how far it has grown.
//!
//! ```text
//! [ tables · records · details · blocks · … ][ chunk 0 ][ chunk 1 ] …
//!   the first extent, packed                   2 MiB each, with a share of every array
//! ```
//!
//! A grower reserves the pages of new chunks, which are zeroes and so empty, and then raises
//! [`Header::added`]. Each process maps them when it next *catches up*, which it does before it
//! follows an index that somebody else wrote: after taking a lock or reading a queue's tail, on
//! meeting an id beyond its capacity, and before a scan. If it cannot, it has changed nothing yet.

#![allow(unsafe_code)]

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
    pub(super) free_records: ChunkMap<{ CHUNK_TIMERS / 64 }>,
    pub(super) free_blocks: ChunkMap<{ CHUNK_BLOCKS / 64 }>,
    pub(super) free_nodes: ChunkMap<{ CHUNK_NODES / 64 }>,
    pub(super) free_queue_blocks: ChunkMap<{ CHUNK_QUEUE_BLOCKS / 64 }>,
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Chunk>() <= CHUNK_SIZE);

/// Where a process gets the memory of chunks.
pub trait ChunkSource: Send + Sync {
    /// The `CHUNK_SIZE` bytes of a chunk, which start a cache line, and are the same at each call.
    /// It must not use the heap. Fails with [`crate::Fault::Unmapped`], or with
    /// [`Damage::Capacity`] if the segment has no such chunk.
    fn map(&self, chunk: usize) -> Result<&[U64]>;
}

/// The chunks that this process has mapped.
pub struct Chunks {
    /// How many timers they add. Every chunk that those need is in the table.
    added: AtomicU32,
    table: Box<[AtomicPtr<Chunk>; MAX_CHUNKS]>,
    source: Box<dyn ChunkSource>,
}

impl Chunks {
    pub fn new(source: impl ChunkSource + 'static) -> Self {
        let nulls: Box<[_]> = std::iter::repeat_with(AtomicPtr::default).take(MAX_CHUNKS).collect();
        let table = nulls.try_into().expect("it has that length");
        Self { added: AtomicU32::new(0), table, source: Box::new(source) }
    }

    /// Pairs with the `fetch_max` in `map_up_to`.
    #[inline(always)]
    pub(super) fn added(&self) -> usize {
        self.added.load(Acquire) as usize
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.added().div_ceil(CHUNK_TIMERS)
    }

    #[inline(always)]
    pub(super) fn get(&self, chunk: usize) -> Option<&Chunk> {
        // SAFETY: a pointer in the table is to an aligned chunk that was borrowed from `source`,
        // which is neither moved nor changed while `self` lives. A chunk is atomics alone.
        unsafe { self.table.get(chunk)?.load(Acquire).as_ref() }
    }

    /// Maps the chunks of `added` timers, which is in range. Threads may race.
    pub(super) fn map_up_to(&self, added: u32) -> Result<()> {
        for chunk in self.len()..(added as usize).div_ceil(CHUNK_TIMERS) {
            if self.table[chunk].load(Relaxed).is_null() {
                let words = self.source.map(chunk)?;
                let start = ptr::from_ref(words).cast::<Chunk>();
                if size_of_val(words) < size_of::<Chunk>() || !start.is_aligned() {
                    return Err(Damage::Capacity.into());
                }
                self.table[chunk].store(start.cast_mut(), Release);
            }
        }
        std::sync::atomic::fence(Acquire);
        self.added.fetch_max(added, Release);
        Ok(())
    }
}
