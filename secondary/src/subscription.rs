//! Receiving the expiries of served slots.

use std::ops::Deref;
use std::os::fd::BorrowedFd;
use std::time::Duration;
use std::{fmt, io, thread};

use shmtimer_layout::format::Waiters;
use shmtimer_layout::{Claim, Precision};
use shmtimer_linux::{Readiness, clock, futex};

use crate::error::io_error;
use crate::manage::Delivering;
use crate::time::nanos;
use crate::{CallbackId, Client, Error, Expiry, Result, SlotId};

/// A blocked thread looks at its queue this often, in nanoseconds, in case a process died owing
/// it a wake-up and nobody has reclaimed that process.
const LONGEST_BLOCK: u64 = 1_000_000_000;

/// An empty queue is watched for this many nanoseconds before a thread blocks. That is about what
/// a sleep and a wake-up cost, and longer than a busy service core takes between two runs.
const SPIN: u64 = 5_000;
/// The most expiries taken under one hold of the queue's lock.
const LONGEST_TAKE: usize = 256;

/// The right to take the expiries of one callback ID from its queue.
///
/// Expiries wait in the queue, however many, whether or not anybody subscribes, and the ticks of a
/// periodic timer merge into one. Receiving goes on across a restart of the primary.
#[derive(Debug)]
pub struct Subscription {
    client: Client,
    callback: CallbackId,
    /// The slot of the adapter whose events these are. The next in that slot has the same queue.
    pub(crate) adapter: Option<SlotId>,
    pub(crate) readiness: Readiness,
}

/// An [`Expiry`] that has been received but not finished with.
///
/// Drop it when the work is done: if the process dies first, the expiry is delivered again, unless
/// the timer was its own. It is also delivered again if a panic drops it. Until then the timer
/// counts as running, and only this thread may reset or stop it.
pub struct Delivery<'a> {
    expiry: Expiry,
    claim: Claim<'a>,
    client: &'a Client,
    /// Whether it was received by a destructor during a panic, which is then no failure of its own.
    panicking: bool,
    _delivering: Delivering,
}

impl Client {
    /// Subscribes to `callback`, which has one subscription at a time among all processes.
    pub fn subscribe(&self, callback: CallbackId) -> Result<Subscription> {
        let engine = self.engine()?;
        self.explain(self.0.occupy(|engine| engine.subscribe(callback.0)))?;
        // A `Delivery` can be forgotten.
        self.require_sweep();
        let readiness = Readiness::new(engine, callback.0);
        Ok(Subscription { client: self.clone(), callback, adapter: None, readiness })
    }
}

impl Subscription {
    /// The callback ID.
    pub fn callback(&self) -> CallbackId {
        self.callback
    }

    /// The client that subscribed.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The oldest expiry, if one is waiting.
    #[inline]
    pub fn try_recv(&self) -> Result<Option<Delivery<'_>>> {
        self.recv_timeout(Duration::ZERO)
    }

    /// Waits for an expiry.
    #[inline]
    pub fn recv(&self) -> Result<Delivery<'_>> {
        loop {
            if let Some(delivery) = self.recv_timeout(Duration::MAX)? {
                return Ok(delivery);
            }
        }
    }

    /// Waits for an expiry for at most `timeout`.
    #[inline]
    pub fn recv_timeout(&self, timeout: Duration) -> Result<Option<Delivery<'_>>> {
        let (mut received, mut end) = (None, None);
        while self.take(1, |delivery| received = Some(delivery))? == 0
            && self.wait(timeout, &mut end)?
        {}
        Ok(received)
    }

    /// Waits for an expiry for at most `timeout`, appends to `batch` as many as are then waiting,
    /// up to `limit`, and returns how many.
    pub fn recv_batch<'a>(
        &'a self,
        batch: &mut Vec<Delivery<'a>>,
        limit: usize,
        timeout: Duration,
    ) -> Result<usize> {
        let (mut count, mut end) = (0, None);
        while count < limit {
            let taken =
                self.take((limit - count).min(LONGEST_TAKE), |delivery| batch.push(delivery))?;
            count += taken;
            if taken == 0
                && !self.wait(if count == 0 { timeout } else { Duration::ZERO }, &mut end)?
            {
                break;
            }
        }
        Ok(count)
    }

    /// Hands `keep` up to `limit` of the expiries that are waiting, and returns how many.
    #[inline(always)]
    fn take<'a>(&'a self, limit: usize, mut keep: impl FnMut(Delivery<'a>)) -> Result<usize> {
        let (client, engine) = (&self.client, self.client.engine()?);
        let (adapter, panicking, mut count) =
            (self.adapter.map(|slot| slot.0), thread::panicking(), 0);
        client
            .explain(engine.take_batch(
                adapter,
                self.callback.0,
                limit,
                read_clock,
                #[inline(always)]
                |expiry, claim| {
                    let (expiry, _delivering) = (Expiry(expiry), Delivering::begin());
                    keep(Delivery { expiry, claim, client, panicking, _delivering });
                    count += 1;
                },
            ))
            .inspect_err(|error| self.retrigger(error))?;
        Ok(count)
    }

    /// Waits until the queue is worth another look, or else returns false after `timeout`. The first
    /// call notes in `end` when that is.
    #[inline(never)]
    fn wait(&self, timeout: Duration, end: &mut Option<u64>) -> Result<bool> {
        let (engine, callback) = (self.client.engine()?, self.callback.0);
        if self.renew_descriptor()? {
            return Ok(true);
        }
        self.check_adapter()?;
        if timeout.is_zero() {
            return Ok(false);
        }
        let now = clock::now();
        let end = *end.get_or_insert(now.saturating_add(nanos(timeout)));
        if now >= end {
            return Ok(false);
        }
        while clock::not_before_now() < end.min(now + SPIN) {
            if engine.has_posts(callback) {
                return Ok(true);
            }
            std::hint::spin_loop();
        }
        if let Some((word, value)) = engine.await_post(callback, Waiters::THREAD) {
            self.check_adapter()?;
            futex::wait(word, value, end.min(now + LONGEST_BLOCK), !0);
        }
        Ok(true)
    }

    /// Makes the descriptor, if there is one, unreadable until the next post. Returns true, and
    /// leaves it readable, if there has been one already.
    fn renew_descriptor(&self) -> Result<bool> {
        let engine = self.client.engine()?;
        let posted = match self.readiness.clear(engine) {
            Ok(exists) => {
                Ok(exists && engine.await_post(self.callback.0, Waiters::DESCRIPTOR).is_none())
            }
            Err(cause) => Err(self.no_descriptor(cause)),
        };
        if !matches!(posted, Ok(false)) {
            self.readiness.set();
        }
        posted
    }

    /// A descriptor for `epoll` or `poll`, which is readable while expiries may be waiting.
    ///
    /// Do not read from it: call [`Subscription::try_recv`] until that gives `None`. If that
    /// fails instead, the descriptor stays readable.
    pub fn fd(&self) -> Result<BorrowedFd<'_>> {
        let engine = self.client.engine()?;
        if self.readiness.open(engine).map_err(|cause| self.no_descriptor(cause))?
            && (self.renew_descriptor().is_err() || self.check_adapter().is_err())
        {
            // The next `try_recv` meets the cause.
            self.readiness.set();
        }
        self.readiness.fd().map_err(|cause| self.no_descriptor(cause))
    }

    /// After a failure, has even an edge-triggered loop come back for what may be waiting.
    #[cold]
    fn retrigger(&self, error: &Error) {
        if !matches!(error, Error::StaleSlot) {
            self.readiness.set();
        }
    }

    pub(crate) fn no_descriptor(&self, cause: io::Error) -> Error {
        io_error("make a descriptor for a subscription in", self.client.location().dir())(cause)
    }

    /// Comes last before a wait, so that no wake-up from the adapter's end is used up unnoticed.
    fn check_adapter(&self) -> Result<()> {
        let check = |slot: SlotId| self.client.explain(self.client.0.engine().check_slot(slot.0));
        self.adapter.map_or(Ok(()), check)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Ok(engine) = self.client.engine() {
            self.readiness.close(engine);
            engine.unsubscribe(self.callback.0);
        }
    }
}

impl Deref for Delivery<'_> {
    type Target = Expiry;

    #[inline]
    fn deref(&self) -> &Expiry {
        &self.expiry
    }
}

impl Drop for Delivery<'_> {
    #[inline]
    fn drop(&mut self) {
        // A forked child must not finish what its parent is still doing.
        let Ok(engine) = self.client.engine() else { return };
        if thread::panicking() && !self.panicking {
            engine.give_back(&self.claim)
        } else {
            engine.finish(&self.claim)
        }
    }
}

impl fmt::Debug for Delivery<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.expiry.fmt(f)
    }
}

#[inline(always)]
fn read_clock(precision: Precision) -> u64 {
    match precision {
        Precision::Exact => clock::now(),
        Precision::Rough => clock::not_before_now(),
    }
}
