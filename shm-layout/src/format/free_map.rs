//! Finds a free record, block or node without a lock, so no pause or death can block a pool.
//!
//! The map is a hint. An item's own word says who has it, and is won by compare-and-swap. A bit
//! is set after its item is won and cleared before its item is given up, so a death at any point
//! leaves no free item hidden. Above those bits, each level marks the full words of the one below.

use crate::sync::{Bits, U64};

const LEVELS: usize = 4;

#[derive(Clone, Copy)]
pub struct FreeMap<'a> {
    levels: [&'a [U64]; LEVELS],
}

impl<'a> FreeMap<'a> {
    fn level_words(items: usize, level: usize) -> usize {
        items.div_ceil(64 << (6 * level))
    }

    pub(super) fn words(items: usize) -> usize {
        (0..LEVELS).map(|level| Self::level_words(items, level)).sum()
    }

    pub(super) fn new(items: usize, mut words: &'a [U64]) -> Self {
        let levels = std::array::from_fn(|level| {
            let (this, rest) = words.split_at(Self::level_words(items, level));
            words = rest;
            this
        });
        Self { levels }
    }

    /// The lowest item that `win` wins. Low items keep the working set small.
    #[inline]
    pub fn take(&self, mut win: impl FnMut(usize) -> bool) -> Option<usize> {
        let mut from = |level: usize| {
            (0..self.levels[level].len()).find_map(|word| self.search(level, word, &mut win))
        };
        // A death in `search` or `unmark` can leave an upper bit wrongly set; the leaves never are.
        from(LEVELS - 1).or_else(|| from(0).inspect(|&item| self.unmark_from(1, item / 64)))
    }

    fn search(
        &self,
        level: usize,
        index: usize,
        win: &mut impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        let word = &self.levels[level][index];
        for bit in Bits(!word.get()) {
            let child = index * 64 + bit;
            if level == 0 {
                if win(child) {
                    word.fetch_or(1 << bit);
                    return Some(child);
                }
                continue;
            }
            let below = self.levels[level - 1].get(child)?;
            if let Some(item) = self.search(level - 1, child, win) {
                return Some(item);
            }
            if below.get() == !0 {
                word.fetch_or(1 << bit);
                if below.get() != !0 {
                    word.fetch_and(!(1 << bit));
                }
            }
        }
        None
    }

    /// Call before giving `item` up.
    #[inline]
    pub fn unmark(&self, item: usize) {
        self.unmark_from(0, item);
    }

    #[inline]
    fn unmark_from(&self, level: usize, mut index: usize) {
        for words in &self.levels[level..] {
            let (word, bit) = (&words[index / 64], 1 << (index % 64));
            if word.get() & bit != 0 {
                word.fetch_and(!bit);
            }
            index /= 64;
        }
    }

    pub fn is_marked(&self, item: usize) -> bool {
        self.levels[0][item / 64].load() & 1 << (item % 64) != 0
    }

    #[inline]
    pub fn mark(&self, item: usize) {
        self.levels[0][item / 64].fetch_or(1 << (item % 64));
    }

    /// How many items are taken.
    pub fn count(&self) -> usize {
        self.levels[0].iter().map(|word| word.get().count_ones() as usize).sum()
    }
}
