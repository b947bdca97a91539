//! A segment on the heap, and a pretend kernel for the processes that share it.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use shmtimer_layout::format::*;
use shmtimer_layout::sync::{U32, U64};
use shmtimer_layout::{AdapterSettings, Arming, Engine, Host};

pub type Process<'w> = Engine<'w, TestHost<'w>>;

pub struct World {
    pub storage: Storage,
    /// Whether a subscriber's descriptor has been made readable.
    pub descriptor_woken: Cell<bool>,
    /// The subscribers that have been woken.
    pub woken: RefCell<Vec<SubscriberId>>,
    /// Words of chunks, for [`World::words_in_use`] to include.
    pub key_words: RefCell<Vec<usize>>,
    /// The host's clock, which times stalls.
    pub clock: Cell<u64>,
    /// How far that clock moves whenever a process gives up the CPU.
    pub time_slice: Cell<u64>,
    /// The PID that holds each token.
    tokens: RefCell<Vec<Option<u32>>>,
}

#[derive(PartialEq)]
pub struct Snapshot(Vec<u64>, Vec<Option<u32>>);

impl World {
    pub fn new(timers: u32) -> Self {
        let world = Self::blank(timers);
        world.storage.segment().lay_out(1, 0x5a17_0000, SlotKind::CallerClock);
        world
    }

    /// One whose segment is still zeroes.
    pub fn blank(timers: u32) -> Self {
        Self {
            storage: Storage::zeroed(Geometry::new(timers).unwrap()),
            descriptor_woken: false.into(),
            woken: RefCell::default(),
            key_words: RefCell::default(),
            clock: 0.into(),
            time_slice: 0.into(),
            tokens: vec![None; PROCESSES].into(),
        }
    }

    pub fn try_join(&self, pid: u32) -> shmtimer_layout::Result<Process<'_>> {
        Engine::join(self.storage.segment(), TestHost { world: self, pid }, pid, "test")
    }

    pub fn join(&self, pid: u32) -> Process<'_> {
        self.try_join(pid).unwrap()
    }

    pub fn kill(&self, pid: u32) {
        self.tokens.borrow_mut().iter_mut().for_each(|token| _ = token.take_if(|&mut p| p == pid));
    }

    /// Those of the first extent, and then of each chunk.
    fn words(&self) -> impl Iterator<Item = &U64> {
        self.storage.words().iter().chain(self.storage.chunk_words().flatten())
    }

    /// The first cells, and the buckets of the keys that exist now.
    pub fn key_words_in_use(&self) -> Vec<usize> {
        let cells = self.storage.words().len();
        let index = self.storage.chunk_words().nth(1).unwrap().chunks(BUCKET_WORDS);
        let buckets = (cells + CHUNK_WORDS..).step_by(BUCKET_WORDS).zip(index);
        let used = buckets.filter(|(_, bucket)| bucket.iter().any(|word| word.get() != 0));
        used.flat_map(|(first, _)| first..first + BUCKET_WORDS)
            .chain(cells..cells + 8 * CELL_WORDS)
            .collect()
    }

    pub fn snapshot(&self) -> Snapshot {
        let words = self.words().map(|word| word.get()).collect();
        Snapshot(words, self.tokens.borrow().clone())
    }

    /// The words that a few timers on the first two lcores of the first two slots can change.
    pub fn words_in_use(&self) -> Vec<usize> {
        fn range<T>(items: &[T]) -> Range<usize> {
            items.as_ptr_range().start.addr()..items.as_ptr_range().end.addr()
        }
        let (segment, words) = (self.storage.segment(), self.storage.words());
        let Tables {
            processes,
            slots,
            callbacks,
            shares,
            mailboxes,
            tallies,
            lists,
            directory,
            ..
        } = segment.tables;
        let mut unused = vec![
            range(&processes[4..]),
            range(&slots[2..]),
            range(&callbacks[2..]),
            range(&shares[..]),
            range(&mailboxes[2..]),
            range(std::slice::from_ref(directory)),
            range(&lists[2..LCORES]),
            range(&lists[LCORES + 2..]),
            range(&segment.blocks.first_extent()[16..]),
            range(&segment.entries.first_extent()[16..]),
            range(&segment.nodes.first_extent()[8..]),
            range(&segment.queue_blocks.first_extent()[4..]),
        ];
        // The first two lists of each slot count in these rows.
        let used = |row| if [0, 1, 37, 38].contains(&row) { 2 } else { 0 };
        unused.extend(tallies.iter().enumerate().map(|(i, row)| range(&row[used(i)..])));
        let address = |index: usize| std::ptr::from_ref(&words[index]).addr();
        (0..words.len())
            .filter(|&i| !unused.iter().any(|range| range.contains(&address(i))))
            .chain(self.key_words.borrow().iter().copied())
            .collect()
    }

    /// As [`World::restore`], but quickly.
    pub fn restore_only(&self, snapshot: &Snapshot, indexes: &[usize]) {
        let (first, chunks) = (self.storage.words(), Vec::from_iter(self.storage.chunk_words()));
        for &index in indexes {
            let in_chunk = |beyond: usize| &chunks[beyond / CHUNK_WORDS][beyond % CHUNK_WORDS];
            index
                .checked_sub(first.len())
                .map_or_else(|| &first[index], in_chunk)
                .set(snapshot.0[index]);
        }
        self.tokens.borrow_mut().clone_from(&snapshot.1);
    }

    pub fn restore(&self, snapshot: &Snapshot) {
        let mut old = snapshot.0.as_slice();
        for words in [self.storage.words()].into_iter().chain(self.storage.chunk_words()) {
            let words = words.iter().zip(old.split_off(..words.len()).unwrap());
            words.filter(|(word, old)| word.get() != **old).for_each(|(word, &old)| word.set(old));
        }
        self.tokens.borrow_mut().clone_from(&snapshot.1);
    }
}

/// Slot 0 and a served slot, with callback IDs 0 and 1.
pub fn furnish(process: &Process) -> [SlotId; 2] {
    process.registry().register_callback("second").unwrap();
    let served =
        process.registry().allocate_slot("served", SlotKind::Served, AdapterSettings::default());
    [process.segment().tables.slots[0].id().unwrap(), served.unwrap()]
}

/// On lcore 0, for the default callback ID, with its deadline as its argument.
pub fn one_shot(slot: SlotId, deadline: u64) -> Arming {
    let (lcore, schedule, callback) = (0, None, CallbackId::DEFAULT);
    Arming { slot, lcore, deadline, schedule, callback, arg: deadline, free_on_delivery: false }
}

#[track_caller]
pub fn assert_sound(process: &Process) {
    assert_eq!(process.recovery().check(), Ok(Vec::new()));
}

pub struct TestHost<'w> {
    world: &'w World,
    pid: u32,
}

impl Host for TestHost<'_> {
    type Wait = ();

    fn thread(&self) -> u32 {
        1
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

    /// There is one thread, so nobody would let go.
    fn wait(&self, (): &mut ()) -> bool {
        self.world.clock.set(self.now() + self.world.time_slice.get());
        false
    }

    fn now(&self) -> u64 {
        self.world.clock.get()
    }

    fn wake(&self, _: &U32, _: u32) {}

    fn wake_subscriber(&self, id: SubscriberId, _: &U32, how: Waiters) {
        self.world.woken.borrow_mut().push(id);
        self.world
            .descriptor_woken
            .set(self.world.descriptor_woken.get() || how.include(Waiters::DESCRIPTOR));
    }
}
