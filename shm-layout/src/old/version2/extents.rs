//! Where a record, its key and a queue's block lie: in the first extent, or in a chunk behind it.

use crate::old::bytes::{Bytes, Table};
use crate::old::common::MAX_TIMERS;

/// For each position in the file, the number of its chunk + 1, in two bytes. Zero ends it.
const DIRECTORY: Table = Table::new(5_542_656, 2, 6998);
const FIRST_RECORD: usize = 5_556_672;
const CHUNK_SIZE: usize = 2 << 20;

// Within a chunk of timers.
const CHUNK_RECORDS: Table = Table::new(0, 32, 16_384);
const CHUNK_DETAILS: Table = Table::new(524_288, 24, 16_384);
const CHUNK_QUEUE_BLOCKS: Table = Table::new(1_936_384, 256, 576);

/// Chunks of timers are numbered from zero, those of key cells from here, and then the key index's.
const FIRST_CELL_CHUNK: usize = 4096;
const FIRST_INDEX_CHUNK: usize = 6401;
const CHUNK_CELLS: Table = Table::new(0, 72, 29_127);

pub struct Extents<'a> {
    file: Bytes<'a>,
    records: Table,
    details: Table,
    queue_blocks: Table,
    /// The chunks of timers and of cells that the file has, by number.
    chunks: Vec<Option<Bytes<'a>>>,
    /// Whether the directory names one of those that lies beyond the end of the file.
    is_cut_short: bool,
}

impl<'a> Extents<'a> {
    /// Finds the parts of `file`, if it has a first extent for so many timers.
    pub fn find(file: Bytes<'a>, timers: usize) -> Option<Self> {
        // Each list has a block and a node of its own, and each queue two blocks. The rest are pooled.
        let pooled_blocks = timers / 14 + timers / 1000 + 256;
        let pooled_queue_blocks = (2 * timers).div_ceil(62) + 256;
        let (blocks, nodes) = (8192 + pooled_blocks, 8192 + pooled_blocks / 6 + 256);

        let records = Table::new(FIRST_RECORD, 32, timers);
        let details = records.followed_by(24, timers);
        let skiplists =
            details.followed_by(16, blocks).followed_by(768, blocks).followed_by(256, nodes);
        let queue_blocks = skiplists.followed_by(256, 1024 + pooled_queue_blocks);
        let loose_set = queue_blocks.followed_by(8, timers.div_ceil(64));
        let last_map = [timers, blocks, nodes, pooled_queue_blocks]
            .into_iter()
            .fold(loose_set, |last, items| last.followed_by(8, free_map_words(items)));
        if file.len() < last_map.end() {
            return None;
        }

        let (mut chunks, mut is_cut_short) = (vec![None; FIRST_INDEX_CHUNK], false);
        let offsets = (last_map.end().next_multiple_of(CHUNK_SIZE)..).step_by(CHUNK_SIZE);
        for (number, offset) in directory(file).zip(offsets) {
            match chunks.get_mut(number) {
                Some(chunk) if offset + CHUNK_SIZE <= file.len() => *chunk = Some(file.at(offset)),
                Some(_) => is_cut_short = true,
                None => {}
            }
        }
        Some(Self { file, records, details, queue_blocks, chunks, is_cut_short })
    }

    /// How many records there are with `added` by growth, if the file has them all and their keys.
    pub fn capacity(&self, added: u32) -> Option<u32> {
        let capacity =
            added.checked_add(self.records.len as u32).filter(|&all| all <= MAX_TIMERS)?;
        let needed = &self.chunks[..(added as usize).div_ceil(CHUNK_RECORDS.len)];
        (!self.is_cut_short && needed.iter().all(Option::is_some)).then_some(capacity)
    }

    pub fn record(&self, index: u32) -> Option<Bytes<'a>> {
        self.item(self.records, CHUNK_RECORDS, index)
    }

    pub fn detail(&self, index: u32) -> Option<Bytes<'a>> {
        self.item(self.details, CHUNK_DETAILS, index)
    }

    pub fn queue_block(&self, id: u32) -> Option<Bytes<'a>> {
        self.item(self.queue_blocks, CHUNK_QUEUE_BLOCKS, id)
    }

    /// The key cell of record `index`, if any record near it has had a key.
    pub fn cell(&self, index: u32) -> Option<Bytes<'a>> {
        let chunk = self.chunks.get(FIRST_CELL_CHUNK + index as usize / CHUNK_CELLS.len)?;
        chunk.map(|chunk| chunk.item(CHUNK_CELLS, index as usize))
    }

    /// An item of an array that starts as `first`, and goes on as `in_chunk` in each chunk of timers.
    fn item(&self, first: Table, in_chunk: Table, index: u32) -> Option<Bytes<'a>> {
        let Some(added) = (index as usize).checked_sub(first.len) else {
            return Some(self.file.item(first, index as usize));
        };
        let chunk = self.chunks[..FIRST_CELL_CHUNK].get(added / in_chunk.len)?;
        chunk.map(|chunk| chunk.item(in_chunk, added))
    }
}

/// The numbers of the chunks, in the order of their positions.
fn directory(file: Bytes) -> impl Iterator<Item = usize> {
    let entries = (DIRECTORY.start..DIRECTORY.end()).step_by(DIRECTORY.item);
    entries.map_while(move |offset| usize::from(file.u16(offset)).checked_sub(1))
}

/// A map of free items has four levels, each with a bit for every word of the one below.
fn free_map_words(items: usize) -> usize {
    (0..4).map(|level| items.div_ceil(64 << (6 * level))).sum()
}
