//! Which chunk lies where in a segment's file.
//!
//! Chunks for timers and for keys are added in any order, so the *directory* says what each position
//! holds. A chunk is known by its number: those of timers come first, then key cells, then the index.
//!
//! Positions are filled from the front, by compare-and-swap, and never change. Racers for one chunk
//! therefore meet at the same position, and it gets only one.

use std::ops::Range;

use super::*;
use crate::Result;
use crate::sync::{Array, U16, U64};

/// For each position, its chunk + 1, or zero.
#[derive(Default)]
#[repr(transparent)]
pub struct Directory(Array<U16, MAX_CHUNKS>);

impl Directory {
    /// The chunks in the order of their positions.
    pub(super) fn chunks(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map_while(|entry| usize::from(entry.load()).checked_sub(1))
    }

    /// Finds `chunk`, or gives it a position, unless that would be `reserved` or beyond.
    fn enter(&self, chunk: usize, from: usize, reserved: usize) -> Option<usize> {
        let name = chunk as u16 + 1;
        let has_it = |entry: &U16| entry.load() == 0 && entry.cas(0, name) || entry.load() == name;
        (from..reserved.min(MAX_CHUNKS)).find(|&position| has_it(&self.0[position]))
    }
}

impl<'a> Segment<'a> {
    /// How many chunks the file has.
    pub fn chunk_count(&self) -> usize {
        self.tables.directory.chunks().count()
    }

    /// How many positions must keep their pages. It is more than [`Segment::chunk_count`] only if
    /// the directory is damaged.
    pub fn positions_in_use(&self) -> usize {
        let last = self.tables.directory.0.iter().rposition(|entry| entry.load() != 0);
        last.map_or(0, |last| last + 1).max(self.timer_chunks(self.capacity()).len())
    }

    /// How many of `chunks` the file lacks.
    pub fn missing_chunks(&self, chunks: Range<usize>) -> usize {
        let present = self.tables.directory.chunks().filter(|chunk| chunks.contains(chunk));
        chunks.len().saturating_sub(present.count())
    }

    /// How many chunks the file will have once it has `chunks`, unless a rival adds others.
    pub fn chunk_count_with(&self, chunks: Range<usize>) -> usize {
        let others = self.tables.directory.chunks().filter(|chunk| !chunks.contains(chunk));
        (others.count() + chunks.len()).min(MAX_CHUNKS)
    }

    /// The chunks that a capacity of `timers` needs.
    pub fn timer_chunks(&self, timers: usize) -> Range<usize> {
        0..timers.saturating_sub(self.records.first_extent().len()).div_ceil(CHUNK_TIMERS)
    }

    /// Enters `chunks` in the directory. The first `reserved` positions must have their pages.
    /// Returns false if those are too few. A death leaves some entered, for the next to use.
    pub fn enter_chunks(&self, chunks: Range<usize>, reserved: usize) -> bool {
        // Everybody enters a range in this order, so each chunk lies behind the one before.
        let enter = |from, chunk| Some(self.tables.directory.enter(chunk, from, reserved)? + 1);
        chunks.into_iter().try_fold(0, enter).is_some()
    }

    /// Reserves and enters chunks for keys.
    #[cold]
    pub(super) fn add_chunks(&self, chunks: Range<usize>) -> Result<()> {
        self.chunks.source().add(self, chunks)
    }

    /// The words of a chunk for keys, if the segment has it. It is mapped when first asked for.
    #[inline]
    pub(super) fn chunk(&self, chunk: usize) -> Result<Option<&'a [U64; CHUNK_WORDS]>> {
        self.chunks.words(chunk).map_or_else(|| self.map_chunk(chunk), |words| Ok(Some(words)))
    }

    #[cold]
    #[inline(never)]
    fn map_chunk(&self, chunk: usize) -> Result<Option<&'a [U64; CHUNK_WORDS]>> {
        let position = self.tables.directory.chunks().position(|other| other == chunk);
        position.map_or(Ok(()), |position| self.chunks.map(chunk, position))?;
        Ok(self.chunks.words(chunk))
    }
}
