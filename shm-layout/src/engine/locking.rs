//! Taking locks, from the living and from the dead.
//!
//! A waiter spins, then asks the kernel whether the holder lives. If it does not, the waiter takes
//! the lock and repairs what it guards. Should the waiter die in turn, the lock names a dead
//! process again, and the next one starts over. A live holder is never robbed.

use super::{Engine, Timer};
use crate::format::{Holder, List, ListId, Lock, State};
use crate::skiplist::Skiplist;
use crate::sync::relax;
use crate::{Damage, Fault, Host, Result};

/// About 25 µs: longer than a running holder keeps a lock.
const SPINS: u32 = if cfg!(loom) { 1 } else { 1024 };

/// What to do about a lock that is held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    /// Give up at once: the caller holds another lock.
    None,
    /// Go ahead of other waiters, but pass by a holder that is not running.
    Poller,
    /// Wait for a holder that was only preempted.
    Brief,
    /// Wait as long as the host allows.
    Full,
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

impl ListGuard<'_> {
    /// Whether a poller is waiting for this lock.
    #[inline(always)]
    pub fn is_wanted(&self) -> bool {
        self.list.lock.wanted.get() != 0
    }
}

/// A timer's state, and the lock of its list if it takes that to change it.
pub(super) type LockedTimer<'a> = (Option<ListGuard<'a>>, State);

impl<H: Host> Engine<'_, H> {
    /// Takes `lock`, and runs `repair` first if its holder died.
    #[inline(always)]
    pub(super) fn lock<'l>(
        &self,
        lock: &'l Lock,
        patience: Patience,
        repair: impl FnOnce() -> Result<()>,
    ) -> Result<Guard<'l>> {
        let stand_back = patience == Patience::Full && lock.wanted.get() != 0;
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
            Patience::Poller => {
                lock.wanted.set(1);
                let outcome = self.spin_then_ask(lock, || false);
                lock.wanted.set(0);
                outcome
            }
            Patience::Brief => {
                let mut wait = H::Wait::default();
                self.spin_then_ask(lock, || self.host.wait_briefly(&mut wait))
            }
            Patience::Full => {
                // The poller may be paused or dead, so its wish holds only so long.
                (0..SPINS).take_while(|_| lock.wanted.get() != 0).for_each(|_| relax());
                if lock.wanted.get() != 0 {
                    lock.wanted.set(0);
                }
                let mut wait = H::Wait::default();
                self.spin_then_ask(lock, || self.host.wait(&mut wait))
            }
        };
        if let Some(dead) = inherited? {
            let repaired = self.segment.catch_up().and_then(|()| {
                self.segment.tables.header.recoveries.fetch_add(1);
                repair()
            });
            repaired.inspect_err(|fault| match fault {
                // The repair is left to a process that can see the whole segment.
                Fault::Unmapped(_) | Fault::Damaged(Damage::Capacity) => {
                    _ = lock.take(self.me, dead)
                }
                _ => lock.release(),
            })?;
        }
        Ok(())
    }

    /// Takes `lock`, and returns the dead holder that it was from, if any.
    fn spin_then_ask(
        &self,
        lock: &Lock,
        mut keep_waiting: impl FnMut() -> bool,
    ) -> Result<Option<Holder>> {
        let mut spins = SPINS;
        loop {
            match lock.holder() {
                None if lock.take(Holder::NOBODY, self.me) => return Ok(None),
                None => {}
                Some(_) if spins > 0 => {
                    spins -= 1;
                    relax();
                }
                Some(holder) if !self.is_alive(holder) => {
                    let true = lock.take(holder, self.me) else { continue };
                    return Ok(Some(holder));
                }
                Some(_) if keep_waiting() => spins = SPINS / 16,
                Some(holder) => return Err(Fault::Locked(holder)),
            }
        }
    }

    #[inline(always)]
    pub(super) fn lock_list(&self, id: ListId, patience: Patience) -> Result<ListGuard<'_>> {
        let list = self.segment.list(id);
        let _guard = self.lock(&list.lock, patience, move || self.repair_list(id))?;
        Ok(ListGuard { id, list, skiplist: Skiplist::new(&self.segment, id), _guard })
    }

    /// Locks a list if nobody holds it, and no poller waits for it.
    #[inline(always)]
    pub(super) fn try_lock_list(&self, id: ListId) -> Option<ListGuard<'_>> {
        let (list, skiplist) = (self.segment.list(id), Skiplist::new(&self.segment, id));
        let _guard = (list.lock.wanted.get() == 0).then(|| self.try_lock(&list.lock))??;
        Some(ListGuard { id, list, skiplist, _guard })
    }

    /// Takes the lock that guards `timer`, if any, and checks that it has not moved meanwhile.
    pub(super) fn lock_timer(&self, timer: Timer, patience: Patience) -> Result<LockedTimer<'_>> {
        loop {
            let state = timer.state()?;
            let list =
                state.needs_list().then(|| self.lock_list(state.list(), patience)).transpose()?;
            if timer.record.state() == state {
                return Ok((list, state));
            }
        }
    }
}
