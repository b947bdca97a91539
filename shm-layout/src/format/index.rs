//! The parts of a skiplist. All are guarded by the lock of the list that owns them.

use super::{BLOCK_ENTRIES, BOOKMARKS, FANOUT};
use crate::sync::{Array, U8, U16, U32, U64};

/// A block's header. Headers have a dense array to themselves, so they stay in the cache.
#[derive(Default)]
#[repr(C, align(16))]
pub struct Block {
    /// Which of its entries are in use.
    pub occupied: U64,
    pub parent: U32,
    /// The tag of its list, or zero. This, not the free map, says who has it.
    pub owner: U16,
    /// One if its times were very close together when it last split, or zero.
    pub crowded: U16,
}

/// A timer's place in a block. The time is in halves so that an entry takes twelve bytes.
#[derive(Default)]
#[repr(C)]
pub struct Entry {
    low: U32,
    high: U32,
    pub timer: U32,
}

impl Entry {
    /// When a poll should look at the timer. That is its deadline, unless it has been postponed.
    #[inline]
    pub fn time(&self) -> u64 {
        u64::from(self.high.get()) << 32 | u64::from(self.low.get())
    }

    #[inline]
    pub fn set(&self, time: u64, timer: u32) {
        self.low.set(time as u32);
        self.high.set((time >> 32) as u32);
        self.timer.set(timer);
    }

    /// Returns the timer.
    #[inline(always)]
    pub fn copy_from(&self, other: &Self) -> u32 {
        let timer = other.timer.get();
        self.low.set(other.low.get());
        self.high.set(other.high.get());
        self.timer.set(timer);
        timer
    }
}

/// A node of an express lane. Its children are blocks in lane 1, and nodes above.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Node {
    /// Where each child's range starts, ascending; `NEVER` past `len`.
    pub times: Array<U64, FANOUT>,
    pub children: Array<U32, FANOUT>,
    pub len: U32,
    pub parent: U32,
    /// As [`Block::owner`].
    pub owner: U16,
}

#[derive(Default)]
#[repr(C, align(64))]
pub struct Head {
    /// Entries, staged ones included.
    pub len: U32,
    /// Blocks under the lanes. Zero until the list is first used; the rest means nothing till then.
    pub blocks: U32,
    pub root: U32,
    pub height: U32,
    pub first: U32,
    pub last: U32,
    /// The staging block + 1, or zero.
    pub staging: U32,
    /// How much of `order` has been consumed.
    pub cursor: U32,
    /// Where the second block's range starts, or `NEVER`.
    pub first_end: U64,
    /// Where the last block's range starts.
    pub last_start: U64,
    /// The positions in the first block for which `order` holds.
    pub sorted: U64,
    /// The fewest entries that may have this many blocks.
    pub least_len: U32,
    /// What its blocks and nodes have as their owner.
    pub tag: U16,
    /// Positions in the first block, by ascending time.
    pub order: Array<U8, BLOCK_ENTRIES>,
    pub bookmarks: Array<Bookmark, BOOKMARKS>,
}

/// A range of times where many arms land.
#[derive(Default)]
#[repr(C)]
pub struct Bookmark {
    pub start: U64,
    /// Zero if this bookmark, and so those after it, are unused.
    pub width: U32,
    /// The block that covers the whole range + 1, or zero if that is not known.
    pub block: U32,
}

impl Bookmark {
    #[inline]
    pub fn width(&self) -> u64 {
        self.width.get().into()
    }

    #[inline]
    pub fn block(&self) -> Option<u32> {
        self.block.get().checked_sub(1)
    }
}
