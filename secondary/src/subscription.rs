//! Receiving the expiries of served slots.

use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{io, thread};

use shmtimer_layout::format::{SubscriberId, Waiters};
use shmtimer_layout::{Fault, Precision};
use shmtimer_linux::{Engine, Readiness, clock, futex};

use crate::error::io_error;
use crate::time::nanos;
use crate::{CallbackId, Client, Delivery, Error, Result, SlotId};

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
    id: SubscriberId,
    /// How many threads are blocked on it.
    blocked: AtomicUsize,
    /// The slot of the adapter whose events these are. The next in that slot has the same queue.
    pub(crate) adapter: Option<SlotId>,
    pub(crate) readiness: Readiness,
}

impl Client {
    /// Subscribes to `callback`, which then has no other subscription among all processes.
    pub fn subscribe(&self, callback: CallbackId) -> Result<Subscription> {
        self.subscribe_by(callback, |engine| engine.queues().subscribe(callback.0))
    }

    /// Becomes one of any number of subscribers of `callback`, in any processes. It is refused while
    /// `callback` has an [exclusive](Client::subscribe) subscription, and the other way round.
    ///
    /// Each expiry goes to exactly one of them, and wakes only one that is waiting. When one dies or
    /// leaves, the others get what it had not finished.
    pub fn subscribe_shared(&self, callback: CallbackId) -> Result<Subscription> {
        self.subscribe_by(callback, |engine| engine.queues().subscribe_shared(callback.0))
    }

    fn subscribe_by(
        &self,
        callback: CallbackId,
        subscribe: impl Fn(&Engine) -> Result<SubscriberId, Fault>,
    ) -> Result<Subscription> {
        let engine = self.engine()?;
        let id = self.0.allocate(|| self.0.occupy(&subscribe))?;
        // A `Delivery` can be forgotten.
        self.require_sweep();
        let (readiness, blocked) = (Readiness::new(engine, id), AtomicUsize::new(0));
        Ok(Subscription { client: self.clone(), callback, id, blocked, adapter: None, readiness })
    }
}

impl Subscription {
    /// The callback ID.
    pub fn callback(&self) -> CallbackId {
        self.callback
    }

    /// Whether it is one of [several](Client::subscribe_shared).
    #[inline]
    pub fn is_shared(&self) -> bool {
        self.id.share().is_some()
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
    /// up to `limit`, and returns how many. An error means that it has appended none.
    pub fn recv_batch<'a>(
        &'a self,
        batch: &mut Vec<Delivery<'a>>,
        limit: usize,
        timeout: Duration,
    ) -> Result<usize> {
        let before = batch.len();
        // What was taken before a failure must still be handled. The next call meets the cause.
        self.fill(batch, limit, timeout).or_else(|error| match batch.len() - before {
            0 => Err(error),
            taken => Ok(taken),
        })
    }

    #[inline(always)]
    fn fill<'a>(
        &'a self,
        batch: &mut Vec<Delivery<'a>>,
        limit: usize,
        timeout: Duration,
    ) -> Result<usize> {
        let (mut count, mut end) = (0, None);
        while count < limit {
            let most = (limit - count).min(LONGEST_TAKE);
            if self.client.engine()?.queues().has_posts(self.callback.0) {
                batch.reserve(most);
            }
            let taken = self.take(
                most,
                #[inline(always)]
                |delivery| batch.push(delivery),
            )?;
            count += taken;
            if taken == 0
                && !self.wait(if count == 0 { timeout } else { Duration::ZERO }, &mut end)?
            {
                break;
            }
        }
        // Finding the queue empty has asked for a wake-up again.
        if self.is_shared() && count != 0 {
            self.become_busy(self.client.engine()?);
        }
        Ok(count)
    }

    /// Hands `keep` up to `limit` of the expiries that are waiting, and returns how many.
    #[inline(always)]
    fn take<'a>(&'a self, limit: usize, mut keep: impl FnMut(Delivery<'a>)) -> Result<usize> {
        let (client, engine) = (&self.client, self.client.engine()?);
        let (adapter, panicking, mut count) =
            (self.adapter.map(|slot| slot.0), thread::panicking(), 0);
        let outcome = engine.take_batch(
            adapter,
            self.callback.0,
            limit,
            read_clock,
            #[inline(always)]
            |expiry, receipt| {
                keep(Delivery::new(client, expiry, receipt, panicking));
                count += 1;
            },
        );
        if let Err(fault) = outcome
            && let Some(delivery) = self.take_despite(fault)?
        {
            keep(delivery);
            count += 1;
        }
        if self.is_shared() && count != 0 {
            self.become_busy(engine);
        }
        Ok(count)
    }

    /// Goes round another shared subscriber that is paused. Any other fault is passed on.
    #[cold]
    #[inline(never)]
    fn take_despite(&self, fault: Fault) -> Result<Option<Delivery<'_>>> {
        let taken = match fault {
            Fault::Locked(_) if self.is_shared() => {
                self.client.0.engine().take_unlocked(self.callback.0, clock::now)
            }
            _ => Err(fault),
        };
        let taken = self.client.explain(taken).inspect_err(|error| self.retrigger(error))?;
        Ok(taken.map(|(expiry, receipt)| {
            Delivery::new(&self.client, expiry, receipt, thread::panicking())
        }))
    }

    /// Leaves the next expiries to the shared subscribers that are idle.
    #[inline(never)]
    fn become_busy(&self, engine: &Engine) {
        if engine.queues().stop_waiting(self.id, Waiters::DESCRIPTOR) {
            // It asks again when its loop has come back and found the queue empty.
            self.readiness.set();
        }
        engine.queues().pass_on(self.callback.0);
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
            if engine.queues().may_have_posts(callback) {
                return Ok(true);
            }
            std::hint::spin_loop();
        }
        self.block(engine, end.min(now + LONGEST_BLOCK)).map(|()| true)
    }

    /// Sleeps until a post, or `until` at the latest.
    fn block(&self, engine: &Engine, until: u64) -> Result<()> {
        self.blocked.fetch_add(1, SeqCst);
        let request = engine.queues().await_post(self.callback.0, self.id, Waiters::THREAD);
        let outcome = request.map_or(Ok(()), |(word, value)| {
            self.check_adapter().map(|()| futex::wait(word, value, until, !0))
        });
        // A request that stayed behind would draw a wake-up away from a subscriber that is waiting.
        if self.blocked.fetch_sub(1, SeqCst) == 1
            && engine.queues().stop_waiting(self.id, Waiters::THREAD)
            && self.blocked.load(SeqCst) != 0
        {
            // It was a newcomer's request too.
            engine.queues().wake_subscriber(self.id, Waiters::THREAD);
        }
        outcome
    }

    /// Makes the descriptor, if there is one, unreadable until the next post. Returns true, and
    /// leaves it readable, if there has been one already.
    fn renew_descriptor(&self) -> Result<bool> {
        let engine = self.client.engine()?;
        let posted = match self.readiness.clear(engine) {
            Ok(exists) => Ok(exists
                && engine
                    .queues()
                    .await_post(self.callback.0, self.id, Waiters::DESCRIPTOR)
                    .is_none()),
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
    /// fails instead, the descriptor stays readable. This suits level-triggered and edge-triggered
    /// use alike.
    ///
    /// It depends on no file, so it keeps working after `setuid`, `chroot` or the deletion of the
    /// segment's directory. If the program closes it, this call makes a new one.
    ///
    /// It needs a thread to pass wake-ups on only if the primary is in another network namespace, or
    /// if the first call could put no inotify watch on the segment. A watch needs `/proc`, the right
    /// to read the segment, and one of the user's `fs.inotify.max_user_instances`, so call this before
    /// `setuid` or `chroot`. Up to 50 of a client's subscriptions share a watch, and ending the last
    /// takes the kernel some milliseconds.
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
            engine.queues().unsubscribe(self.callback.0, self.id);
        }
    }
}

#[inline]
fn read_clock(precision: Precision) -> u64 {
    match precision {
        Precision::Exact => clock::now(),
        Precision::Rough => clock::not_before_now(),
    }
}
