//! Reading a segment by byte offsets, with none of today's types.

use crate::sync::U64;

/// Where an array starts, the size of an item, and how many there are.
#[derive(Clone, Copy)]
pub struct Table {
    pub start: usize,
    pub item: usize,
    pub len: usize,
}

impl Table {
    pub const fn new(start: usize, item: usize, len: usize) -> Self {
        Self { start, item, len }
    }

    /// Another array that starts at the first cache line after this one.
    pub fn followed_by(self, item: usize, len: usize) -> Self {
        Self::new(self.end().next_multiple_of(64), item, len)
    }

    pub fn end(self) -> usize {
        self.start + self.item * self.len
    }
}

/// A segment from some offset on, so that a field is read by its offset within its item.
#[derive(Clone, Copy)]
pub struct Bytes<'a>(&'a [U64]);

impl<'a> Bytes<'a> {
    pub fn new(words: &'a [U64]) -> Self {
        Self(words)
    }

    pub fn len(self) -> usize {
        size_of_val(self.0)
    }

    /// What starts at `offset`, which is a multiple of 8.
    pub fn at(self, offset: usize) -> Self {
        Self(&self.0[offset / 8..])
    }

    /// An item of `table`. An index that damage has put out of range wraps round.
    pub fn item(self, table: Table, index: usize) -> Self {
        self.at(table.start + index % table.len * table.item)
    }

    pub fn u64(self, offset: usize) -> u64 {
        self.0[offset / 8].get()
    }

    pub fn u32(self, offset: usize) -> u32 {
        u32::from_ne_bytes(self.part(offset))
    }

    pub fn u16(self, offset: usize) -> u16 {
        u16::from_ne_bytes(self.part(offset))
    }

    pub fn u8(self, offset: usize) -> u8 {
        u8::from_ne_bytes(self.part(offset))
    }

    /// `count` words in a row.
    pub fn u64s(self, offset: usize, count: usize) -> impl Iterator<Item = u64> {
        self.0[offset / 8..][..count].iter().map(U64::get)
    }

    /// A length in one byte, and then up to 63 of text.
    pub fn name(self, offset: usize) -> String {
        let len = self.u8(offset).min(63).into();
        let text: Vec<_> = (offset + 1..).take(len).map(|at| self.u8(at)).collect();
        String::from_utf8_lossy(&text).into_owned()
    }

    /// A field that lies within one word.
    fn part<const N: usize>(self, offset: usize) -> [u8; N] {
        let word = self.u64(offset).to_ne_bytes();
        std::array::from_fn(|byte| word[offset % 8 + byte])
    }
}
