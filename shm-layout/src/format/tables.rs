//! The part of a segment whose size is fixed.

use super::*;
use crate::sync::{Array, Bits, Line, U8, U32, U64};

pub const MAGIC: u64 = u64::from_le_bytes(*b"shmtimer");
pub const VERSION: u32 = 3;

#[derive(Default)]
#[repr(C)]
pub struct Tables {
    pub header: Header,
    /// Guards the allocation of slots and callback IDs.
    pub registry: Line<Lock>,
    /// The `Holder` of each lcore.
    pub lcores: Array<U32, LCORES>,
    /// Rung for every served slot.
    pub service_bell: Bell,
    pub keys: KeyTable,
    pub processes: Array<Process, PROCESSES>,
    pub slots: Array<Slot, SLOTS>,
    pub callbacks: Array<Callback, CALLBACKS>,
    pub shares: Array<Share, SHARES>,
    pub mailboxes: Array<Mailbox, SUBSCRIBERS>,
    pub tallies: Array<Array<Tally, TALLIED_CALLBACKS>, LCORES>,
    pub spares: Array<Spare, SPARES>,
    pub lists: Array<List, LISTS>,
    pub directory: Directory,
}

impl Tables {
    /// Where `list` counts for `callback`. Each slot's rows start 37 after the last one's, so the
    /// lists that are used most, those of low lcores in low slots, each have their own.
    #[inline]
    pub fn tally(&self, list: ListId, callback: CallbackId) -> Option<&Tally> {
        self.tallies[list.index() * (LCORES + 37) / LCORES % LCORES].get(callback.index())
    }

    /// How many timers have been armed for `callback`, and how many cancelled.
    pub fn counts(&self, callback: CallbackId) -> (u64, u64) {
        let rest = &self.callbacks[callback.index()];
        let tallies = self.tallies.iter().filter_map(|row| row.get(callback.index()));
        tallies.fold((rest.armed.get(), rest.cancelled.get()), |(armed, cancelled), tally| {
            (armed.wrapping_add(tally.armed.get()), cancelled.wrapping_add(tally.cancelled.get()))
        })
    }
}

/// `magic`, `version` and `stage` keep their places in every format.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Header {
    pub magic: U64,
    pub version: U32,
    /// One of the constants below.
    pub stage: U32,
    pub fingerprint: U64,
    pub boot_id: Array<U64, 2>,
    /// The timers of the first extent.
    pub capacity: U32,
    /// Random, and mixed into ids, so that one from another segment is stale.
    pub salt: U32,
    /// How many callback IDs are registered. They are never given back.
    pub callbacks: U32,
    /// The `Holder` that runs the service cores, or last did.
    pub primary: U32,
    /// Locks taken over from the dead.
    pub recoveries: U32,
    /// The timers that growth has added. It only rises, and after their pages are reserved.
    pub added: U32,
}

impl Header {
    pub const LAYING_OUT: u32 = 0;
    pub const READY: u32 = 1;
    /// About to be removed, unless somebody turns out to be attached.
    pub const CLOSING: u32 = 2;
}

/// A name of up to `MAX_NAME` bytes, written before the entry that has it is published.
#[derive(Default)]
#[repr(C)]
pub struct Name {
    len: U8,
    bytes: Array<U8, MAX_NAME>,
}

impl Name {
    fn bytes(&self) -> impl Iterator<Item = u8> {
        self.bytes.iter().take(self.len.get().into()).map(U8::get)
    }

    pub fn is(&self, name: &str) -> bool {
        self.bytes().eq(name.bytes())
    }

    pub fn get(&self) -> String {
        String::from_utf8_lossy(&self.bytes().collect::<Vec<_>>()).into_owned()
    }

    pub fn set(&self, name: &str) {
        self.bytes.iter().zip(name.bytes()).for_each(|(cell, byte)| cell.set(byte));
        self.len.set(name.len().min(MAX_NAME) as u8);
    }
}

/// The stage of a process or a slot, kept in the high half of the word that names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Vacant,
    Open,
    /// A process that is dead but not yet reclaimed, or a slot that somebody is trying to free.
    Closing,
}

#[derive(Default)]
#[repr(transparent)]
pub struct Tenancy(U64);

impl Tenancy {
    #[inline]
    fn pack(id: u32, status: Status) -> u64 {
        (status as u64) << 32 | u64::from(id)
    }

    pub fn get(&self) -> (u32, Status) {
        let word = self.0.load();
        let status = match word >> 32 {
            0 => Status::Vacant,
            1 => Status::Open,
            _ => Status::Closing,
        };
        (word as u32, status)
    }

    #[inline]
    pub fn is_open_as(&self, id: u32) -> bool {
        self.0.load() == Self::pack(id, Status::Open)
    }

    pub fn set(&self, id: u32, status: Status) {
        self.0.store(Self::pack(id, status));
    }

    /// Turns `id` from open to closing, if it is open.
    pub fn close(&self, id: u32) -> bool {
        self.0.cas(Self::pack(id, Status::Open), Self::pack(id, Status::Closing))
    }
}

#[derive(Default)]
#[repr(C, align(64))]
pub struct Process {
    pub tenancy: Tenancy,
    /// In the process's own namespace, and for people to read: nothing depends on it.
    pub pid: U32,
    pub name: Name,
    /// The network namespace that it sends wake-ups from, or zero if that is not known.
    pub network: U32,
}

impl Process {
    pub fn holder(&self) -> (Holder, Status) {
        let (id, status) = self.tenancy.get();
        (Holder(id), status)
    }
}

/// A futex on which pollers sleep.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Bell {
    pub rings: U32,
    /// Whether anybody has ever slept on it. Until then, ringing makes no system call.
    pub has_listeners: U32,
}

#[derive(Default)]
#[repr(C, align(64))]
pub struct Slot {
    pub tenancy: Tenancy,
    /// The lcores whose lists have ever been used.
    active: Array<U64, 2>,
    /// While set, service cores leave the slot alone.
    pub stopped: U32,
    /// Whether an adapter's capacity also covers the events that wait in its destinations' queues.
    pub counts_unreceived: U32,
    /// The longest timeout of an event adapter, in ticks. Zero for any other slot.
    pub adapter_ticks: U64,
    pub adapter_tick: U64,
    pub adapter_capacity: U32,
    pub adapter_periodic: U32,
    pub adapter_created: U64,
    /// Posts that found a queue locked and had to be tried again.
    pub retries: U64,
    /// The callback IDs that such an adapter has armed timers for.
    destinations: Array<U64, { CALLBACKS.div_ceil(64) }>,
    pub name: Name,
    pub bell: Bell,
}

impl Slot {
    pub fn id(&self) -> Option<SlotId> {
        let (id, status) = self.tenancy.get();
        (status != Status::Vacant).then_some(SlotId(id))
    }

    #[inline]
    pub fn active(&self) -> u128 {
        u128::from(self.active[1].get()) << 64 | u128::from(self.active[0].get())
    }

    pub fn activate(&self, lcore: usize) {
        self.active[lcore / 64].fetch_or(1 << (lcore % 64));
    }

    pub fn destinations(&self) -> impl Iterator<Item = CallbackId> {
        let words = (0..).step_by(64).zip(self.destinations.iter());
        words.flat_map(|(first, word)| {
            Bits(word.load()).map(move |bit| CallbackId(first + bit as u16))
        })
    }

    /// Returns whether it is a new one.
    pub fn add_destination(&self, callback: CallbackId) -> bool {
        let (word, bit) = (&self.destinations[callback.index() / 64], 1 << (callback.index() % 64));
        word.get() & bit == 0 && {
            word.fetch_or(bit);
            true
        }
    }

    pub fn forget_destinations(&self) {
        self.destinations.iter().for_each(|word| word.set(0));
    }
}

#[derive(Default)]
#[repr(C)]
pub struct Callback {
    pub name: Name,
    pub queue: Queue,
    /// As its consumers saw it.
    pub lateness: Lateness,
    pub missed: U64,
    /// What no tally has counted: see [`Tables::counts`].
    pub armed: U64,
    pub cancelled: U64,
    pub sleepers: Sleepers,
}
