//! An array that starts in a segment's first extent and goes on in its chunks.

use std::ops::{Index, Range};

use super::*;
use crate::sync::Array;

/// What each chunk has an array of.
pub trait InChunk: Sized + 'static {
    const PER_CHUNK: usize;

    fn array(chunk: &Chunk) -> &[Self];

    /// How many of them come with `timers` added timers.
    #[inline]
    fn added(timers: usize) -> usize {
        timers.div_ceil(CHUNK_TIMERS) * Self::PER_CHUNK
    }
}

macro_rules! in_chunk {
    ($($item:ty: $field:ident, $len:ident $(, $added:expr)?;)*) => {$(
        impl InChunk for $item {
            const PER_CHUNK: usize = $len;

            #[inline]
            fn array(chunk: &Chunk) -> &[Self] {
                &*chunk.$field
            }

            $(#[inline(always)]
            fn added(timers: usize) -> usize {
                $added(timers)
            })?
        }
    )*};
}

// The capacity is exact, so the last chunk's records may be only partly in use.
in_chunk! {
    Record: records, CHUNK_TIMERS, std::convert::identity;
    Detail: details, CHUNK_TIMERS, std::convert::identity;
    Block: blocks, CHUNK_BLOCKS;
    Array<Entry, BLOCK_ENTRIES>: entries, CHUNK_BLOCKS;
    LooseWord: loose, CHUNK_LOOSE_WORDS;
    Node: nodes, CHUNK_NODES;
    QueueBlock: queue_blocks, CHUNK_QUEUE_BLOCKS;
}

/// Used like a slice. It ends where this process last caught up: see [`Segment::catch_up`].
pub struct Growable<'a, T> {
    first: &'a [T],
    chunks: &'a Chunks,
}

impl<T> Clone for Growable<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Growable<'_, T> {}

impl<'a, T: InChunk> Growable<'a, T> {
    pub(super) fn new(first: &'a [T], chunks: &'a Chunks) -> Self {
        Self { first, chunks }
    }

    /// The part that is in the first extent.
    #[inline]
    pub fn first_extent(&self) -> &'a [T] {
        self.first
    }

    /// It makes no call, which would cost the first extent's path its registers.
    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&'a T> {
        if let Some(item) = self.first.get(index) {
            return Some(item);
        }
        unlikely();
        let index = index - self.first.len();
        if index >= T::added(self.chunks.added()) {
            return None;
        }
        T::array(self.chunks.get(index / T::PER_CHUNK)?).get(index % T::PER_CHUNK)
    }

    #[inline]
    #[allow(clippy::len_without_is_empty, reason = "it never is")]
    pub fn len(&self) -> usize {
        self.first.len() + T::added(self.chunks.added())
    }

    pub fn iter(&self) -> Items<'a, T> {
        Items { first: self.first.iter(), added: self.first.len()..self.len(), all: *self }
    }
}

/// Has the compiler move the branch that calls it out of the way.
#[cold]
#[inline]
fn unlikely() {}

impl<T: InChunk> Index<usize> for Growable<'_, T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        self.get(index).expect("the index was checked")
    }
}

impl<'a, T: InChunk> IntoIterator for Growable<'a, T> {
    type Item = &'a T;
    type IntoIter = Items<'a, T>;

    fn into_iter(self) -> Items<'a, T> {
        self.iter()
    }
}

/// The items that a [`Growable`] had when the iteration began.
pub struct Items<'a, T> {
    first: std::slice::Iter<'a, T>,
    added: Range<usize>,
    all: Growable<'a, T>,
}

impl<'a, T: InChunk> Iterator for Items<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        self.first.next().or_else(|| self.all.get(self.added.next()?))
    }
}
