//! The lists: their locks, their skiplists, and what stands in for both while a holder is stalled.
//!
//! | File | Job |
//! |---|---|
//! | `loose.rs` | Keeping what changes without a list's lock |
//! | `evacuate.rs` | Finding what falls due on a list whose holder is paused |
//! | `repair.rs` | What the death of a holder leaves |
//! | `sleep.rs`, `settle.rs` | Letting a poller rest until there is work |
//! | this one | Locking |

mod evacuate;
mod loose;
mod repair;
mod settle;
mod sleep;

pub(super) use loose::Scope;
pub use sleep::{Outlook, bell_mask};

use super::peer::{Guard, Patience, Peer};
use super::records::{Records, Timer};
use crate::format::{CallbackId, Intent, List, ListId, SPARES, Segment};
use crate::skiplist::{Front, Skiplist};
use crate::sync::{fence, in_order};
use crate::{Fault, Host, Result};

pub struct Lists<'e, 'a, H>(pub(super) &'e Peer<'a, H>);

pub(super) struct ListGuard<'a> {
    pub id: ListId,
    pub list: &'a List,
    pub skiplist: Skiplist<'a>,
    _guard: Guard<'a>,
}

impl<'a> ListGuard<'a> {
    #[inline]
    pub fn new(segment: &'a Segment<'a>, id: ListId, list: &'a List, guard: Guard<'a>) -> Self {
        Self { id, list, skiplist: Skiplist::of(segment, list), _guard: guard }
    }

    /// Whether a poller is waiting for this lock.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.list.lock.wanted.get() != 0
    }

    /// Names a timer that has no entry here, before it is given one.
    #[inline]
    pub fn begin_filing(&self, timer: Timer) {
        self.list.intent.begin(timer.index, self.skiplist.len());
        in_order();
    }

    /// Names a timer that has an entry here, before that is removed or replaced. Returns the entry,
    /// since the record is anybody's after a commit.
    #[inline]
    pub fn begin_removing(&self, timer: Timer) -> u32 {
        let entry = timer.record.link.get();
        self.list.begin_removing(timer.index, entry);
        entry
    }

    /// Moves the front entry to a later time.
    #[inline]
    pub fn move_front(&self, front: Front, time: u64) -> Result<()> {
        self.list.begin_removing(front.timer, front.entry());
        self.skiplist.pop(front)?;
        self.skiplist.insert(time, front.timer)
    }

    /// Gives a timer an entry, where no sleeper need hear of it.
    pub fn file_at(&self, time: u64, timer: Timer) -> Result<()> {
        self.list.beacon.set_earliest(time.min(self.list.beacon.earliest()));
        self.skiplist.insert(time, timer.index)
    }

    #[inline(always)]
    pub fn count_armed(&self, segment: &Segment, callback: CallbackId) {
        self.list.intent.armed.add(1);
        if !segment.tables.tally(self.id, callback).is_some_and(|t| t.armed.add_for(self.id)) {
            segment.callback(callback).armed.fetch_add(1);
        }
    }

    #[inline(always)]
    pub fn count_cancelled(&self, segment: &Segment, callback: CallbackId) {
        self.list.intent.cancelled.add(1);
        if !segment.tables.tally(self.id, callback).is_some_and(|t| t.cancelled.add_for(self.id)) {
            segment.callback(callback).cancelled.fetch_add(1);
        }
    }

    /// Lowers the published earliest time. It comes before the commit, so no death can hide a timer.
    #[inline(always)]
    pub fn announce(&self, time: u64) {
        if time < self.list.beacon.earliest() {
            self.list.beacon.set_earliest(time);
            // Pairs with the fence in `set_alarms`: the sleeper sees this time, or we see its alarm.
            fence();
        }
    }
}

pub(super) struct SpareGuard<'a> {
    pub number: usize,
    pub intent: &'a Intent,
    _guard: Guard<'a>,
}

/// The lists that could not be had, so that each is waited for once and not once for each timer.
#[derive(Default)]
pub(super) struct Blocked(Vec<ListId>);

impl Blocked {
    pub fn contains(&self, list: ListId) -> bool {
        self.0.contains(&list)
    }
}

impl<'e, 'a, H: Host> Lists<'e, 'a, H> {
    #[inline]
    fn records(&self) -> Records<'e, 'a> {
        Records::new(&self.0.segment)
    }

    #[inline]
    pub(super) fn lock(&self, id: ListId, patience: Patience) -> Result<ListGuard<'e>> {
        let (peer, list) = (self.0, self.0.segment.list(id));
        let guard = peer.lock(&list.lock, patience, move || Self(peer).repair(id))?;
        Ok(ListGuard::new(&peer.segment, id, list, guard))
    }

    /// Returns `None` if the holder outlasts `patience`.
    #[inline]
    pub(super) fn lock_unless_stalled(
        &self,
        id: ListId,
        patience: Patience,
    ) -> Result<Option<ListGuard<'e>>> {
        match self.lock(id, patience) {
            Err(Fault::Locked(_)) => Ok(None),
            list => list.map(Some),
        }
    }

    /// As [`Lists::lock_unless_stalled`], for one timer of many.
    pub(super) fn lock_unless_blocked(
        &self,
        id: ListId,
        blocked: &mut Blocked,
    ) -> Result<Option<ListGuard<'e>>> {
        if blocked.contains(id) {
            return Ok(None);
        }
        let list = self.lock_unless_stalled(id, Patience::Brief)?;
        blocked.0.extend(list.is_none().then_some(id));
        Ok(list)
    }

    /// Locks a list if nobody holds it, and no poller waits for it.
    #[inline]
    pub(super) fn try_lock(&self, id: ListId) -> Option<ListGuard<'e>> {
        let list = self.0.segment.list(id);
        let guard = (list.lock.wanted.get() == 0).then(|| self.0.try_lock(&list.lock))??;
        Some(ListGuard::new(&self.0.segment, id, list, guard))
    }

    pub(super) fn lock_spare(&self, number: usize, patience: Patience) -> Result<SpareGuard<'a>> {
        let spare = &self.0.segment.tables.spares[number];
        let _guard = self.0.lock(&spare.lock, patience, move || self.repair_spare(number))?;
        Ok(SpareGuard { number, intent: &spare.intent, _guard })
    }

    /// Locks whichever spare is free, to stand in for a list or for none. Only if none is does it wait, with `patience`.
    pub(super) fn lock_any_spare(
        &self,
        list: Option<ListId>,
        patience: Patience,
    ) -> Result<SpareGuard<'a>> {
        let own = (self.0.me.index() + self.0.host.thread() as usize) % SPARES;
        let numbers = (0..SPARES).map(|offset| (own + offset) % SPARES);
        let free = [Patience::None, Patience::Poller].into_iter().find_map(|patience| {
            numbers.clone().find_map(|number| self.lock_spare(number, patience).ok())
        });
        let spare = free.map_or_else(|| self.lock_spare(own, patience), Ok)?;
        self.0.segment.tables.spares[spare.number].list.store(list.map_or(0, ListId::tag));
        Ok(spare)
    }
}
