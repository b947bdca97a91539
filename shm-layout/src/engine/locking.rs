//! Taking locks, from the living and from the dead.
//!
//! A waiter spins, then asks the kernel whether the holder lives. If it does not, the waiter takes
//! the lock and repairs what it guards. Should the waiter die in turn, the lock names a dead
//! process again, and the next one starts over. A live holder is never robbed.

use super::{Engine, Timer};
use crate::format::{CallbackId, Holder, List, ListId, Lock, Phase, Queue, State};
use crate::skiplist::Skiplist;
use crate::sync::relax;
use crate::{Fault, Host, Result};

/// About 25 µs: longer than a running holder keeps a lock.
const SPINS: u32 = if cfg!(loom) { 1 } else { 1024 };

/// What to do about a lock that is held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    /// Give up at once: the caller holds another lock.
    None,
    /// Go ahead of other waiters, but pass by a holder that is not running.
    Poller,
    /// Wait as long as the host allows.
    Full,
}

/// Proof of holding a lock.
pub(super) struct Held<'a>(&'a Lock);

impl Drop for Held<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.release();
    }
}

pub(super) struct ListGuard<'a> {
    pub id: ListId,
    pub list: &'a List,
    pub skiplist: Skiplist<'a>,
    _held: Held<'a>,
}

pub(super) struct QueueGuard<'a> {
    pub callback: CallbackId,
    pub queue: &'a Queue,
    _held: Held<'a>,
}

/// The locks without which a timer's state may not be changed.
pub(super) struct Custody<'a> {
    pub list: Option<ListGuard<'a>>,
    pub queue: Option<QueueGuard<'a>>,
    pub state: State,
}

impl<H: Host> Engine<'_, H> {
    /// Takes `lock`, and runs `repair` first if its holder died.
    #[inline(always)]
    pub(super) fn lock<'l>(
        &self,
        lock: &'l Lock,
        patience: Patience,
        repair: impl FnOnce() -> Result<()>,
    ) -> Result<Held<'l>> {
        let stand_back = patience == Patience::Full && lock.wanted.get() != 0;
        if stand_back || !lock.take(Holder::NOBODY, self.me) {
            self.contend(lock, patience, repair)?;
        }
        Ok(Held(lock))
    }

    /// Takes `lock` if nobody holds it.
    #[inline(always)]
    pub(super) fn try_lock<'l>(&self, lock: &'l Lock) -> Option<Held<'l>> {
        lock.take(Holder::NOBODY, self.me).then(|| Held(lock))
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
        if inherited? {
            self.segment.tables.header.recoveries.fetch_add(1);
            repair().inspect_err(|_| lock.release())?;
        }
        Ok(())
    }

    /// Takes `lock`, and returns whether it was from a dead holder.
    fn spin_then_ask(&self, lock: &Lock, mut keep_waiting: impl FnMut() -> bool) -> Result<bool> {
        let mut spins = SPINS;
        loop {
            match lock.holder() {
                None if lock.take(Holder::NOBODY, self.me) => return Ok(false),
                None => {}
                Some(_) if spins > 0 => {
                    spins -= 1;
                    relax();
                }
                Some(holder) if !self.is_alive(holder) => {
                    let true = lock.take(holder, self.me) else { continue };
                    return Ok(true);
                }
                Some(_) if keep_waiting() => spins = SPINS / 16,
                Some(holder) => return Err(Fault::Locked(holder)),
            }
        }
    }

    #[inline(always)]
    pub(super) fn lock_list(&self, id: ListId, patience: Patience) -> Result<ListGuard<'_>> {
        let list = self.segment.list(id);
        let _held = self.lock(&list.lock, patience, move || self.repair_list(id))?;
        Ok(ListGuard { id, list, skiplist: Skiplist::new(&self.segment, id), _held })
    }

    /// Locks a list if nobody holds it, and no poller waits for it.
    #[inline(always)]
    pub(super) fn try_lock_list(&self, id: ListId) -> Option<ListGuard<'_>> {
        let (list, skiplist) = (self.segment.list(id), Skiplist::new(&self.segment, id));
        let _held = (list.lock.wanted.get() == 0).then(|| self.try_lock(&list.lock))??;
        Some(ListGuard { id, list, skiplist, _held })
    }

    #[inline]
    pub(super) fn lock_queue(&self, id: CallbackId, patience: Patience) -> Result<QueueGuard<'_>> {
        let queue = &self.segment.callback(id).queue;
        let _held = self.lock(&queue.lock, patience, move || self.rebuild_queue(id))?;
        Ok(QueueGuard { callback: id, queue, _held })
    }

    /// Takes the locks that guard `timer`, and checks that it has not moved meanwhile.
    pub(super) fn seize(&self, timer: Timer, patience: Patience) -> Result<Custody<'_>> {
        loop {
            if let (_, Some(custody)) = self.seize_beside(None, timer, patience)? {
                return Ok(custody);
            }
        }
    }

    /// One attempt at [`Engine::seize`] by a caller that may hold a list already. When there is
    /// no custody, that list may have been let go, and the caller starts again.
    #[inline]
    pub(super) fn seize_beside<'e>(
        &'e self,
        held: Option<ListGuard<'e>>,
        timer: Timer,
        patience: Patience,
    ) -> Result<(Option<ListGuard<'e>>, Option<Custody<'e>>)> {
        let state = timer.state()?;
        let mut custody = Custody { list: None, queue: None, state };
        let unless_holding = |holding: bool| if holding { Patience::None } else { patience };

        if state.is_indexed() && held.as_ref().is_none_or(|held| held.id != state.list()) {
            match self.lock_list(state.list(), unless_holding(held.is_some())) {
                Ok(list) => custody.list = Some(list),
                Err(Fault::Locked(_)) if held.is_some() => {
                    drop(held);
                    return self.lock_list(state.list(), patience).map(|_| (None, None));
                }
                Err(fault) => return Err(fault),
            }
        }
        if state.is(Phase::Queued) {
            let holding = held.is_some() || custody.list.is_some();
            match self.lock_queue(state.callback(), unless_holding(holding)) {
                Ok(queue) => custody.queue = Some(queue),
                Err(Fault::Locked(_)) if holding => {
                    drop((held, custody));
                    return self.lock_queue(state.callback(), patience).map(|_| (None, None));
                }
                Err(fault) => return Err(fault),
            }
        }
        Ok((held, (timer.record.state() == state).then_some(custody)))
    }
}
