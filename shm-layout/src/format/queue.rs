//! The parts of a queue. `engine/queue/` has the algorithms on them.

use super::{Lock, QUEUE_BLOCK_ENTRIES, State};
use crate::sync::{Array, Line, U16, U32, U64};

/// One callback ID's expiries, oldest first, as [posts](Post) in a chain of blocks.
///
/// Each end has a lock and cache lines of its own, so a subscriber and a service core do not wait
/// for each other.
#[derive(Default)]
#[repr(C)]
pub struct Queue {
    /// Where subscribers take. Its holder may also move posts, and unlink any block but the last.
    pub head: QueueEnd,
    /// Where service cores post. Its cursor is what publishes new posts.
    pub tail: QueueEnd,
    /// The `Holder` of its exclusive subscription, or zero.
    pub subscriber: U32,
    /// Whether its latest subscriber is a shared one.
    pub shared: U32,
    /// How many expiries were cancelled or replaced while they were queued, wrapping.
    pub withdrawn: U32,
    /// How many blocks the chain has. A death can leave it too high.
    pub blocks: U32,
    /// The block that compaction goes on from + 1, or zero. The head's lock guards it.
    pub compacting: U32,
    /// Set after a death, which may have upset the counts, until the queue is next emptied.
    pub miscounted: U32,
    /// How many expiries it could not take at once, wrapping.
    pub parked: U32,
    /// For searches past a stalled head: the record to go on from, and how things stood when one last
    /// found nothing.
    pub search_from: U32,
    pub searched: U64,
}

impl Queue {
    /// Whether it has no post, not even a stale one.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.head.cursor().place == self.tail.cursor().place
    }

    /// How many expiries are waiting. A death can leave it off by a little until it is emptied.
    pub fn len(&self) -> u32 {
        let (tail, head) = (self.tail.cursor(), self.head.cursor());
        let len = tail.count.wrapping_sub(head.count).wrapping_sub(self.withdrawn.get());
        if head.place == tail.place { 0 } else { (len as i32).max(0) as u32 }
    }
}

#[derive(Default)]
#[repr(C)]
pub struct QueueEnd {
    pub lock: Line<Lock>,
    cursor: U64,
    /// At the head: the position, counted from the start of its block, up to which
    /// records have been prefetched.
    pub prefetched: U32,
}

impl QueueEnd {
    #[inline]
    pub fn cursor(&self) -> Cursor {
        let word = self.cursor.load();
        Cursor { place: QueuePlace(word as u32), count: (word >> 32) as u32 }
    }

    #[inline]
    pub fn set_cursor(&self, cursor: Cursor) {
        self.cursor.store(u64::from(cursor.count) << 32 | u64::from(cursor.place.0));
    }
}

/// How far one end of a queue has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    /// The next post to be taken or written. It stays just past a full block until it moves on.
    pub place: QueuePlace,
    /// How many expiries have passed this end, wrapping.
    pub count: u32,
}

/// A place in a queue: `block * 64 + position`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueuePlace(pub u32);

impl QueuePlace {
    #[inline]
    pub fn new(block: u32, position: usize) -> Self {
        Self(block << 6 | position as u32)
    }

    #[inline]
    pub fn block(self) -> u32 {
        self.0 >> 6
    }

    #[inline]
    pub fn position(self) -> usize {
        self.0 as usize % 64
    }

    #[inline]
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// Names one turn of one record: its index + 1, and in the high half the turn. Zero names none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Post(pub u64);

impl Post {
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn new(index: u32, queued: State) -> Self {
        Self(u64::from(queued.turn()) << 32 | u64::from(index.wrapping_add(1)))
    }

    #[inline]
    pub fn index(self) -> u32 {
        (self.0 as u32).wrapping_sub(1)
    }
}

#[derive(Default)]
#[repr(C, align(64))]
pub struct QueueBlock {
    /// The tag of its callback ID, or zero. This, not the free map, says who has it.
    pub owner: U16,
    /// The next block + 1, or zero.
    pub next: U32,
    pub posts: Array<U64, QUEUE_BLOCK_ENTRIES>,
}

impl QueueBlock {
    /// Added to the owner from when the tail wins a block until it has linked it.
    pub const JOINING: u16 = 1 << 15;
}
