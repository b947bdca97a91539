//! The constants that every size follows from.
//!
//! | Per timer of capacity | Bytes |
//! |---|---|
//! | record and detail | 56 |
//! | a share of a block, which holds at least `MIN_ENTRIES` | 56 |
//! | a share of the lanes, whose nodes hold at least `MIN_CHILDREN` | 3 |
//! | two entries of a queue, since one may be stale | 9 |
//! | staging blocks, free maps and the loose set | 2 |
//!
//! The fixed part is the tables, one block and one node for each list, and two blocks for each
//! queue: under 15 MiB.

/// Loom explores every atomic that it sees made, so its tables are tiny.
const fn table_size(entries: usize) -> usize {
    if cfg!(loom) { 4 } else { entries }
}

pub const SLOTS: usize = table_size(64);
pub const LCORES: usize = table_size(128);
pub const LISTS: usize = SLOTS * LCORES;
pub const CALLBACKS: usize = table_size(512);
pub const PROCESSES: usize = table_size(256);
/// Locks for whoever cannot have a list's. Each is held for one step.
pub const SPARES: usize = table_size(64);
pub const MAX_NAME: usize = 63;
pub const MAX_TIMERS: u32 = 1 << 26;

/// Entries in a block: one bit each in a word.
pub const BLOCK_ENTRIES: usize = 64;
/// A block between the first and the last is dissolved rather than hold fewer.
pub const MIN_ENTRIES: usize = 14;
/// Keys in a node of the express lanes: two cache lines.
pub const FANOUT: usize = 16;
/// A node below the root holds at least this many children.
pub const MIN_CHILDREN: usize = 7;
/// Fixed timeouts, besides the longest, for which a large list remembers a block: one cache line.
pub const BOOKMARKS: usize = 4;
/// More lanes than `MAX_TIMERS` can need. It bounds every walk of a damaged list.
pub const MAX_HEIGHT: u32 = 10;

/// Entries in a block of a queue, which with its link fills four cache lines.
pub const QUEUE_BLOCK_ENTRIES: usize = if cfg!(loom) { 2 } else { 62 };
/// Blocks set aside for each queue. With two, one that is being drained can always move on.
pub const RESERVED_QUEUE_BLOCKS: usize = 2;

/// A segment grows by chunks of one huge page.
pub const CHUNK_SIZE: usize = 2 << 20;
pub const CHUNK_TIMERS: usize = CHUNK_SIZE / 128;
pub const MAX_CHUNKS: usize = MAX_TIMERS as usize / CHUNK_TIMERS;
/// Each of these is what [`Geometry::new`] allows a chunk's timers, in whole words of a free map.
pub const CHUNK_BLOCKS: usize =
    (CHUNK_TIMERS.div_ceil(MIN_ENTRIES) + CHUNK_TIMERS.div_ceil(1000)).next_multiple_of(64);
pub const CHUNK_LOOSE_WORDS: usize = CHUNK_TIMERS / 64;
pub const CHUNK_NODES: usize = CHUNK_BLOCKS.div_ceil(MIN_CHILDREN - 1).next_multiple_of(64);
pub const CHUNK_QUEUE_BLOCKS: usize =
    (2 * CHUNK_TIMERS).div_ceil(QUEUE_BLOCK_ENTRIES).next_multiple_of(64);

/// Stands for "no deadline". It sorts after every key.
pub const NEVER: u64 = u64::MAX;
/// Deadlines saturate here.
pub const LATEST: u64 = NEVER - 1;
/// Clocks saturate here, so a saturated deadline never comes.
pub const LATEST_NOW: u64 = LATEST - 1;

/// How many of each variable thing a segment's first extent has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub timers: usize,
    pub blocks: usize,
    pub nodes: usize,
    /// The reserved ones come first.
    pub queue_blocks: usize,
}

impl Geometry {
    /// Enough blocks and nodes for `timers` timers, however they are spread over the lists.
    /// Returns `None` outside `1..=MAX_TIMERS`.
    pub fn new(timers: u32) -> Option<Self> {
        if !(1..=MAX_TIMERS).contains(&timers) {
            return None;
        }
        let timers = timers as usize;
        // Only a list of more than a thousand timers stages its arms.
        let staging = timers / 1000;
        // A merge may split a neighbour first, in every process at once.
        let spare = if cfg!(loom) { 0 } else { PROCESSES };
        let extra_blocks = timers / MIN_ENTRIES + staging + spare;
        let extra_nodes = extra_blocks / (MIN_CHILDREN - 1) + spare;
        let queue_blocks =
            CALLBACKS * RESERVED_QUEUE_BLOCKS + (2 * timers).div_ceil(QUEUE_BLOCK_ENTRIES) + spare;
        Some(Self {
            timers,
            blocks: LISTS + extra_blocks,
            nodes: LISTS + extra_nodes,
            queue_blocks,
        })
    }
}
