//! Where keys are kept, and the hash index that finds them. `engine/keys.rs` has the rules.
//!
//! Both live in chunks that are added when first needed, so timers without keys cost nothing.
//!
//! - A record's key is in the *cell* with the record's number. Cells are truth.
//! - The *index* is a series of hash tables of *hints*, each *level* larger than the last. One never
//!   moves: when a key finds no room, another level is added. A look-up reads about one cache line
//!   of each level, and fetches them all at once.
//!
//! There is no lock. The agent of a record adds and removes its hint.
//! Whoever adds a key also removes the hints of that key's timers that have been freed.

use std::fmt;
use std::num::NonZeroUsize;
use std::ops::{ControlFlow, Range};

use siphasher::sip::SipHasher13;

use super::*;
use crate::sync::{Array, U32, U64, prefetch, prefetch_for_write};
use crate::{Damage, Fault, Result};

/// How many buckets, from its own on, a key may use in one level. A level is then about two
/// thirds full when the first key finds no room.
const PROBES: usize = 8;

/// Seven hints and a count. A hint that finds a bucket full goes into a later one, and is counted
/// in each that it passes. A search ends at a count of zero, so one that a death leaves too high
/// only lengthens it.
type Bucket = [U64; BUCKET_WORDS];

/// A [`CellHead`], and the key's bytes, filled up with zeroes.
type Cell = [U64; CELL_WORDS];

/// A hint is the top of its key's hash, and in these low bits the index of its record.
const RECORD: u64 = MAX_TIMERS as u64 - 1;
/// The top so many bits of a hash are its *home*, which chooses its bucket in each level.
const HOME_BITS: u32 = (CHUNK_BUCKETS * LEVEL_CHUNKS[LEVEL_CHUNKS.len() - 1]).ilog2();

/// The first word of a cell.
///
/// | Bits | |
/// |---|---|
/// | 0 to 6 | the key's length |
/// | 7 to 15 | its callback ID |
/// | 16 to 40 | zero |
/// | 41 to 63 | its home, so that its hint can be removed without hashing |
#[derive(Clone, Copy)]
struct CellHead(u64);

impl CellHead {
    #[inline]
    fn new(key: &HashedKey) -> Self {
        let name = (key.callback.index() << 7 | key.bytes.len()) as u64;
        Self(key.hash & !(!0 >> HOME_BITS) | name)
    }

    #[inline]
    fn len(self) -> Option<NonZeroUsize> {
        NonZeroUsize::new(self.0 as usize % 128).filter(|len| len.get() <= MAX_KEY)
    }

    /// Whether the two differ at most in their homes.
    #[inline]
    fn is_like(self, other: Self) -> bool {
        (self.0 ^ other.0) << HOME_BITS == 0
    }
}

#[inline]
fn home(hash: u64) -> usize {
    (hash >> (u64::BITS - HOME_BITS)) as usize
}

/// What a glance at the index shows of a key.
pub(crate) struct Glance {
    /// The record that most likely has it.
    pub record: Option<u32>,
    /// Whether a search would look any further.
    pub is_complete: bool,
}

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
#[repr(C, align(8))]
pub struct Key {
    bytes: [u8; MAX_KEY],
    len: NonZeroUsize,
}

impl Key {
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.get()]
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.as_bytes().escape_ascii())
    }
}

/// The cell of a record that has a key.
#[derive(Clone, Copy)]
pub(crate) struct KeyCell<'a>(&'a Cell);

impl KeyCell<'_> {
    #[inline]
    fn head(self) -> CellHead {
        CellHead(self.0[0].load())
    }

    fn callback(self) -> CallbackId {
        CallbackId(self.head().0 as u16 >> 7)
    }

    /// It is built where the caller wants it. A copy would have to wait for these stores.
    #[inline(always)]
    pub fn key(self) -> Option<Key> {
        let (len, mut bytes) = (self.head().len()?, [0; MAX_KEY]);
        for (number, part) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
            *part =
                if 8 * number < len.get() { self.0[1 + number].load() } else { 0 }.to_le_bytes();
        }
        Some(Key { len, bytes })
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
    #[inline]
    fn words(&self) -> impl Iterator<Item = u64> {
        let (whole, rest) = self.bytes.as_chunks();
        let last = rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
        whole.iter().map(|&word| u64::from_le_bytes(word)).chain((!rest.is_empty()).then_some(last))
    }

    /// Its hint for record 0, which is never zero.
    #[inline]
    fn tag(&self) -> u64 {
        self.hash & !RECORD | (RECORD + 1)
    }
}

/// A hint that the caller has made.
#[derive(Clone, Copy)]
pub(crate) struct KeyHint<'a> {
    word: &'a U64,
    value: u64,
}

impl KeyHint<'_> {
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
        let [hints @ .., passed] = &self.buckets[self.home.wrapping_add(step) % CHUNK_BUCKETS];
        (hints, passed)
    }

    fn count_passing(self, steps: usize, change: i64) {
        (0..steps).for_each(|step| self.bucket(step).1.fetch_add(change as u64));
    }

    #[inline]
    fn remove(self, step: usize, word: &U64, hint: u64) {
        if word.cas(hint, 0) {
            self.count_passing(step, -1);
        }
    }

    /// Returns `None` if every bucket is full.
    fn insert(self, value: u64) -> Option<KeyHint<'a>> {
        for step in 0..PROBES {
            for word in self.bucket(step).0.iter().filter(|word| word.get() == 0) {
                self.count_passing(step, 1);
                if word.cas(0, value) {
                    return Some(KeyHint { word, value });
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
            same && CellHead(head.load()).is_like(CellHead::new(key)) && state.has(Flags::KEYED)
        }))
    }

    /// The key of record `index`, on the same terms.
    pub fn key_of(&self, index: u32, state: State) -> Result<Option<(CallbackId, Key)>> {
        Ok(self.cell_of(index, state)?.and_then(|cell| Some((cell.callback(), cell.key()?))))
    }

    /// Where [`Segment::key_of`] would read it, if there is one.
    #[inline]
    pub(crate) fn cell_of(&self, index: u32, state: State) -> Result<Option<KeyCell<'a>>> {
        let cell = if state.has(Flags::KEYED) { self.cell(index)? } else { None };
        Ok(cell.map(KeyCell).filter(|cell| cell.head().len().is_some()))
    }

    /// Starts fetching the key of record `index`, which may be any number.
    #[inline]
    pub(crate) fn prefetch_key(&self, index: u32) {
        if (index as usize) < self.records.len()
            && let Ok(Some(cell)) = self.cell(index)
        {
            // A key of up to 24 bytes ends there.
            prefetch(&cell[0]);
            prefetch(&cell[3]);
        }
    }

    /// Starts fetching what [`Segment::unindex_key`] will change.
    #[inline]
    pub(crate) fn prefetch_key_hint(&self, cell: KeyCell) {
        let home = home(cell.head().0);
        let probes = (0..self.key_levels()).flat_map(|level| self.probe(level, home));
        probes.for_each(|probe| prefetch_for_write(probe.bucket(0).1));
    }

    /// For the agent of a claim, before that is marked as keyed.
    pub(crate) fn write_key(&self, index: u32, key: &HashedKey) -> Result<()> {
        if self.cell(index)?.is_none() {
            let chunk = FIRST_CELL_CHUNK + index as usize / CHUNK_CELLS;
            self.add_chunks(chunk..chunk + 1)?;
        }
        let [head, words @ ..] = self.cell(index)?.ok_or(Damage::Keys)?;
        words.iter().zip(key.words()).for_each(|(word, part)| word.store(part));
        head.store(CellHead::new(key).0);
        Ok(())
    }

    #[inline]
    fn key_levels(&self) -> usize {
        (self.tables.keys.levels.load() as usize).min(LEVEL_CHUNKS.len())
    }

    #[inline]
    fn probe(&self, level: usize, home: usize) -> Result<Probe<'a>> {
        let chunk = LEVEL_STARTS[level] + ((home / CHUNK_BUCKETS) & (LEVEL_CHUNKS[level] - 1));
        Ok(Probe { buckets: self.chunk(chunk)?.ok_or(Damage::Keys)?.as_chunks().0, home })
    }

    /// Looks only at the key's own bucket of each level, and takes no branch that depends on them.
    #[inline(always)]
    pub(crate) fn glance(&self, key: &HashedKey) -> Result<Glance> {
        let (mut nearest, mut any_passed) = (u64::MAX, 0);
        for level in 0..self.key_levels() {
            let (hints, passed) = self.probe(level, home(key.hash))?.bucket(0);
            nearest =
                hints.iter().fold(nearest, |nearest, hint| nearest.min(hint.get() ^ key.tag()));
            any_passed |= passed.get();
        }
        Ok(Glance {
            record: (nearest <= RECORD).then_some(nearest as u32),
            is_complete: any_passed == 0,
        })
    }

    /// Shows `visit` every record that may have `key`.
    pub(crate) fn search_key(
        &self,
        key: &HashedKey,
        mut visit: impl FnMut(u32) -> Result<()>,
    ) -> Result<()> {
        let tag = key.tag();
        self.each_hint(
            home(key.hash),
            |hint| hint ^ tag <= RECORD,
            |_, _, _, hint| visit((hint & RECORD) as u32).map(|()| ControlFlow::Continue(())),
        )
    }

    /// Shows `visit` each hint near `home` that is `wanted`: its probe, its step, its word and its value.
    #[inline(always)]
    fn each_hint(
        &self,
        home: usize,
        wanted: impl Fn(u64) -> bool,
        mut visit: impl FnMut(Probe, usize, &U64, u64) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        for level in (0..self.key_levels()).rev() {
            let probe = self.probe(level, home)?;
            for step in 0..PROBES {
                let (words, passed) = probe.bucket(step);
                let hints = words.each_ref().map(U64::load);
                if hints.into_iter().any(&wanted) {
                    for (word, hint) in words.iter().zip(hints).filter(|&(_, hint)| wanted(hint)) {
                        if visit(probe, step, word, hint)?.is_break() {
                            return Ok(());
                        }
                    }
                }
                if passed.load() == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Enters record `index` in the index, in the largest level that has room.
    pub(crate) fn index_key(&self, index: u32, key: &HashedKey) -> Result<KeyHint<'a>> {
        loop {
            let (levels, value) = (self.key_levels(), key.tag() | u64::from(index));
            for level in (0..levels).rev() {
                if let Some(hint) = self.probe(level, home(key.hash))?.insert(value) {
                    return Ok(hint);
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

    /// Removes the hint of record `index`, if it has one. It can be repeated after a death.
    pub(crate) fn unindex_key(&self, index: u32) -> Result<()> {
        let Some([head, ..]) = self.cell(index)? else { return Ok(()) };
        let (head, tag_bit) = (head.load(), RECORD + 1);
        let known = !(!0 >> HOME_BITS) | tag_bit | RECORD;
        let ours = head & !(!0 >> HOME_BITS) | tag_bit | u64::from(index);
        self.each_hint(
            home(head),
            |hint| hint & known == ours,
            |probe, step, word, hint| {
                probe.remove(step, word, hint);
                Ok(ControlFlow::Break(()))
            },
        )
    }

    /// Removes the hints of those records that may have `key`, and are `chosen`.
    #[inline]
    pub(crate) fn unindex_if(
        &self,
        key: &HashedKey,
        chosen: impl Fn(u32) -> Result<bool>,
    ) -> Result<()> {
        self.each_hint(
            home(key.hash),
            |hint| hint ^ key.tag() <= RECORD,
            |probe, step, word, hint| {
                if chosen((hint & RECORD) as u32)? {
                    probe.remove(step, word, hint);
                }
                Ok(ControlFlow::Continue(()))
            },
        )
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

/// The first chunk of each level.
const LEVEL_STARTS: [usize; LEVEL_CHUNKS.len()] = {
    let (mut starts, mut level) = ([FIRST_INDEX_CHUNK; LEVEL_CHUNKS.len()], 1);
    while level < starts.len() {
        starts[level] = starts[level - 1] + LEVEL_CHUNKS[level - 1];
        level += 1;
    }
    starts
};

fn level_chunks(level: usize) -> Range<usize> {
    LEVEL_STARTS[level]..LEVEL_STARTS[level] + LEVEL_CHUNKS[level]
}
