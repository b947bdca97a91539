//! A segment on the heap, for tests that need no second process.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::segment::LINE;
use super::*;
use crate::sync::U64;
use crate::{Damage, Result};

pub struct Storage {
    geometry: Geometry,
    heap: HeapChunks,
    chunks: Chunks,
    words: Box<[U64]>,
}

impl Storage {
    pub fn zeroed(geometry: Geometry) -> Self {
        let (words, heap) = (zeroes(Segment::size(geometry)), HeapChunks::default());
        Self { geometry, chunks: Chunks::new(heap.clone()), heap, words }
    }

    /// Grows it to `capacity` timers. Nobody has caught up afterwards.
    pub fn grow(&self, capacity: u32) {
        let segment = self.segment();
        self.heap
            .add(&segment, segment.timer_chunks(capacity as usize))
            .expect("the heap has room");
        segment.publish_capacity(capacity);
    }

    /// The words of the chunks that it has ever had.
    pub fn chunk_words(&self) -> impl Iterator<Item = &[U64]> {
        (0..MAX_CHUNKS).map_while(|position| self.heap.map(position).ok())
    }

    pub fn heap(&self) -> &HeapChunks {
        &self.heap
    }

    pub fn words(&self) -> &[U64] {
        aligned(&self.words)
    }

    pub fn segment(&self) -> Segment<'_> {
        self.segment_through(&self.chunks)
    }

    /// The view of a process that maps chunks for itself, from [`Storage::heap`].
    pub fn segment_through<'a>(&'a self, chunks: &'a Chunks) -> Segment<'a> {
        Segment::view(self.words(), self.geometry, chunks).expect("it was made to fit")
    }
}

/// The chunks of a [`Storage`].
#[derive(Clone)]
pub struct HeapChunks(Arc<[OnceLock<Box<[U64]>>]>);

impl Default for HeapChunks {
    fn default() -> Self {
        Self(std::iter::repeat_with(OnceLock::new).take(MAX_CHUNKS).collect())
    }
}

impl ChunkSource for HeapChunks {
    fn map(&self, position: usize) -> Result<&[U64]> {
        Ok(aligned(self.0[position].get().ok_or(Damage::Capacity)?))
    }

    fn add(&self, segment: &Segment, chunks: Range<usize>) -> Result<()> {
        loop {
            let reserved = segment.chunk_count_with(chunks.clone());
            self.0[..reserved]
                .iter()
                .for_each(|chunk| _ = chunk.get_or_init(|| zeroes(CHUNK_SIZE)));
            if segment.enter_chunks(chunks.clone(), reserved) {
                return Ok(());
            } else if reserved == MAX_CHUNKS {
                return Err(Damage::Capacity.into());
            }
        }
    }
}

/// `size` bytes, and a cache line for [`aligned`] to cut off.
#[allow(unsafe_code)]
fn zeroes(size: usize) -> Box<[U64]> {
    let zeroes = vec![0_u64; (size + LINE) / size_of::<u64>()];
    // SAFETY: `U64` has the size and, on the 64-bit targets, the alignment of `u64`.
    unsafe { Box::from_raw(Box::into_raw(zeroes.into_boxed_slice()) as *mut [U64]) }
}

fn aligned(words: &[U64]) -> &[U64] {
    &words[words.as_ptr().align_offset(LINE)..][..words.len() - LINE / size_of::<u64>()]
}
