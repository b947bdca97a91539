//! The records of version 2, and what becomes of those that a dead process was working on.
//!
//! | Phase | Becomes |
//! |---|---|
//! | Claimed | Free, unless it was replacing a key's timer and has freed that |
//! | Arming | What it was before, which an intent has |
//! | Held | Pending |
//! | Running | Pending, with its delivery counted as an attempt |
//! | Any, if doomed | Free |
//!
//! Whether a timer is filed, loose or late says only how a poll finds it, so those flags are ignored.

use super::{LISTS, SLOTS, SPARES, Version2};
use crate::Schedule;
use crate::contents::{Arming, Item, Timer};
use crate::old::Reader;
use crate::old::bytes::Bytes;
use crate::old::common::{self, Header, LCORES};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Free,
    Claimed,
    Idle,
    Pending,
    Held,
    Queued,
    Running,
    Arming,
}

/// The first word of a record.
#[derive(Clone, Copy)]
struct State(u64);

impl State {
    const PERIODIC: u64 = 1 << 3;
    const REDELIVERED: u64 = 1 << 4;
    /// On a claim: it is taking over the key of another timer, and holds its whole arming.
    const REPLACING: u64 = 1 << 4;
    const FREE_ON_DELIVERY: u64 = 1 << 5;
    /// It was freed while a delivery or a list still had the record.
    const DOOMED: u64 = 1 << 6;
    const KEYED: u64 = 1 << 63;

    fn phase(self) -> Phase {
        use Phase::*;
        [Free, Claimed, Idle, Pending, Held, Queued, Running, Arming][self.0 as usize % 8]
    }

    fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    /// Its callback ID, unless it is claimed, running or arming. Then it says whose the record is.
    fn callback(self) -> u16 {
        self.0 as u16 >> 7
    }

    fn list(self) -> usize {
        (self.0 >> 16) as usize % LISTS.len
    }

    /// Whether an id can name it.
    fn is_allocated(self) -> bool {
        !matches!(self.phase(), Phase::Free | Phase::Claimed) && !self.has(Self::DOOMED)
    }
}

/// What an arm changes besides the deadline.
struct Settings {
    state: State,
    arg: u64,
    schedule: Option<Schedule>,
}

impl Settings {
    fn is_sound(&self) -> bool {
        self.schedule.is_some() || !self.state.has(State::PERIODIC)
    }

    /// `attempts` means something only once the timer is marked as redelivered.
    fn arming(&self, attempts: u16) -> Option<Arming> {
        let state = self.state;
        (state.phase() != Phase::Idle).then(|| Arming {
            slot: state.list() / LCORES,
            lcore: state.list() % LCORES,
            schedule: self.schedule.filter(|_| state.has(State::PERIODIC)),
            free_on_delivery: state.has(State::FREE_ON_DELIVERY),
            attempts: match state.has(State::REDELIVERED) {
                true => attempts.max(1),
                false => (state.phase() == Phase::Running).into(),
            },
            queued: state.phase() == Phase::Queued,
        })
    }
}

/// A key, and the callback ID that it belongs to.
type Key = (u16, Vec<u8>);

impl Version2<'_> {
    pub(super) fn read_record(&self, index: u32) -> Item {
        let record = self.extents.record(index).expect("it is below the capacity");
        let detail = self.extents.detail(index).expect("it lies beside its record");
        let state = State(record.u64(0));
        let id = Header(self.file).timer_id(index, state.0);
        let found = Settings { state, arg: record.u64(16), schedule: common::schedule(detail) };
        let is_replacing = state.phase() == Phase::Claimed && state.has(State::REPLACING);
        let settings = match state.phase() {
            _ if is_replacing && self.must_finish_replacing(index, record) => {
                Some(finish_replacing(found))
            }
            Phase::Free | Phase::Claimed => return Item::Vacant { next_id: id },
            _ if state.has(State::DOOMED) => return Item::freed(id),
            Phase::Arming => self.undo_arming(index, found),
            _ => Some(found),
        };
        let Some(settings) = settings.filter(Settings::is_sound) else { return Item::damaged(id) };
        let (callback, key) = match (self.key(index, state), state.phase()) {
            (Some((callback, key)), _) => (callback, Some(key)),
            (None, Phase::Running) => (detail.u16(20), None),
            (None, _) => (settings.state.callback(), None),
        };
        Item::Timer(Timer {
            id,
            owner: detail.u16(16).checked_sub(1).map(|entry| self.process(entry.into()).pid),
            callback,
            key,
            arg: settings.arg,
            deadline: record.u64(8),
            arming: settings.arming(detail.u16(18)),
        })
    }

    /// The settings that a timer had before a dead process began to arm it, or `None` if no intent
    /// has them. Its deadline changes only at the commit, so it needs no undoing.
    fn undo_arming(&self, index: u32, found: Settings) -> Option<Settings> {
        /// The old argument and schedule are in the intent, so the record's may be the new ones.
        const SAVED: u32 = 1 << 31;
        // It was armed under the lock of its list, or under a spare, whose number + 1 it has.
        let intent = match found.state.callback().checked_sub(1) {
            None => self.file.item(LISTS, found.state.list()).at(128),
            Some(spare) => self.file.item(SPARES, spare.into()).at(64),
        };
        let (record, undo) = (intent.u64(0) as u32, intent.u32(12));
        let state = State((undo & !SAVED).into());
        if record != index + 1 || !matches!(state.phase(), Phase::Idle | Phase::Pending) {
            None
        } else if undo & SAVED == 0 {
            Some(Settings { state, ..found })
        } else {
            Some(Settings { state, arg: intent.u64(24), schedule: common::schedule(intent.at(32)) })
        }
    }

    /// Whether a claim that was replacing a key's timer has to be armed.
    ///
    /// It has if the key has no timer, since the dead process will have freed the last. Otherwise its
    /// call has had no effect yet, and must have none: somebody may have armed the key since.
    fn must_finish_replacing(&self, index: u32, record: Bytes) -> bool {
        let state = State(record.u64(0));
        let Some(key) = self.key(index, state) else { return false };
        let has_key = |other| {
            let state = self.extents.record(other).map(|record| State(record.u64(0)));
            state.is_some_and(|state| {
                state.is_allocated() && self.key(other, state).as_ref() == Some(&key)
            })
        };
        // The claim has the id of its slot, which may have been freed meanwhile.
        let tenancy = self.file.item(SLOTS, state.list() / LCORES).u64(0);
        let has_slot = tenancy >> 32 != 0 && tenancy as u32 == record.u32(24);
        has_slot && !(0..self.capacity.unwrap_or(0)).any(has_key)
    }

    /// The key of a record in `state`.
    ///
    /// A cell starts with a word that has the key's length in bits 0 to 6, its callback ID in 7 to 15,
    /// and in 16 to 40 the low bits of the generation that it is for.
    fn key(&self, index: u32, state: State) -> Option<Key> {
        let cell = state.has(State::KEYED).then(|| self.extents.cell(index))??;
        let head = cell.u64(0);
        let (len, is_current) =
            (head as usize % 128, (head >> 16 ^ state.0 >> 32) & 0x1ff_ffff == 0);
        (is_current && (1..=64).contains(&len)).then(|| {
            (head as u16 >> 7, cell.u64s(8, 8).flat_map(u64::to_le_bytes).take(len).collect())
        })
    }
}

/// Makes a replacing claim pending. It keeps its list and whether it is periodic; its other flags
/// have a claim's meanings.
fn finish_replacing(claim: Settings) -> Settings {
    let kept = claim.state.0 & State::PERIODIC | (claim.state.list() as u64) << 16;
    Settings { state: State(kept | Phase::Pending as u64), ..claim }
}
