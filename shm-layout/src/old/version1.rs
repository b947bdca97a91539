//! Format version 1. It has one extent, no keys, and queues that are linked through the details.

use super::bytes::{Bytes, Table};
use super::common::{self, Header, LCORES};
use super::{Process, Reader};
use crate::contents::{Arming, Callback, Counts, Item, Slot, Timer};

/// The version, and the fingerprint of its layout.
pub const FORMAT: (u32, u64) = (1, 0x8cf0_117a_a619_656b);

const PROCESSES: Table = Table::new(704, 128, common::PROCESSES);
const SLOTS: Table = Table::new(33_472, 256, common::SLOTS);
const CALLBACKS: Table = Table::new(49_856, 448, common::CALLBACKS);
const TALLIES: Table = Table::new(279_232, 16, LCORES * CALLBACKS.len);
const LISTS: Table = Table::new(1_327_808, 576, SLOTS.len * LCORES);
const FIRST_RECORD: usize = 6_046_400;

// The phases, in the low three bits of a state. 4 is a due timer that a service core was holding.
const FREE: u64 = 0;
const CLAIMED: u64 = 1;
const IDLE: u64 = 2;
const PENDING: u64 = 3;
const QUEUED: u64 = 5;
const RUNNING: u64 = 6;

pub struct Version1<'a> {
    file: Bytes<'a>,
    records: Table,
    details: Table,
}

impl<'a> Version1<'a> {
    /// Views `file`, if it reaches to the end of the details.
    pub fn view(file: Bytes<'a>, capacity: u32) -> Option<Self> {
        let records = Table::new(FIRST_RECORD, 32, capacity as usize);
        let details = records.followed_by(32, records.len);
        (file.len() >= details.end()).then_some(Self { file, records, details })
    }

    /// The intent of a holder of `list` that died after it had committed an arming of this record.
    /// It has the deadline, the argument and the schedule, which the record may still lack.
    fn committed_intent(&self, list: usize, index: u32, state: u64) -> Option<Bytes<'a>> {
        let list = self.file.item(LISTS, list);
        let (is_locked, intent) = (list.u32(0) != 0, list.at(128));
        let is_ours = (intent.u32(0), intent.u32(4)) == (index + 1, state as u32);
        (is_locked && is_ours && state & 7 == PENDING).then_some(intent)
    }
}

impl Reader for Version1<'_> {
    fn capacity(&self) -> Option<u32> {
        Some(self.records.len as u32)
    }

    fn recoveries(&self) -> u64 {
        self.file.u64(56)
    }

    fn process(&self, entry: usize) -> Process {
        common::process(self.file.item(PROCESSES, entry))
    }

    fn slot(&self, index: usize) -> Option<Slot> {
        common::slot(index, self.file.item(SLOTS, index), 72)
    }

    fn callback(&self, id: u16) -> Callback {
        let entry = self.file.item(CALLBACKS, id.into());
        let tally = |lcore| self.file.item(TALLIES, lcore * CALLBACKS.len + usize::from(id));
        let sum =
            |field| (0..LCORES).map(|lcore| tally(lcore).u64(field)).fold(0, u64::wrapping_add);
        let (armed, cancelled, missed) = (sum(0), sum(8), entry.u64(384));
        let counts = Counts { armed, cancelled, missed, ..common::lateness(entry.at(192)) };
        Callback { id, name: entry.name(0), counts }
    }

    fn list_counts(&self, slot: usize, lcore: usize) -> Counts {
        let list = self.file.item(LISTS, slot * LCORES + lcore);
        let [armed, cancelled, missed] = [168, 176, 184].map(|field| list.u64(field));
        Counts { armed, cancelled, missed, ..common::lateness(list.at(384)) }
    }

    fn record(&self, index: u32) -> Item {
        let record = self.file.item(self.records, index as usize);
        let detail = self.file.item(self.details, index as usize);
        let state = record.u64(0);
        let (id, phase) = (Header(self.file).timer_id(index, state), state & 7);
        let [periodic, redelivered, free_on_delivery, doomed] =
            [3, 4, 5, 6].map(|bit| state >> bit & 1 != 0);
        let (list, callback) = ((state >> 16) as usize % LISTS.len, state as u16 >> 7);
        let (words, schedule) = match self.committed_intent(list, index, state) {
            Some(intent) => (intent.at(8), common::schedule(intent.at(24))),
            None => (record.at(8), common::schedule(detail)),
        };
        // The low byte of an owner is its entry in the process table.
        let owner = Some(detail.u32(16)).filter(|&owner| owner != 0);
        let idle = Timer {
            id,
            owner: owner.map(|owner| self.process(owner as usize).pid),
            callback: 0,
            key: None,
            deadline: words.u64(0),
            arg: words.u64(8),
            arming: None,
        };
        match phase {
            FREE | CLAIMED => Item::Vacant { next_id: id },
            _ if doomed => Item::freed(id),
            IDLE => Item::Timer(idle),
            PENDING..=RUNNING if !periodic || schedule.is_some() => {
                let arming = Arming {
                    slot: list / LCORES,
                    lcore: list % LCORES,
                    schedule: schedule.filter(|_| periodic),
                    free_on_delivery,
                    attempts: (redelivered || phase == RUNNING).into(),
                    queued: phase == QUEUED,
                };
                Item::Timer(Timer { callback, arming: Some(arming), ..idle })
            }
            _ => Item::damaged(id),
        }
    }

    fn queue(&self, callback: u16) -> Vec<u32> {
        let capacity = self.records.len;
        let follow = |link: u32| link.checked_sub(1).filter(|&index| (index as usize) < capacity);
        let next = |&index: &u32| follow(self.file.item(self.details, index as usize).u32(24));
        let first = follow(self.file.item(CALLBACKS, callback.into()).u32(128));
        // Damage can make a circle of the links.
        std::iter::successors(first, next).take(capacity).collect()
    }
}
