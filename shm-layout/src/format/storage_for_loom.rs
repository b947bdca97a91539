//! A segment of loom's atomics, which cannot be made from bytes. Its threads need `'static`, so all
//! of it is leaked.

use std::any::Any;
use std::ops::Range;

use super::segment::{Shared, Source};
use super::*;
use crate::sync::{Array, U64};
use crate::{Damage, Result};

/// One each for timers, key cells and the key index.
const POSITIONS: usize = 3;

pub struct Storage {
    geometry: Geometry,
    /// Slices, in the order in which a segment asks for them.
    arrays: Vec<Box<dyn Any>>,
    next: usize,
    heap: HeapChunks,
}

impl Storage {
    pub fn zeroed(geometry: Geometry) -> Self {
        Self { geometry, arrays: Vec::new(), next: 0, heap: HeapChunks(Box::leak(Box::default())) }
    }

    /// The view of one more process, which maps chunks for itself.
    pub fn segment(&mut self) -> Segment<'static> {
        self.next = 0;
        Segment::carve(self.geometry, Box::leak(Box::new(Chunks::new(self.heap))), self)
    }
}

impl Source<'static> for Storage {
    fn array<T: Shared>(&mut self, len: usize) -> &'static [T] {
        if self.next == self.arrays.len() {
            let array: &[T] = Vec::from_iter(std::iter::repeat_with(T::default).take(len)).leak();
            self.arrays.push(Box::new(array));
        }
        self.next += 1;
        self.arrays[self.next - 1].downcast_ref::<&[T]>().expect("each view asks alike")
    }
}

#[derive(Clone, Copy)]
pub struct HeapChunks(&'static (Array<Array<U64, CHUNK_WORDS>, POSITIONS>, Chunk));

impl ChunkSource for HeapChunks {
    fn map(&self, position: usize) -> Result<&[U64]> {
        Ok(&**self.0.0.get(position).ok_or(Damage::Capacity)?)
    }

    fn add(&self, segment: &Segment, chunks: Range<usize>) -> Result<()> {
        segment.enter_chunks(chunks, POSITIONS).then_some(()).ok_or(Damage::Capacity.into())
    }

    fn timers(&self) -> &Chunk {
        &self.0.1
    }
}
