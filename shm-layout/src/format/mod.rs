//! What lies where in a segment.
//!
//! Every type here is `repr(C)`, is made of atomics alone, holds indexes rather than pointers,
//! and is valid for any bit pattern. All zeroes is the empty state, so a fresh file needs only
//! its [`Header`] written.

mod chunk;
mod description;
mod directory;
mod free_map;
mod geometry;
mod growable;
mod ids;
mod index;
mod keys;
mod list;
mod lock;
mod queue;
mod record;
mod segment;
mod stats;
#[cfg_attr(loom, path = "storage_for_loom.rs")]
mod storage;
mod subscriber;
mod tables;
mod view;

pub use chunk::{Chunk, ChunkSource, Chunks};
pub use description::Description;
pub use directory::Directory;
pub use free_map::FreeMap;
pub use geometry::*;
pub use growable::{Growable, InChunk};
pub use ids::{CallbackId, Holder, ListId, SlotId, SlotKind, TimerId};
pub use index::{Block, Bookmark, Entry, Head, Node};
pub(crate) use keys::{Glance, HashedKey, KeyCell, KeyHint};
pub use keys::{Key, KeyTable};
pub use list::{Beacon, Intent, List, Spare};
pub use lock::{Lock, LockWord};
pub use queue::{Cursor, Post, Queue, QueueBlock, QueueEnd, QueuePlace};
pub use record::{
    Change, Detail, Filing, Flags, Phase, RULES, Record, Rule, Runner, State, Target,
};
pub use segment::{FINGERPRINT, Segment};
pub use stats::{LATENESS_BUCKETS, Lateness, Tally};
pub use storage::{HeapChunks, Storage};
pub use subscriber::{Mailbox, Share, Sleepers, SubscriberId, Waiters};
pub use tables::*;
pub use view::LooseWord;
