//! A segment on the heap that is quick to wipe, and a pretend kernel for the processes that share it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashSet};

use shmtimer_layout::format::*;
use shmtimer_layout::sync::{U32, U64};
use shmtimer_layout::{Engine, Host};

/// So few that a handful of records which are not given back exhausts them.
pub const TIMERS: u32 = 8;
/// Memory is wiped in spans of this many words.
const SPAN: usize = 32;
/// How far the host's clock moves when a process waits, in nanoseconds.
const TIME_SLICE: u64 = 1_000_000;

pub type Process<'w> = Engine<'w, Kernel<'w>>;

pub struct World {
    pub storage: Storage,
    /// The host's clock, which times stalls.
    pub clock: Cell<u64>,
    /// The number of the thread that is making a call.
    pub thread: Cell<u32>,
    /// The fingerprints of the contents that `check` has passed.
    pub sound: RefCell<HashSet<u64>>,
    /// The PID that holds each token.
    tokens: RefCell<[Option<u32>; PROCESSES]>,
    /// The region and offset of each span that has ever been found written. A schedule touches a
    /// few thousand words of millions, and learning which takes no knowledge of the format.
    used: BTreeSet<(usize, usize)>,
}

impl World {
    pub fn new() -> Self {
        Self {
            storage: Storage::zeroed(Geometry::new(TIMERS).unwrap()),
            clock: 0.into(),
            thread: 1.into(),
            sound: RefCell::default(),
            tokens: [None; PROCESSES].into(),
            used: BTreeSet::new(),
        }
    }

    /// Makes the segment new and empty, as far as it is [known](World::learn) to be used.
    pub fn reset(&self) {
        self.used_spans().for_each(|span| span.iter().for_each(|word| word.set(0)));
        self.storage.segment().lay_out(1, 0x5a17_0000, SlotKind::CallerClock);
        self.tokens.replace([None; PROCESSES]);
        self.clock.set(0);
    }

    /// Reads all of memory, and returns whether a reset would have missed anything. If so, what has
    /// run since the last look may not have begun with an empty segment, and must run again.
    pub fn learn(&mut self) -> bool {
        let mut written = Vec::new();
        for (region, words) in self.regions().enumerate() {
            for (number, span) in words.chunks(SPAN).enumerate() {
                if span.iter().any(|word| word.get() != 0) {
                    written.push((region, number * SPAN));
                }
            }
        }
        // A fingerprint covers only the spans that were known.
        self.sound.get_mut().clear();
        let known = self.used.len();
        self.used.extend(written);
        self.used.len() > known
    }

    /// A hash of the segment's content.
    pub fn fingerprint(&self) -> u64 {
        let mix = |hash: u64, word: &U64| {
            (hash.rotate_left(23) ^ word.get()).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        self.used_spans().fold(0, |hash, span| span.iter().fold(hash, mix))
    }

    /// A view in which no chunk is mapped yet.
    pub fn new_mapping(&self) -> Chunks {
        Chunks::new(self.storage.heap().clone())
    }

    pub fn join<'w>(&'w self, pid: u32, mapping: &'w Chunks) -> Process<'w> {
        let kernel = Kernel { world: self, pid };
        Engine::join(self.storage.segment_through(mapping), kernel, pid, "test").unwrap()
    }

    pub fn kill(&self, pid: u32) {
        self.tokens.borrow_mut().iter_mut().for_each(|token| _ = token.take_if(|&mut p| p == pid));
    }

    /// The first extent, and then each chunk.
    fn regions(&self) -> impl Iterator<Item = &[U64]> {
        [self.storage.words()].into_iter().chain(self.storage.chunk_words())
    }

    fn used_spans(&self) -> impl Iterator<Item = &[U64]> {
        let regions = Vec::from_iter(self.regions());
        let span = move |&(region, offset): &(usize, usize)| {
            let words: &[U64] = regions[region];
            &words[offset..words.len().min(offset + SPAN)]
        };
        self.used.iter().map(span)
    }
}

pub struct Kernel<'w> {
    world: &'w World,
    pid: u32,
}

impl Host for Kernel<'_> {
    type Wait = ();

    fn thread(&self) -> u32 {
        self.world.thread.get()
    }

    fn now(&self) -> u64 {
        self.world.clock.get()
    }

    fn take_token(&self, entry: usize) -> bool {
        let token = &mut self.world.tokens.borrow_mut()[entry];
        token.is_none() && token.replace(self.pid).is_none()
    }

    fn return_token(&self, entry: usize) {
        self.world.tokens.borrow_mut()[entry] = None;
    }

    fn token_is_held(&self, entry: usize) -> bool {
        self.world.tokens.borrow()[entry].is_some_and(|pid| pid != self.pid)
    }

    /// Whoever is waited for cannot run meanwhile, so every wait times out.
    fn wait(&self, (): &mut ()) -> bool {
        self.world.clock.set(self.now() + TIME_SLICE);
        false
    }

    fn wake(&self, _: &U32, _: u32) {}

    fn wake_subscriber(&self, _: SubscriberId, _: &U32, _: Waiters) {}
}
