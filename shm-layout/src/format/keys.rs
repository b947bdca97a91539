//! Where keys are kept, and the hash index that finds them. `engine/timer/keyed.rs` has the rules.
//!
//! Both live in chunks that are added when first needed, so timers without keys cost nothing.
//!
//! - A record's key is in the *cell* with the record's number. Cells are truth.
//! - The *index* is a series of hash tables, each *level* larger than the last. An entry never
//!   moves: when a key finds no room, another level is added. A look-up reads about one cache line
//!   of each level, and fetches them all at once.
//!
//! There is no lock. An entry is a hint, which the holder of its record's claim adds and removes.
//! Whoever adds a key also removes the entries of that key's timers that have been freed.

use std::fmt;
use std::num::NonZeroU8;
use std::ops::Range;

use siphasher::sip::SipHasher13;

use super::*;
use crate::sync::{Array, U32, U64, prefetch};
use crate::{Damage, Fault, Result};

/// How many buckets, from its own on, a key may use in one level. A level is then about two
/// thirds full when the first key finds no room.
const PROBES: usize = 8;

/// Seven entries, and how many entries lie further on that would have liked to be here or before.
/// A death leaves that count too high, which only lengthens a search.
type Bucket = [U64; BUCKET_WORDS];

/// A head, and the key's bytes, filled up with zeroes.
type Cell = [U64; CELL_WORDS];

#[derive(Default)]
#[repr(C, align(64))]
pub struct KeyTable {
    /// Keys often come from the network, so nobody outside may know where they hash to.
    pub secret: Array<U64, 2>,
    /// How many levels the index has. It only rises, and after their chunks are there.
    pub levels: U32,
    /// Counts the times that a key got a new timer, so that a search can tell if it may have met neither.
    pub replacements: U32,
}

/// A copy of a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key {
    len: NonZeroU8,
    bytes: [u8; MAX_KEY],
}

impl Key {
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len.get())]
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.as_bytes().escape_ascii())
    }
}

/// A key within its callback ID, and their hash.
#[derive(Clone, Copy)]
pub(crate) struct HashedKey<'k> {
    pub callback: CallbackId,
    bytes: &'k [u8],
    hash: u64,
}

impl HashedKey<'_> {
    /// The head of its cell. The generation ties the cell to one allocation of the record.
    #[inline]
    fn head(&self, state: State) -> u64 {
        u64::from(state.generation()) << 32
            | u64::from(self.callback.0) << 8
            | self.bytes.len() as u64
    }

    #[inline]
    fn words(&self) -> impl Iterator<Item = u64> {
        let (whole, rest) = self.bytes.as_chunks();
        let last = rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
        whole.iter().map(|&word| u64::from_le_bytes(word)).chain((!rest.is_empty()).then_some(last))
    }

    /// The high half of its entry, which is never zero. The low half is the record's index.
    #[inline]
    fn tag(&self) -> u64 {
        self.hash >> 32 | 1
    }
}

/// An entry that the caller has made.
#[derive(Clone, Copy)]
pub(crate) struct KeyEntry<'a> {
    word: &'a U64,
    value: u64,
}

impl KeyEntry<'_> {
    #[inline]
    pub fn is_there(self) -> bool {
        self.word.load() == self.value
    }
}

/// The buckets that one key may use in one level. They are all in one chunk.
#[derive(Clone, Copy)]
struct Probe<'a> {
    buckets: &'a [Bucket],
    home: usize,
}

impl<'a> Probe<'a> {
    #[inline]
    fn bucket(self, step: usize) -> (&'a [U64; BUCKET_WORDS - 1], &'a U64) {
        let [entries @ .., passed] = &self.buckets[self.home.wrapping_add(step) % CHUNK_BUCKETS];
        (entries, passed)
    }

    fn count_passing(self, steps: usize, change: i64) {
        (0..steps).for_each(|step| self.bucket(step).1.fetch_add(change as u64));
    }

    /// Returns `None` if every bucket is full.
    fn insert(self, value: u64) -> Option<KeyEntry<'a>> {
        for step in 0..PROBES {
            for word in self.bucket(step).0.iter().filter(|word| word.get() == 0) {
                self.count_passing(step, 1);
                if word.cas(0, value) {
                    return Some(KeyEntry { word, value });
                }
                self.count_passing(step, -1);
            }
        }
        None
    }
}

impl<'a> Segment<'a> {
    /// For whoever lays out a segment, before anybody can see it.
    pub fn set_key_secret(&self, secret: [u64; 2]) {
        self.tables.keys.secret.iter().zip(secret).for_each(|(word, half)| word.set(half));
    }

    #[inline]
    pub(crate) fn hash_key<'k>(
        &self,
        callback: CallbackId,
        bytes: &'k [u8],
    ) -> Result<HashedKey<'k>> {
        if !(1..=MAX_KEY).contains(&bytes.len()) {
            return Err(Fault::KeyLength);
        }
        let [first, second] = self.tables.keys.secret.each_ref().map(U64::get);
        let hash = SipHasher13::new_with_keys(first, second ^ u64::from(callback.0)).hash(bytes);
        Ok(HashedKey { callback, bytes, hash })
    }

    #[inline]
    fn cell(&self, index: u32) -> Result<Option<&'a Cell>> {
        let (chunk, cell) = (index as usize / CHUNK_CELLS, index as usize % CHUNK_CELLS);
        Ok(self.chunk(FIRST_CELL_CHUNK + chunk)?.map(|words| &words.as_chunks().0[cell]))
    }

    /// Whether record `index` had `key` when it was in `state`, provided that it has kept its
    /// generation until now.
    #[inline]
    pub(crate) fn has_key(&self, index: u32, state: State, key: &HashedKey) -> Result<bool> {
        Ok(self.cell(index)?.is_some_and(|[head, words @ ..]| {
            let same = words.iter().zip(key.words()).all(|(word, part)| word.load() == part);
            same && head.load() == key.head(state) && state.is_keyed()
        }))
    }

    /// The key of record `index`, on the same terms.
    pub fn key_of(&self, index: u32, state: State) -> Result<Option<(CallbackId, Key)>> {
        let cell = if state.is_keyed() { self.cell(index)? } else { None };
        Ok(cell
            .filter(|cell| cell[0].load() >> 32 == state.generation().into())
            .and_then(read_cell))
    }

    /// Gives a record that is `claimed` a key, which nobody can find yet.
    pub(crate) fn write_key(&self, index: u32, claimed: State, key: &HashedKey) -> Result<()> {
        if self.cell(index)?.is_none() {
            let chunk = FIRST_CELL_CHUNK + index as usize / CHUNK_CELLS;
            self.add_chunks(chunk..chunk + 1)?;
        }
        let [head, words @ ..] = self.cell(index)?.ok_or(Damage::Keys)?;
        words.iter().zip(key.words()).for_each(|(word, part)| word.store(part));
        head.store(key.head(claimed));
        Ok(())
    }

    #[inline]
    fn key_levels(&self) -> usize {
        (self.tables.keys.levels.load() as usize).min(LEVEL_CHUNKS.len())
    }

    #[inline]
    fn probe(&self, level: usize, key: &HashedKey) -> Result<Probe<'a>> {
        let (home, chunks) = (key.hash as usize, level_chunks(level));
        let chunk = chunks.start + ((home / CHUNK_BUCKETS) & (chunks.len() - 1));
        Ok(Probe { buckets: self.chunk(chunk)?.ok_or(Damage::Keys)?.as_chunks().0, home })
    }

    /// The record that most likely has `key`. It looks only at the key's own bucket of each level,
    /// and takes no branch that depends on them.
    #[inline]
    pub(crate) fn guess_key(&self, key: &HashedKey) -> Result<Option<u32>> {
        let mut found = 0;
        for level in 0..self.key_levels() {
            for entry in self.probe(level, key)?.bucket(0).0.iter().map(U64::get) {
                found = std::hint::select_unpredictable(entry >> 32 == key.tag(), entry, found);
            }
        }
        Ok((found != 0).then_some(found as u32))
    }

    /// Shows `visit` every record that may have `key`.
    pub(crate) fn search_key(
        &self,
        key: &HashedKey,
        mut visit: impl FnMut(u32) -> Result<()>,
    ) -> Result<()> {
        self.each_entry(key, |_, _, _, entry| visit(entry as u32))
    }

    /// Shows `visit` each entry with the tag of `key`: its probe, its step, its word and its value.
    #[inline]
    fn each_entry(
        &self,
        key: &HashedKey,
        mut visit: impl FnMut(Probe, usize, &U64, u64) -> Result<()>,
    ) -> Result<()> {
        for level in 0..self.key_levels() {
            let probe = self.probe(level, key)?;
            for step in 0..PROBES {
                let (words, passed) = probe.bucket(step);
                for (word, entry) in words.iter().map(|word| (word, word.load())) {
                    if entry >> 32 == key.tag() {
                        visit(probe, step, word, entry)?;
                    }
                }
                if passed.load() == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Starts fetching the cell of record `index`.
    #[inline]
    pub(crate) fn prefetch_key(&self, index: u32) {
        if let Ok(Some(cell)) = self.cell(index) {
            prefetch(&cell[0]);
            prefetch(&cell[2]);
        }
    }

    /// Enters record `index` in the index, in the largest level that has room.
    pub(crate) fn index_key(&self, index: u32, key: &HashedKey) -> Result<KeyEntry<'a>> {
        loop {
            let (levels, value) = (self.key_levels(), key.tag() << 32 | u64::from(index));
            for level in (0..levels).rev() {
                if let Some(entry) = self.probe(level, key)?.insert(value) {
                    return Ok(entry);
                }
            }
            if levels == LEVEL_CHUNKS.len() {
                return Err(Fault::KeysFull(0));
            }
            self.add_chunks(level_chunks(levels))?;
            // Commit. A death before it leaves empty chunks, which the next attempt uses.
            let _ = self.tables.keys.levels.cas(levels as u32, levels as u32 + 1);
        }
    }

    /// Removes the entry of record `index`, if it has one. It can be repeated after a death.
    pub(crate) fn unindex_key(&self, index: u32) -> Result<()> {
        let Some((callback, key)) = self.cell(index)?.and_then(read_cell) else { return Ok(()) };
        self.unindex_if(&self.hash_key(callback, key.as_bytes())?, |other| Ok(other == index))
    }

    /// Removes the entries of those records that may have `key`, and are `chosen`.
    #[inline]
    pub(crate) fn unindex_if(
        &self,
        key: &HashedKey,
        chosen: impl Fn(u32) -> Result<bool>,
    ) -> Result<()> {
        self.each_entry(key, |probe, step, word, entry| {
            if chosen(entry as u32)? && word.cas(entry, 0) {
                probe.count_passing(step, -1);
            }
            Ok(())
        })
    }

    /// Makes the count of levels agree with the chunks that there are.
    pub(crate) fn recount_key_levels(&self) {
        let levels = &self.tables.keys.levels;
        let (noted, is_there) =
            (levels.load(), |&level: &usize| self.missing_chunks(level_chunks(level)) == 0);
        let _ = levels.cas(noted, (0..LEVEL_CHUNKS.len()).take_while(is_there).count() as u32);
    }

    /// How many bytes the cells and the index have taken.
    pub fn key_memory(&self) -> usize {
        let all = FIRST_CELL_CHUNK..MAX_CHUNKS;
        (all.len() - self.missing_chunks(all)) * CHUNK_SIZE
    }
}

fn read_cell([head, words @ ..]: &Cell) -> Option<(CallbackId, Key)> {
    let head = head.load();
    let len = NonZeroU8::new(head as u8).filter(|len| usize::from(len.get()) <= MAX_KEY)?;
    let mut bytes = [0; MAX_KEY];
    let parts = bytes.as_chunks_mut().0.iter_mut().zip(words);
    parts
        .take(usize::from(len.get()).div_ceil(8))
        .for_each(|(part, word)| *part = word.load().to_le_bytes());
    Some((CallbackId((head >> 8) as u16), Key { len, bytes }))
}

#[inline]
fn level_chunks(level: usize) -> Range<usize> {
    let start = FIRST_INDEX_CHUNK + LEVEL_CHUNKS[..level].iter().sum::<usize>();
    start..start + LEVEL_CHUNKS[level]
}
