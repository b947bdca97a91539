//! The formats of earlier releases, and how to read them into [`contents`](crate::contents).
//!
//! | Version | Released at | Reader |
//! |---|---|---|
//! | 1 | `b95d034` | `version1.rs` |
//! | 2 | `96f8134` | `version2/` |
//!
//! The readers are frozen. They spell out every offset and bit, so that no change to today's format
//! can shift them. Nothing here writes, and no content of a segment makes it panic.

mod bytes;
mod common;
mod version1;
mod version2;

use std::collections::{BTreeSet, HashMap};

use self::bytes::Bytes;
use self::common::{Header, LCORES, SLOTS};
use self::version1::Version1;
use self::version2::Version2;
use crate::contents::{Callback, Counts, Identity, Item, List, Slot};
use crate::format::SlotKind;
use crate::sync::U64;

/// A process of an old release holds a lock on one of this many bytes at the start of the file.
pub const TOKENS: usize = common::PROCESSES;

/// What each version has to say of its segments.
trait Reader {
    /// How many records there are, or `None` if some of those or their keys are missing.
    fn capacity(&self) -> Option<u32>;

    fn recoveries(&self) -> u64;

    fn process(&self, entry: usize) -> Process;

    fn slot(&self, index: usize) -> Option<Slot>;

    fn callback(&self, id: u16) -> Callback;

    fn list_counts(&self, slot: usize, lcore: usize) -> Counts;

    /// A record below the capacity, once the work of dead processes is completed or undone.
    fn record(&self, index: u32) -> Item;

    /// The records in a queue, oldest first. Some may be missing, repeated or not queued at all.
    fn queue(&self, callback: u16) -> Vec<u32>;
}

/// Whoever last had an entry of the process table.
pub struct Process {
    pub pid: u32,
    pub name: String,
}

/// What the header of a segment in an old format says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OldHeader {
    pub version: u32,
    pub boot_id: u128,
}

impl OldHeader {
    /// Reads the start of `words`, if it is the header of a version that can be migrated.
    pub fn read(words: &[U64]) -> Option<Self> {
        let header = (size_of_val(words) >= Header::SIZE).then(|| Header(Bytes::new(words)))?;
        let known = [version1::FORMAT, version2::FORMAT];
        let (version, _) = header.format().filter(|format| known.contains(format))?;
        Some(Self { version, boot_id: header.boot_id() })
    }
}

/// A segment in an old format.
pub struct OldSegment<'a> {
    version: u32,
    header: Header<'a>,
    first_capacity: u32,
    reader: Box<dyn Reader + 'a>,
}

impl<'a> OldSegment<'a> {
    /// Views the words of a file as such a segment, if they have its header and first extent.
    pub fn view(words: &'a [U64]) -> Option<Self> {
        let (version, file) = (OldHeader::read(words)?.version, Bytes::new(words));
        let first_capacity = Header(file).first_capacity()?;
        let reader: Box<dyn Reader> = match version {
            1 => Box::new(Version1::view(file, first_capacity)?),
            _ => Box::new(Version2::view(file, first_capacity)?),
        };
        Some(Self { version, header: Header(file), first_capacity, reader })
    }

    pub fn version(&self) -> u32 {
        self.version
    }

    pub fn identity(&self) -> Identity {
        Identity {
            boot_id: self.header.boot_id(),
            salt: self.header.salt(),
            plain_kind: self.reader.slot(0).map_or(SlotKind::Polled, |slot| slot.kind),
        }
    }

    /// How many timers it was made for, before any growth.
    pub fn first_capacity(&self) -> u32 {
        self.first_capacity
    }

    /// The last process to have had the token with the number `entry`.
    pub fn process(&self, entry: usize) -> Process {
        self.reader.process(entry)
    }

    /// Its capacity and all that it holds, or `None` if a part that growth added is missing.
    ///
    /// Every process must be gone, or the items would not agree with each other.
    pub fn describe(&self) -> Option<(u32, impl Iterator<Item = Item>)> {
        let (reader, capacity) = (&*self.reader, self.reader.capacity()?);
        let is_queued = |item: &Item| matches!(item, Item::Timer(timer) if timer.is_queued());
        let unqueued =
            (0..capacity).map(|index| reader.record(index)).filter(move |item| !is_queued(item));
        let queued = self.queue_order(capacity).into_iter().map(|index| reader.record(index));
        let items = [Item::Recoveries(reader.recoveries())]
            .into_iter()
            .chain((0..SLOTS).filter_map(|index| reader.slot(index)).map(Item::Slot))
            .chain((0..self.header.callbacks()).map(|id| Item::Callback(reader.callback(id))))
            .chain(self.used_lists().map(Item::List))
            .chain(unqueued)
            .chain(queued);
        Some((capacity, items))
    }

    fn used_lists(&self) -> impl Iterator<Item = List> {
        let slots = (0..SLOTS).filter(|&slot| self.reader.slot(slot).is_some());
        let all = slots.flat_map(|slot| (0..LCORES).map(move |lcore| (slot, lcore)));
        all.map(|(slot, lcore)| List { slot, lcore, counts: self.reader.list_counts(slot, lcore) })
            .filter(|list| !list.counts.is_zero())
    }

    /// The records that are queued, in their queues' order. The record decides whether a timer is
    /// queued, so one that its queue has lost goes behind the rest, by deadline.
    fn queue_order(&self, capacity: u32) -> Vec<u32> {
        let mut queued = Vec::new();
        for index in 0..capacity {
            if let Item::Timer(timer) = self.reader.record(index)
                && timer.is_queued()
            {
                queued.push((timer.callback, timer.deadline, index));
            }
        }
        let mut places = HashMap::new();
        for callback in BTreeSet::from_iter(queued.iter().map(|&(callback, ..)| callback)) {
            for (place, index) in self.reader.queue(callback).into_iter().enumerate() {
                places.entry((callback, index)).or_insert(place);
            }
        }
        queued.sort_by_cached_key(|&(callback, deadline, index)| {
            (callback, places.get(&(callback, index)).copied().unwrap_or(usize::MAX), deadline)
        });
        queued.into_iter().map(|(.., index)| index).collect()
    }
}
