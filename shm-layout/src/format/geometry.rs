//! The constants that every size follows from.
//!
//! | Per timer of capacity | Bytes |
//! |---|---|
//! | record and detail | 56 |
//! | a share of a block, which holds at least `MIN_ENTRIES` | 49 |
//! | a share of the lanes, whose nodes hold at least `MIN_CHILDREN` | 3 |
//! | two posts in a queue, since one may be stale | 17 |
//! | staging blocks, free maps and the loose set | 2 |
//!
//! The fixed part is the tables, one block and one node for each list, and two blocks for each
//! queue. It must stay a little over 14 MiB, or a small segment would need a ninth huge page.

/// Loom explores every atomic that it sees made, so its segments are tiny.
const fn unless_loom(size: usize, tiny: usize) -> usize {
    if cfg!(loom) { tiny } else { size }
}

const fn table_size(entries: usize) -> usize {
    unless_loom(entries, 4)
}

pub const SLOTS: usize = table_size(64);
pub const LCORES: usize = table_size(128);
pub const LISTS: usize = SLOTS * LCORES;
pub const CALLBACKS: usize = table_size(512);
/// The first so many callback IDs are counted by each list, and the rest by an atomic addition.
pub const TALLIED_CALLBACKS: usize = table_size(128);
pub const PROCESSES: usize = table_size(256);
/// Locks for whoever cannot have a list's. Each is held for one step.
pub const SPARES: usize = table_size(64);
/// Shared subscriptions, of all callback IDs together.
pub const SHARES: usize = table_size(1024);
pub const SUBSCRIBERS: usize = CALLBACKS + SHARES;
pub const MAX_KEY: usize = 64;
pub const MAX_NAME: usize = 63;
pub const MAX_TIMERS: u32 = unless_loom(1 << 26, 8) as u32;

/// Entries in a block: one bit each in a word.
pub const BLOCK_ENTRIES: usize = 64;
/// A block between the first and the last is dissolved rather than hold fewer.
pub const MIN_ENTRIES: usize = 16;
/// Children of a node of the express lanes: two cache lines.
pub const FANOUT: usize = 16;
/// A node below the root holds at least this many children.
pub const MIN_CHILDREN: usize = 7;
/// Fixed timeouts, besides the longest, for which a large list remembers a block: one cache line.
pub const BOOKMARKS: usize = 4;
/// More lanes than `MAX_TIMERS` can need. It bounds every walk of a damaged list.
pub const MAX_HEIGHT: u32 = 10;

/// Posts in a block of a queue, which with its link fills four cache lines.
pub const QUEUE_BLOCK_ENTRIES: usize = unless_loom(31, 2);
/// Blocks set aside for each queue. With two, one that is being drained can always move on.
pub const RESERVED_QUEUE_BLOCKS: usize = 2;

/// A segment grows by chunks of one huge page.
pub const CHUNK_SIZE: usize = 2 << 20;
pub const CHUNK_TIMERS: usize = unless_loom(CHUNK_SIZE / 128, 4);
pub const CHUNK_WORDS: usize = unless_loom(CHUNK_SIZE / 8, 64);
/// Each of these is what [`Geometry::new`] allows a chunk's timers, in whole words of a free map.
pub const CHUNK_BLOCKS: usize =
    whole_words(CHUNK_TIMERS.div_ceil(MIN_ENTRIES) + CHUNK_TIMERS.div_ceil(1000));
pub const CHUNK_LOOSE_WORDS: usize = CHUNK_TIMERS.div_ceil(64);
pub const CHUNK_NODES: usize = whole_words(CHUNK_BLOCKS.div_ceil(MIN_CHILDREN - 1));
/// Slightly under two posts for each timer, which is all that fits.
pub const CHUNK_QUEUE_BLOCKS: usize = CHUNK_TIMERS.div_ceil(16);

const fn whole_words(items: usize) -> usize {
    items.next_multiple_of(unless_loom(64, 1))
}

/// A key's cell has a word for its length, callback ID and hash.
pub const CELL_WORDS: usize = 1 + MAX_KEY / 8;
pub const CHUNK_CELLS: usize = CHUNK_WORDS / CELL_WORDS;
/// A bucket of the key index is a cache line.
pub const BUCKET_WORDS: usize = 8;
pub const CHUNK_BUCKETS: usize = CHUNK_WORDS / BUCKET_WORDS;
/// The chunks of each level of the key index, in powers of two. A chunk takes about 150,000 keys.
pub const LEVEL_CHUNKS: [usize; 6] = if cfg!(loom) { [1; 6] } else { [1, 4, 16, 64, 256, 256] };

/// How chunks are numbered. Those of timers start at zero.
pub const FIRST_CELL_CHUNK: usize = MAX_TIMERS as usize / CHUNK_TIMERS;
pub const FIRST_INDEX_CHUNK: usize = FIRST_CELL_CHUNK + (MAX_TIMERS as usize).div_ceil(CHUNK_CELLS);
pub const MAX_CHUNKS: usize = {
    let [a, b, c, d, e, f] = LEVEL_CHUNKS;
    FIRST_INDEX_CHUNK + a + b + c + d + e + f
};

/// Stands for "no deadline". It sorts after every time.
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
