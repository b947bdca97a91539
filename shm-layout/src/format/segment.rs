//! A segment as typed slices. This is the only place that turns memory into them.

#![allow(unsafe_code)]

use super::*;
use crate::sync::{Array, U64};

#[derive(Clone, Copy)]
pub struct Segment<'a> {
    pub tables: &'a Tables,
    pub records: &'a [Record],
    pub details: &'a [Detail],
    pub blocks: &'a [Block],
    pub entries: &'a [Array<Entry, BLOCK_ENTRIES>],
    pub nodes: &'a [Node],
    pub queue_blocks: &'a [QueueBlock],
    pub free_records: FreeMap<'a>,
    pub free_blocks: FreeMap<'a>,
    pub free_nodes: FreeMap<'a>,
    /// Of those that are not reserved.
    pub free_queue_blocks: FreeMap<'a>,
    /// A copy of the header's, which never changes.
    pub salt: u32,
}

/// A type of this module's parent: atomics alone, so valid for any bits and safe to share.
trait Shared: Default + 'static {}

/// Hands out the arrays of a segment one after another.
trait Source<'a> {
    fn array<T: Shared>(&mut self, len: usize) -> &'a [T];
}

impl<'a> Segment<'a> {
    /// The order of the arrays in a segment.
    fn carve(geometry: Geometry, source: &mut impl Source<'a>) -> Self {
        let Geometry { timers, blocks, nodes, queue_blocks } = geometry;
        let pooled = queue_blocks - CALLBACKS * RESERVED_QUEUE_BLOCKS;
        let tables: &Tables = &source.array(1)[0];
        Self {
            tables,
            records: source.array(timers),
            details: source.array(timers),
            blocks: source.array(blocks),
            entries: source.array(blocks),
            nodes: source.array(nodes),
            queue_blocks: source.array(queue_blocks),
            free_records: FreeMap::new(timers, source.array(FreeMap::words(timers))),
            free_blocks: FreeMap::new(blocks, source.array(FreeMap::words(blocks))),
            free_nodes: FreeMap::new(nodes, source.array(FreeMap::words(nodes))),
            free_queue_blocks: FreeMap::new(pooled, source.array(FreeMap::words(pooled))),
            salt: tables.header.salt.get(),
        }
    }

    /// How many bytes a segment needs.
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
            + free_maps.iter().sum::<usize>()
    }

    /// Views `words` as a segment, if they are enough and start a cache line.
    #[cfg(not(loom))]
    pub fn view(words: &'a [U64], geometry: Geometry) -> Option<Self> {
        let fits = size_of_val(words) >= Self::size(geometry)
            && words.as_ptr().addr().is_multiple_of(LINE);
        fits.then(|| Self::carve(geometry, &mut Mapped(words)))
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
        header.capacity.set(self.records.len() as u32);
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

    #[inline(always)]
    pub fn list(&self, list: ListId) -> &'a List {
        &self.tables.lists[list.index()]
    }

    #[inline(always)]
    pub fn slot(&self, slot: SlotId) -> &'a Slot {
        &self.tables.slots[slot.index()]
    }

    #[inline(always)]
    pub fn callback(&self, callback: CallbackId) -> &'a Callback {
        &self.tables.callbacks[callback.index()]
    }

    #[inline(always)]
    pub fn timer_id(&self, index: u32, state: State) -> TimerId {
        TimerId(u64::from(state.generation().wrapping_add(self.salt)) << 32 | u64::from(index))
    }

    /// Every record's index and state.
    pub fn states(&self) -> impl Iterator<Item = (u32, State)> + 'a {
        (0..).zip(self.records.iter().map(Record::state))
    }
}

const LINE: usize = 64;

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

/// A segment on the heap, for tests that need no second process.
pub struct Storage {
    geometry: Geometry,
    #[cfg(not(loom))]
    words: Box<[U64]>,
    #[cfg(loom)]
    segment: Segment<'static>,
}

#[cfg(not(loom))]
impl Storage {
    pub fn zeroed(geometry: Geometry) -> Self {
        let zeroes = vec![0_u64; (Segment::size(geometry) + LINE) / size_of::<u64>()];
        // SAFETY: `U64` has the size and, on the 64-bit targets, the alignment of `u64`.
        let words =
            unsafe { Box::from_raw(Box::into_raw(zeroes.into_boxed_slice()) as *mut [U64]) };
        Self { geometry, words }
    }

    pub fn words(&self) -> &[U64] {
        let start = self.words.as_ptr().align_offset(LINE);
        &self.words[start..][..Segment::size(self.geometry) / size_of::<U64>()]
    }

    pub fn segment(&self) -> Segment<'_> {
        Segment::carve(self.geometry, &mut Mapped(self.words()))
    }
}

/// Loom's atomics cannot be made from bytes, and its threads need `'static`.
#[cfg(loom)]
impl Storage {
    pub fn zeroed(geometry: Geometry) -> Self {
        struct Leaked;
        impl Source<'static> for Leaked {
            fn array<T: Shared>(&mut self, len: usize) -> &'static [T] {
                std::iter::repeat_with(T::default).take(len).collect::<Vec<_>>().leak()
            }
        }
        Self { geometry, segment: Segment::carve(geometry, &mut Leaked) }
    }

    pub fn segment(&self) -> Segment<'static> {
        debug_assert_eq!(self.segment.records.len(), self.geometry.timers);
        self.segment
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
    Record: 32 { deadline arg entry stamp }
    Detail: 24 { period policy owner receipt }
    Block: 16 { occupied parent owner crowded }
    Array<Entry, BLOCK_ENTRIES>: 768 {}
    Node: 256 { keys children len parent owner }
    Bookmark: 16 { start width block }
    Head: 192 { len blocks root height first last staging cursor first_end last_start sorted least_len tag order bookmarks }
    Intent: 64 { timer state deadline arg period policy armed cancelled missed }
    Beacon: 64 { alarm epoch has_doomed }
    List: 576 { lock beacon intent head lateness }
    Header: 64 { magic version stage fingerprint boot_id capacity salt callbacks primary recoveries }
    Process: 128 { tenancy pid name }
    Slot: 256 { tenancy stopped adapter_ticks adapter_tick adapter_capacity adapter_periodic adapter_created retries name bell }
    QueueBlock: 256 { owner next timers }
    QueueEnd: 128 { lock passing receipts prefetched }
    Queue: 320 { head tail waiters subscriber withdrawn blocks compacting miscounted }
    Callback: 640 { name queue lateness missed }
    Tables: 6_144_704 { header registry lcores service_bell processes slots callbacks tallies lists }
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
