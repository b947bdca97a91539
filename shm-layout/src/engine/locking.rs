//! Taking locks, from the living and from the dead.
//!
//! A waiter spins, then asks the kernel whether the holder lives. If it does not, the waiter takes
//! the lock and repairs what it guards. Should the waiter die in turn, the lock names a dead
//! process again, and the next one starts over. A live holder is never robbed. It is marked as
//! stalled instead, so that later waiters know how long it has been, and need not wait themselves.

use super::{Engine, Timer};
use crate::format::{Holder, Intent, List, ListId, Lock, LockWord, SPARES, Segment};
use crate::skiplist::Skiplist;
use crate::sync::{fence, in_order, relax};
use crate::{Damage, Fault, Host, Result};

/// About 25 µs: longer than a running holder keeps a lock.
const SPINS: u32 = if cfg!(loom) { 1 } else { 1024 };
/// In nanoseconds: long enough to yield to a holder on the same CPU, or to outlast its page fault.
const BRIEF: u64 = 200_000;
/// In nanoseconds: a shared subscriber searches the records rather than wait longer for another.
const SHORT: u64 = 4_000_000;
/// In nanoseconds: a holder that is stalled for this long is taken to be paused, not just preempted.
pub(super) const PAUSED_AFTER: u64 = 10_000_000;

/// What to do about a lock that is held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    /// Give up at once: the caller holds another lock.
    None,
    /// Go ahead of other waiters, but pass by a holder that is not running.
    Poller,
    /// Wait for a moment, and then do without.
    Brief,
    /// Wait for a time slice or so, since doing without is costly.
    Short,
    /// Wait for a holder that was preempted, but not for one that is paused.
    Long,
    /// Wait as long as the host allows.
    Full,
}

impl Patience {
    fn nanoseconds(self) -> u64 {
        match self {
            Self::None | Self::Poller => 0,
            Self::Brief => BRIEF,
            Self::Short => SHORT,
            Self::Long => PAUSED_AFTER,
            Self::Full => u64::MAX,
        }
    }
}

/// Proof of holding a lock.
pub(super) struct Guard<'a>(&'a Lock);

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.release();
    }
}

pub(super) struct ListGuard<'a> {
    pub id: ListId,
    pub list: &'a List,
    pub skiplist: Skiplist<'a>,
    _guard: Guard<'a>,
}

impl<'a> ListGuard<'a> {
    #[inline(always)]
    pub fn new(segment: &'a Segment<'a>, id: ListId, list: &'a List, guard: Guard<'a>) -> Self {
        Self { id, list, skiplist: Skiplist::of(segment, list), _guard: guard }
    }

    /// Whether a poller is waiting for this lock.
    #[inline(always)]
    pub fn is_wanted(&self) -> bool {
        self.list.lock.wanted.get() != 0
    }

    /// Names a timer that has no entry here, before it is given one.
    #[inline(always)]
    pub fn begin_filing(&self, timer: Timer) {
        self.list.intent.begin(timer.index(), self.skiplist.len());
        in_order();
    }

    /// Names a timer, before its `entry` here is removed or replaced.
    #[inline(always)]
    pub fn begin_removing(&self, index: u32, entry: u32) {
        self.list.begin_removing(index, entry);
    }

    /// Lowers the published earliest key. It comes before the commit, so no death can hide a timer.
    #[inline(always)]
    pub fn announce(&self, key: u64) {
        if key < self.list.beacon.earliest() {
            self.list.beacon.set_earliest(key);
            // Pairs with the fence in `set_alarms`: the sleeper sees this key, or we see its alarm.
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

impl<'a, H: Host> Engine<'a, H> {
    /// Takes `lock`, and runs `repair` first if its holder died.
    #[inline(always)]
    pub(super) fn lock<'l>(
        &self,
        lock: &'l Lock,
        patience: Patience,
        repair: impl FnOnce() -> Result<()>,
    ) -> Result<Guard<'l>> {
        let stand_back = matches!(patience, Patience::Brief | Patience::Short | Patience::Full)
            && lock.wanted.get() != 0;
        if stand_back || !lock.take(Holder::NOBODY, self.me) {
            self.contend(lock, patience, repair)?;
        }
        let guard = Guard(lock);
        self.segment.catch_up().map(|()| guard)
    }

    /// Takes `lock` if nobody holds it, and there is no growth to catch up with.
    #[inline(always)]
    pub(super) fn try_lock<'l>(&self, lock: &'l Lock) -> Option<Guard<'l>> {
        lock.take(Holder::NOBODY, self.me)
            .then(|| Guard(lock))
            .filter(|_| !self.segment.is_behind())
    }

    #[cold]
    #[inline(never)]
    fn contend(
        &self,
        lock: &Lock,
        patience: Patience,
        repair: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let inherited = match patience {
            Patience::None => Err(Fault::Locked(lock.holder().unwrap_or(Holder::NOBODY))),
            Patience::Poller | Patience::Long => {
                // If it has to pass by, its wish stays: it may itself have preempted the holder,
                // and will be back in a moment.
                lock.wanted.set(1);
                self.spin_then_ask(lock, patience).inspect(|_| lock.wanted.set(0))
            }
            Patience::Brief | Patience::Short | Patience::Full => {
                self.stand_back(lock);
                self.spin_then_ask(lock, patience)
            }
        };
        let Some(dead) = inherited? else { return Ok(()) };
        match self.segment.catch_up().and_then(|()| repair()) {
            Ok(()) => self.segment.tables.header.recoveries.fetch_add(1),
            // The repair is left to a process that can see the whole segment, or has time for it.
            Err(
                fault @ (Fault::Unmapped(_) | Fault::Locked(_) | Fault::Damaged(Damage::Capacity)),
            ) => {
                lock.hand_back(dead);
                lock.mark_stalled(dead, self.host.now());
                return Err(fault);
            }
            Err(fault) => {
                lock.release();
                return Err(fault);
            }
        }
        Ok(())
    }

    /// Lets a poller go first. It may be paused or dead, so its wish holds only so long.
    fn stand_back(&self, lock: &Lock) {
        let wanted = || lock.wanted.get() != 0 && lock.word().stall().is_none();
        (0..SPINS).take_while(|_| wanted()).for_each(|_| relax());
        if wanted() {
            let (mut wait, start) = (H::Wait::default(), self.host.now());
            while wanted() && self.host.now() - start < BRIEF && self.host.wait(&mut wait) {}
            lock.wanted.set(0);
        }
    }

    /// Takes `lock`, and returns what it was if that was from a dead holder.
    fn spin_then_ask(&self, lock: &Lock, patience: Patience) -> Result<Option<LockWord>> {
        let first = lock.word();
        let hopeless = first.stall().is_some() && first.stalled_for(self.host.now()) >= BRIEF;
        let (mut spins, mut wait, mut start) =
            (if hopeless { 0 } else { SPINS }, H::Wait::default(), None);
        loop {
            let seen = lock.word();
            match seen.holder() {
                None if lock.take_from(seen, self.me) => return Ok(None),
                None => {}
                Some(_) if spins > 0 => {
                    spins -= 1;
                    relax();
                }
                Some(holder) if !self.is_alive(holder) => {
                    let true = lock.take_from(seen, self.me) else { continue };
                    return Ok(Some(seen));
                }
                Some(holder) => {
                    let now = self.host.now();
                    lock.mark_stalled(seen, now);
                    let waited = seen.stalled_for(now).max(now - *start.get_or_insert(now));
                    if waited >= patience.nanoseconds() || !self.host.wait(&mut wait) {
                        return Err(Fault::Locked(holder));
                    }
                    spins = SPINS / 16;
                }
            }
        }
    }

    #[inline(always)]
    pub(super) fn lock_list(&self, id: ListId, patience: Patience) -> Result<ListGuard<'_>> {
        let list = self.segment.list(id);
        let guard = self.lock(&list.lock, patience, move || self.repair_list(id))?;
        Ok(ListGuard::new(&self.segment, id, list, guard))
    }

    /// Locks a list, or returns `None` if its holder outlasts `patience`.
    #[inline]
    pub(super) fn lock_list_unless_stalled(
        &self,
        id: ListId,
        patience: Patience,
    ) -> Result<Option<ListGuard<'_>>> {
        match self.lock_list(id, patience) {
            Err(Fault::Locked(_)) => Ok(None),
            list => list.map(Some),
        }
    }

    /// As [`Engine::lock_list_unless_stalled`], for one timer of many.
    pub(super) fn lock_list_unless_blocked(
        &self,
        id: ListId,
        blocked: &mut Blocked,
    ) -> Result<Option<ListGuard<'_>>> {
        if blocked.contains(id) {
            return Ok(None);
        }
        let list = self.lock_list_unless_stalled(id, Patience::Brief)?;
        blocked.0.extend(list.is_none().then_some(id));
        Ok(list)
    }

    /// Locks a list if nobody holds it, and no poller waits for it.
    #[inline(always)]
    pub(super) fn try_lock_list(&self, id: ListId) -> Option<ListGuard<'_>> {
        let list = self.segment.list(id);
        let guard = (list.lock.wanted.get() == 0).then(|| self.try_lock(&list.lock))??;
        Some(ListGuard::new(&self.segment, id, list, guard))
    }

    pub(super) fn lock_spare(&self, number: usize, patience: Patience) -> Result<SpareGuard<'a>> {
        let spare = &self.segment.tables.spares[number];
        let _guard = self.lock(&spare.lock, patience, move || self.repair_spare(number))?;
        Ok(SpareGuard { number, intent: &spare.intent, _guard })
    }

    /// Locks whichever spare is free, to stand in for a list or for none. Only if none is does it wait, with `patience`.
    pub(super) fn lock_any_spare(
        &self,
        list: Option<ListId>,
        patience: Patience,
    ) -> Result<SpareGuard<'a>> {
        let own = (self.me.entry() + self.host.thread() as usize) % SPARES;
        let numbers = (0..SPARES).map(|offset| (own + offset) % SPARES);
        let free = [Patience::None, Patience::Poller].into_iter().find_map(|patience| {
            numbers.clone().find_map(|number| self.lock_spare(number, patience).ok())
        });
        let spare = free.map_or_else(|| self.lock_spare(own, patience), Ok)?;
        self.segment.tables.spares[spare.number].list.store(list.map_or(0, ListId::tag));
        Ok(spare)
    }
}
