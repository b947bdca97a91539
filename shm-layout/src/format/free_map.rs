//! Finds a free record, block or node without a lock, so no pause or death can block a pool.
//!
//! The map is a hint. An item's own word says who has it, and is won by compare-and-swap. A bit
//! is set after its item is won and cleared before its item is given up, so a death at any point
//! leaves no free item hidden. Above those bits, each level marks the full words of the one below.
//!
//! The first extent has one such tree, and the chunks together have another.

use super::{CHUNK_TIMERS, Chunk, Chunks};
use crate::sync::{Array, U64};

const LEVELS: usize = 4;
/// Words that each chunk has of each upper level: what its records need of the lowest.
const UPPER_WORDS: usize = CHUNK_TIMERS.div_ceil(64 * 64);

#[derive(Clone, Copy)]
pub struct FreeMap<'a> {
    first: Packed<'a>,
    added: Chunked<'a>,
}

impl<'a> FreeMap<'a> {
    pub(super) fn words(items: usize) -> usize {
        (0..LEVELS).map(|level| level_words(items, level)).sum()
    }

    pub(super) fn new(items: usize, mut words: &'a [U64], chunks: &'a Chunks, pool: Pool) -> Self {
        let levels = std::array::from_fn(|level| {
            let (this, rest) = words.split_at(level_words(items, level));
            words = rest;
            this
        });
        Self { first: Packed { levels, items }, added: Chunked { chunks, pool } }
    }

    /// An item that `win` wins: the lowest, which keeps the working set small, but see `Pool`.
    #[inline]
    pub fn take(&self, mut win: impl FnMut(usize) -> bool) -> Option<usize> {
        if self.added.chunks.added() != 0 {
            return self.take_of_grown(&mut win);
        }
        // A death in `search` or `unmark` can leave an upper bit wrongly set; the leaves never are.
        self.first.search(&mut win).or_else(|| self.first.scan(&mut win))
    }

    #[inline(never)]
    fn take_of_grown(&self, win: &mut dyn FnMut(usize) -> bool) -> Option<usize> {
        let (base, newest_first) = (self.first.items, self.added.is_descending());
        let tries = [false, true].map(|scan| [(scan, newest_first), (scan, !newest_first)]);
        tries.as_flattened().iter().find_map(|&(scan, in_chunks)| {
            let offset = if in_chunks { base } else { 0 };
            let win = &mut |item| win(offset + item);
            let item = match (in_chunks, scan) {
                (false, false) => self.first.search(win),
                (false, true) => self.first.scan(win),
                (true, false) => self.added.search(win),
                (true, true) => self.added.scan(win),
            };
            Some(offset + item?)
        })
    }

    /// Call before giving `item` up.
    #[inline]
    pub fn unmark(&self, item: usize) {
        match item.checked_sub(self.first.items) {
            None => self.first.unmark(item),
            Some(item) => self.added.unmark_apart(item),
        }
    }

    pub fn is_marked(&self, item: usize) -> bool {
        let (word, bit) = self.leaf(item);
        word.load() & bit != 0
    }

    #[inline]
    pub fn mark(&self, item: usize) {
        let (word, bit) = self.leaf(item);
        word.fetch_or(bit);
    }

    #[inline]
    fn leaf(&self, item: usize) -> (&U64, u64) {
        match item.checked_sub(self.first.items) {
            None => self.first.bit(0, item),
            Some(item) => self.added.bit(0, item),
        }
    }

    /// How many items are taken.
    pub fn count(&self) -> usize {
        self.first.count() + self.added.count()
    }
}

#[inline]
fn level_words(items: usize, level: usize) -> usize {
    items.div_ceil(64 << (6 * level))
}

/// A tree of bits, wherever its words lie.
trait Tree {
    fn items(&self) -> usize;

    fn word(&self, level: usize, index: usize) -> &U64;

    /// Whether the highest item is taken first.
    fn is_descending(&self) -> bool;

    /// Searches from the top. The levels are spelt out, so that this compiles to nested loops.
    #[inline]
    fn search(&self, win: &mut impl FnMut(usize) -> bool) -> Option<usize> {
        const { assert!(LEVELS == 4) };
        self.find_word(3, |word| {
            self.search_below(3, word, |word| {
                self.search_below(2, word, |word| {
                    self.search_below(1, word, |word| self.search_leaf(word, win))
                })
            })
        })
    }

    /// Searches every leaf, whatever the levels above say.
    #[cold]
    fn scan(&self, win: &mut impl FnMut(usize) -> bool) -> Option<usize> {
        let item = self.find_word(0, |word| self.search_leaf(word, win))?;
        self.unmark_above(item);
        Some(item)
    }

    #[inline(always)]
    fn find_word(&self, level: usize, mut f: impl FnMut(usize) -> Option<usize>) -> Option<usize> {
        let words = level_words(self.items(), level);
        (0..words).find_map(|n| f(if self.is_descending() { words - 1 - n } else { n }))
    }

    #[inline(always)]
    fn search_leaf(&self, index: usize, win: &mut impl FnMut(usize) -> bool) -> Option<usize> {
        self.find_open(0, index, |item, word, bit| {
            win(item).then(|| {
                word.fetch_or(bit);
                item
            })
        })
    }

    /// Searches the words under one, and marks those that turn out to be full.
    #[inline(always)]
    fn search_below(
        &self,
        level: usize,
        index: usize,
        mut search: impl FnMut(usize) -> Option<usize>,
    ) -> Option<usize> {
        self.find_open(level, index, |child, word, bit| {
            search(child).or_else(|| {
                let below = self.word(level - 1, child);
                if below.get() == !0 {
                    word.fetch_or(bit);
                    if below.get() != !0 {
                        word.fetch_and(!bit);
                    }
                }
                None
            })
        })
    }

    /// Gives `f` each child of a word that exists and is not marked, with the word and its bit.
    #[inline(always)]
    fn find_open(
        &self,
        level: usize,
        index: usize,
        mut f: impl FnMut(usize, &U64, u64) -> Option<usize>,
    ) -> Option<usize> {
        let word = self.word(level, index);
        let last = ((self.items() - 1) >> (6 * level)) - index * 64;
        let mut open = !word.get() & !0 >> 63_usize.saturating_sub(last);
        while open != 0 {
            let bit = if self.is_descending() { open.ilog2() } else { open.trailing_zeros() };
            if let Some(item) = f(index * 64 + bit as usize, word, 1 << bit) {
                return Some(item);
            }
            open ^= 1 << bit;
        }
        None
    }

    /// The word that has bit `index` of a level, and that bit.
    #[inline]
    fn bit(&self, level: usize, index: usize) -> (&U64, u64) {
        (self.word(level, index / 64), 1 << (index % 64))
    }

    #[inline(always)]
    fn unmark(&self, item: usize) {
        let (leaf, bit) = self.bit(0, item);
        leaf.fetch_and(!bit);
        let (above, bit) = self.bit(1, item / 64);
        if above.get() & bit != 0 {
            self.unmark_above(item);
        }
    }

    #[inline(never)]
    fn unmark_above(&self, item: usize) {
        for level in 1..LEVELS {
            let (word, bit) = self.bit(level, item >> (6 * level));
            if word.get() & bit != 0 {
                word.fetch_and(!bit);
            }
        }
    }

    fn count(&self) -> usize {
        let leaves = (0..level_words(self.items(), 0)).map(|index| self.word(0, index));
        leaves.map(|word| word.get().count_ones() as usize).sum()
    }
}

#[derive(Clone, Copy)]
struct Packed<'a> {
    levels: [&'a [U64]; LEVELS],
    items: usize,
}

impl Tree for Packed<'_> {
    #[inline]
    fn items(&self) -> usize {
        self.items
    }

    #[inline]
    fn word(&self, level: usize, index: usize) -> &U64 {
        &self.levels[level][index]
    }

    #[inline]
    fn is_descending(&self) -> bool {
        false
    }
}

/// Blocks and nodes are taken from the newest chunk first. An older one is then drawn on only as
/// far as its own timers could need, so a process that was changing a list while the segment grew
/// still finds one among those that it has mapped.
#[derive(Clone, Copy)]
pub(super) enum Pool {
    Records,
    Blocks,
    Nodes,
    QueueBlocks,
}

/// One chunk's words of the tree of a pool.
#[derive(Default)]
#[repr(C)]
pub(super) struct ChunkMap<const LEAVES: usize> {
    leaves: Array<U64, LEAVES>,
    upper: Array<Array<U64, UPPER_WORDS>, { LEVELS - 1 }>,
}

#[derive(Clone, Copy)]
struct Chunked<'a> {
    chunks: &'a Chunks,
    pool: Pool,
}

impl Chunked<'_> {
    #[inline(never)]
    fn unmark_apart(&self, item: usize) {
        self.unmark(item);
    }

    #[inline]
    fn word_of<const LEAVES: usize>(
        &self,
        map: impl Fn(&Chunk) -> &ChunkMap<LEAVES>,
        level: usize,
        index: usize,
    ) -> &U64 {
        let map = |chunk| map(self.chunks.get(chunk).expect("its items are mapped"));
        match level {
            0 => &map(index / LEAVES).leaves[index % LEAVES],
            _ => &map(index / UPPER_WORDS).upper[level - 1][index % UPPER_WORDS],
        }
    }
}

impl Tree for Chunked<'_> {
    fn items(&self) -> usize {
        match self.pool {
            Pool::Records => self.chunks.added(),
            Pool::Blocks => self.chunks.len() * super::CHUNK_BLOCKS,
            Pool::Nodes => self.chunks.len() * super::CHUNK_NODES,
            Pool::QueueBlocks => self.chunks.len() * super::CHUNK_QUEUE_BLOCKS,
        }
    }

    #[inline(never)]
    fn word(&self, level: usize, index: usize) -> &U64 {
        match self.pool {
            Pool::Records => self.word_of(|chunk| &chunk.free_records, level, index),
            Pool::Blocks => self.word_of(|chunk| &chunk.free_blocks, level, index),
            Pool::Nodes => self.word_of(|chunk| &chunk.free_nodes, level, index),
            Pool::QueueBlocks => self.word_of(|chunk| &chunk.free_queue_blocks, level, index),
        }
    }

    #[inline]
    fn is_descending(&self) -> bool {
        matches!(self.pool, Pool::Blocks | Pool::Nodes)
    }
}
