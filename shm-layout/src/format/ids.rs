//! The packed words that name things in a segment.

use super::{CALLBACKS, LCORES, LISTS, PROCESSES, SLOTS};

/// A timer: `generation + salt` in the high half, the record's index in the low half.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TimerId(pub u64);

impl TimerId {
    /// Of its record.
    #[inline]
    pub fn index(self) -> u32 {
        self.0 as u32
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CallbackId(pub u16);

impl CallbackId {
    /// Registered from the start, under the name `default`.
    pub const DEFAULT: Self = Self(0);

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % CALLBACKS
    }

    /// What a block of its queue has as its owner. Zero is "free".
    #[inline]
    pub fn tag(self) -> u16 {
        self.index() as u16 + 1
    }
}

/// Who polls a slot, and by which clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotKind {
    Polled,
    Served,
    CallerClock,
}

/// A slot: generation in bits 8 to 31, kind in bits 6 and 7, index below.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SlotId(pub u32);

impl SlotId {
    pub fn new(index: usize, kind: SlotKind, generation: u32) -> Self {
        Self(generation << 8 | (kind as u32) << 6 | index as u32)
    }

    #[inline]
    pub fn index(self) -> usize {
        (self.0 & 63) as usize % SLOTS
    }

    #[inline(always)]
    pub fn kind(self) -> SlotKind {
        match self.0 >> 6 & 3 {
            0 => SlotKind::Polled,
            1 => SlotKind::Served,
            _ => SlotKind::CallerClock,
        }
    }

    pub fn generation(self) -> u32 {
        self.0 >> 8
    }

    #[inline]
    pub fn list(self, lcore: usize) -> ListId {
        ListId::new(self.index() * LCORES + lcore % LCORES)
    }
}

/// One lcore's list in one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListId(u32);

impl ListId {
    #[inline]
    pub fn new(index: usize) -> Self {
        Self((index % LISTS) as u32)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..LISTS).map(Self::new)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize % LISTS
    }

    #[inline]
    pub fn slot(self) -> usize {
        self.index() / LCORES
    }

    #[inline]
    pub fn lcore(self) -> usize {
        self.index() % LCORES
    }

    /// What a block or node of this list has as its owner. Zero is "free".
    #[inline]
    pub fn tag(self) -> u16 {
        self.0 as u16 + 1
    }
}

/// An attached process: its index in the process table in the low byte, and that index's
/// generation, never zero, above. A PID would be ambiguous across containers and reuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder(pub u32);

impl Holder {
    pub const NOBODY: Self = Self(0);

    /// Who comes after `self` at `index`.
    pub fn successor(self, index: usize) -> Self {
        Self(((self.0 >> 8) % 0xff_ffff + 1) << 8 | index as u32)
    }

    #[inline]
    pub fn index(self) -> usize {
        (self.0 & 0xff) as usize % PROCESSES
    }

    pub fn some(self) -> Option<Self> {
        (self != Self::NOBODY).then_some(self)
    }
}
