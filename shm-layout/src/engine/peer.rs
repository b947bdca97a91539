//! This process among the others, and taking locks from the living and from the dead.
//!
//! A waiter spins, then asks the kernel whether the holder lives. If it does not, the waiter takes
//! the lock and repairs what it guards. Should the waiter die in turn, the lock names a dead
//! process again, and the next one starts over. A live holder is never robbed. It is marked as
//! stalled instead, so that later waiters know how long it has been, and need not wait themselves.

use crate::format::{
    CALLBACKS, CallbackId, Holder, Lock, LockWord, PROCESSES, Segment, SlotId, Status,
};
use crate::sync::{U32, relax};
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
    #[inline]
    fn drop(&mut self) {
        self.0.release();
    }
}

pub struct Peer<'a, H> {
    pub(super) segment: Segment<'a>,
    pub(super) host: H,
    pub(super) me: Holder,
}

impl<'a, H: Host> Peer<'a, H> {
    #[inline]
    pub fn segment(&self) -> &Segment<'a> {
        &self.segment
    }

    #[inline]
    pub fn host(&self) -> &H {
        &self.host
    }

    #[inline]
    pub fn me(&self) -> Holder {
        self.me
    }

    /// Who has this index in the process table, or last had it.
    pub(super) fn holder_at(&self, process: usize) -> Holder {
        self.segment.tables.processes[process].holder().0
    }

    /// Whether `holder` is attached and not dead. It may ask the kernel.
    pub fn is_alive(&self, holder: Holder) -> bool {
        let tenancy = &self.segment.tables.processes[holder.index()].tenancy;
        holder == self.me || tenancy.is_open_as(holder.0) && self.host.token_is_held(holder.index())
    }

    /// Whether any other process is attached.
    pub fn has_company(&self) -> bool {
        let mut others = (0..PROCESSES).filter(|&process| process != self.me.index());
        others.any(|process| self.is_alive(self.holder_at(process)))
    }

    /// Whether `holder` is attached, or is dead but not yet swept.
    pub(super) fn is_tenant(&self, holder: Holder) -> bool {
        let (tenant, status) = self.segment.tables.processes[holder.index()].holder();
        tenant == holder && status != Status::Vacant
    }

    pub fn claim_lcore(&self, lcore: usize) -> Result<()> {
        self.occupy(&self.segment.tables.lcores[lcore])
    }

    /// Takes an lcore or a subscription. A dead holder's is free once that process has been
    /// swept, so that its successor meets none of its timers.
    pub(super) fn occupy(&self, seat: &U32) -> Result<()> {
        loop {
            let holder = Holder(seat.load());
            if holder != Holder::NOBODY && self.is_tenant(holder) {
                return Err(Fault::Taken(holder));
            }
            if seat.cas(holder.0, self.me.0) {
                return Ok(());
            }
        }
    }

    /// Every registered callback ID.
    pub(super) fn callbacks(&self) -> impl Iterator<Item = CallbackId> + use<H> {
        let registered = self.segment.tables.header.callbacks.load().min(CALLBACKS as u32);
        (0..registered as u16).map(CallbackId)
    }

    #[inline]
    pub fn check_callback(&self, callback: CallbackId) -> Result<()> {
        let known = u32::from(callback.0) < self.segment.tables.header.callbacks.load();
        if known { Ok(()) } else { Err(Fault::UnknownCallback) }
    }

    /// Whether `slot` is allocated, and nobody is trying to free it.
    #[inline]
    pub(super) fn is_open(&self, slot: SlotId) -> bool {
        self.segment.slot(slot).tenancy.is_open_as(slot.0)
    }

    /// Whether `slot` is allocated, even if somebody is trying to free it.
    #[inline]
    pub fn check_slot(&self, slot: SlotId) -> Result<()> {
        let live = self.is_open(slot) || self.segment.slot(slot).id() == Some(slot);
        if live { Ok(()) } else { Err(Fault::StaleSlot) }
    }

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
    #[inline]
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
                // A poller that gives up leaves `wanted` set. It may have preempted the holder, who
                // must then not take the lock again before the poller's next try.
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
}
