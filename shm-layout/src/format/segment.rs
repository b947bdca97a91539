//! A segment as typed slices. This is the only place that turns memory into them.

#![allow(unsafe_code)]

use super::free_map::Pool;
use super::*;
use crate::sync::{Array, U64};
use crate::{Damage, Result};

#[derive(Clone, Copy)]
pub struct Segment<'a> {
    pub tables: &'a Tables,
    pub records: Growable<'a, Record>,
    pub details: Growable<'a, Detail>,
    pub blocks: Growable<'a, Block>,
    pub entries: Growable<'a, Array<Entry, BLOCK_ENTRIES>>,
    pub nodes: Growable<'a, Node>,
    pub queue_blocks: Growable<'a, QueueBlock>,
    pub(super) loose: Growable<'a, LooseWord>,
    pub free_records: FreeMap<'a>,
    pub free_blocks: FreeMap<'a>,
    pub free_nodes: FreeMap<'a>,
    /// Of those that are not reserved.
    pub free_queue_blocks: FreeMap<'a>,
    /// A copy of the header's, which never changes.
    pub salt: u32,
    pub(super) chunks: &'a Chunks,
}

/// A type of this module's parent: atomics alone, so valid for any bits and safe to share.
pub(super) trait Shared: Default + 'static {}

/// Hands out the arrays of a segment one after another.
pub(super) trait Source<'a> {
    fn array<T: Shared>(&mut self, len: usize) -> &'a [T];
}

impl<'a> Segment<'a> {
    /// The order of the arrays in a segment.
    pub(super) fn carve(
        geometry: Geometry,
        chunks: &'a Chunks,
        source: &mut impl Source<'a>,
    ) -> Self {
        let Geometry { timers, blocks, nodes, queue_blocks } = geometry;
        let pooled = queue_blocks - CALLBACKS * RESERVED_QUEUE_BLOCKS;
        let tables: &Tables = &source.array(1)[0];
        let free_map = |source: &mut _, items, pool| {
            FreeMap::new(items, Source::array(source, FreeMap::words(items)), chunks, pool)
        };
        Self {
            tables,
            records: Growable::new(source.array(timers), chunks),
            details: Growable::new(source.array(timers), chunks),
            blocks: Growable::new(source.array(blocks), chunks),
            entries: Growable::new(source.array(blocks), chunks),
            nodes: Growable::new(source.array(nodes), chunks),
            queue_blocks: Growable::new(source.array(queue_blocks), chunks),
            loose: Growable::new(source.array(timers.div_ceil(64)), chunks),
            free_records: free_map(source, timers, Pool::Records),
            free_blocks: free_map(source, blocks, Pool::Blocks),
            free_nodes: free_map(source, nodes, Pool::Nodes),
            free_queue_blocks: free_map(source, pooled, Pool::QueueBlocks),
            salt: tables.header.salt.get(),
            chunks,
        }
    }

    /// How many bytes a segment's first extent needs.
    pub fn size(geometry: Geometry) -> usize {
        let Geometry { timers, blocks, nodes, queue_blocks } = geometry;
        let pooled = queue_blocks - CALLBACKS * RESERVED_QUEUE_BLOCKS;
        let free_maps =
            [timers, blocks, nodes, pooled].map(|items| span::<U64>(FreeMap::words(items)));
        span::<Tables>(1)
            + span::<Record>(timers)
            + span::<Detail>(timers)
            + span::<Block>(blocks)
            + span::<Entry>(blocks * BLOCK_ENTRIES)
            + span::<Node>(nodes)
            + span::<QueueBlock>(queue_blocks)
            + span::<LooseWord>(timers.div_ceil(64))
            + free_maps.iter().sum::<usize>()
    }

    /// Where the chunk at `position` starts in the file of a segment whose first extent is `geometry`.
    pub fn chunk_offset(geometry: Geometry, position: usize) -> usize {
        Self::size(geometry).next_multiple_of(CHUNK_SIZE) + position * CHUNK_SIZE
    }

    /// How many bytes that segment needs once it has this many chunks.
    pub fn grown_size(geometry: Geometry, chunks: usize) -> usize {
        if chunks == 0 { Self::size(geometry) } else { Self::chunk_offset(geometry, chunks) }
    }

    /// Views `words` as a segment, if they are enough and start a cache line.
    #[cfg(not(loom))]
    pub fn view(words: &'a [U64], geometry: Geometry, chunks: &'a Chunks) -> Option<Self> {
        let fits = size_of_val(words) >= Self::size(geometry)
            && words.as_ptr().addr().is_multiple_of(LINE);
        fits.then(|| Self::carve(geometry, chunks, &mut Mapped(words)))
    }

    /// The header at the start of `words`, if they are enough and start a cache line.
    #[cfg(not(loom))]
    pub fn header(words: &'a [U64]) -> Option<&'a Header> {
        let fits =
            size_of_val(words) >= size_of::<Header>() && words.as_ptr().addr().is_multiple_of(LINE);
        fits.then(|| &Mapped(words).array(1)[0])
    }

    /// Turns zeroes into an empty segment, all but its ready mark.
    pub fn lay_out(&mut self, boot_id: u128, salt: u32, plain: SlotKind) {
        let Tables { header, slots, callbacks, .. } = self.tables;
        self.salt = salt;
        header.version.set(VERSION);
        header.fingerprint.set(FINGERPRINT);
        header.boot_id[0].set(boot_id as u64);
        header.boot_id[1].set((boot_id >> 64) as u64);
        header.capacity.set(self.records.first_extent().len() as u32);
        header.salt.set(salt);
        slots[0].tenancy.set(SlotId::new(0, plain, salt).0, Status::Open);
        callbacks[CallbackId::DEFAULT.index()].name.set("default");
        self.start_queue(CallbackId::DEFAULT);
        header.callbacks.set(1);
        header.magic.store(MAGIC);
    }

    /// Makes a queue that has no block into an empty one, in the first of its reserved blocks.
    pub(crate) fn start_queue(&self, callback: CallbackId) {
        let (queue, id) =
            (&self.callback(callback).queue, callback.index() * RESERVED_QUEUE_BLOCKS);
        self.queue_blocks[id].owner.set(callback.tag());
        self.queue_blocks[id].next.set(0);
        queue.blocks.set(1);
        queue.compacting.set(0);
        let cursor = |count| Cursor { place: QueuePlace::new(id as u32, 0), count };
        queue.head.set_cursor(cursor(0));
        queue.tail.set_cursor(cursor(queue.withdrawn.get()));
    }

    /// How many timers it holds, which may be more than this process has mapped.
    pub fn capacity(&self) -> usize {
        self.records.first_extent().len() + self.tables.header.added.load() as usize
    }

    /// Raises the capacity to `capacity`, whose chunks must be in the directory. Growers may race.
    pub fn publish_capacity(&self, capacity: u32) {
        let first = self.records.first_extent().len() as u32;
        let (added, new) = (&self.tables.header.added, capacity.saturating_sub(first));
        loop {
            let old = added.get();
            // Commit. A death before it leaves chunks that nobody touches, and the next grower uses.
            if old >= new || added.cas(old, new) {
                return;
            }
        }
    }

    /// Whether growth has added timers that this process has not mapped.
    #[inline]
    pub fn is_behind(&self) -> bool {
        let added = self.tables.header.added.get();
        added != 0 && added as usize > self.chunks.added()
    }

    /// Maps what growth has added. Call it after reading an index that another process wrote, or
    /// after taking the lock under which it did, and before changing anything.
    #[inline]
    pub fn catch_up(&self) -> Result<()> {
        if self.is_behind() { self.map_chunks() } else { Ok(()) }
    }

    #[cold]
    #[inline(never)]
    fn map_chunks(&self) -> Result<()> {
        let added = self.tables.header.added.load();
        if self.records.first_extent().len() + added as usize > MAX_TIMERS as usize {
            return Err(Damage::Capacity.into());
        }
        self.chunks.map_up_to(added, &self.tables.directory)
    }

    #[inline]
    pub fn list(&self, list: ListId) -> &'a List {
        &self.tables.lists[list.index()]
    }

    /// False if the counters show that no timer has ever been armed on `list` for `callback`. They
    /// miss only an arm that has not returned.
    pub(crate) fn may_have_armed(&self, list: ListId, callback: CallbackId) -> bool {
        let untallied = self.callback(callback).armed.get() != 0;
        match self.tables.tally(list, callback).map(|tally| tally.armed.owner()) {
            Some(owner) if owner == list.tag() => true,
            // The list would have taken this tally, unless the arm did without its lock.
            Some(0) => untallied && self.list(list).armed_unlocked.get() != 0,
            _ => untallied,
        }
    }

    #[inline]
    pub fn slot(&self, slot: SlotId) -> &'a Slot {
        &self.tables.slots[slot.index()]
    }

    #[inline]
    pub fn callback(&self, callback: CallbackId) -> &'a Callback {
        &self.tables.callbacks[callback.index()]
    }

    /// The id of the timer that record `index` has now.
    #[inline]
    pub fn timer_id(&self, index: u32) -> TimerId {
        self.id_in(index, self.records[index as usize].generation.load())
    }

    #[inline]
    pub(crate) fn id_in(&self, index: u32, generation: u32) -> TimerId {
        TimerId(u64::from(generation.wrapping_add(self.salt)) << 32 | u64::from(index))
    }
}

pub(super) const LINE: usize = 64;

/// The bytes that an array takes, since each starts a cache line.
const fn span<T>(len: usize) -> usize {
    (size_of::<T>() * len).next_multiple_of(LINE)
}

/// The rest of a mapping. It starts a cache line.
#[cfg(not(loom))]
struct Mapped<'a>(&'a [U64]);

#[cfg(not(loom))]
impl<'a> Source<'a> for Mapped<'a> {
    fn array<T: Shared>(&mut self, len: usize) -> &'a [T] {
        const { assert!(align_of::<T>() <= LINE) };
        let (words, rest) = self.0.split_at(span::<T>(len) / size_of::<U64>());
        self.0 = rest;
        // SAFETY: `words` covers `len` items and is aligned for them, and `T` is atomics alone.
        unsafe { std::slice::from_raw_parts(words.as_ptr().cast(), len) }
    }
}

/// Declares the types that a segment is made of, asserts their sizes, and folds those sizes and
/// the offsets of the named fields into [`FINGERPRINT`].
macro_rules! shared {
    ($($name:ty: $size:literal { $($field:ident)* })*) => {
        $(impl Shared for $name {})*
        #[cfg(not(loom))]
        const _: () = { $(assert!(size_of::<$name>() == $size);)* };
        const SHAPE: &[usize] = &[$(size_of::<$name>(), $(std::mem::offset_of!($name, $field),)*)*];
    };
}

shared! {
    U64: 8 {}
    LooseWord: 8 {}
    Record: 32 { arg link generation }
    Detail: 24 { period policy owner attempts note }
    Block: 16 { occupied parent owner crowded }
    Array<Entry, BLOCK_ENTRIES>: 768 {}
    Node: 256 { times children len parent owner }
    Bookmark: 16 { start width block }
    Head: 192 { len blocks root height first last staging cursor first_end last_start sorted least_len tag order bookmarks }
    Intent: 64 { entry from to arg period policy armed cancelled }
    Spare: 128 { lock list intent }
    Beacon: 64 { alarm retry_lock_at retry_loose_at }
    List: 576 { lock evacuation armed_unlocked cancelled_unlocked missed beacon intent head lateness }
    Header: 64 { magic version stage fingerprint boot_id capacity salt callbacks primary recoveries added }
    Process: 128 { tenancy pid name }
    Slot: 320 { tenancy stopped counts_unreceived adapter_ticks adapter_tick adapter_capacity adapter_periodic adapter_created retries name bell }
    QueueBlock: 256 { owner next posts }
    QueueEnd: 128 { lock prefetched }
    Queue: 320 { head tail subscriber shared withdrawn blocks compacting miscounted parked search_from searched }
    Mailbox: 64 { waiters relayed inbox }
    KeyTable: 64 { secret levels replacements }
    Callback: 768 { name queue lateness missed armed cancelled sleepers }
    Chunk: 2_086_592 { records details blocks entries nodes queue_blocks loose free_records free_blocks free_nodes free_queue_blocks }
    Tables: 5_556_672 { header registry lcores service_bell keys processes slots callbacks shares mailboxes tallies spares lists directory }
}

/// Differs between builds that would disagree about where something lies (FNV-1a).
pub const FINGERPRINT: u64 = {
    let (mut hash, mut i) = (0xcbf2_9ce4_8422_2325_u64, 0);
    while i < SHAPE.len() {
        hash = (hash ^ SHAPE[i] as u64).wrapping_mul(0x100_0000_01b3);
        i += 1;
    }
    hash
};
