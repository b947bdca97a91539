//! Receiving the expiries of served slots.

use std::fmt;
use std::fs::{self, Permissions};
use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::{Mutex, OnceLock};
use std::thread;
use std::time::Duration;

use shmtimer_layout::format::Waiters;
use shmtimer_linux::{LinuxHost, clock, futex};

use crate::error::io_error;
use crate::manage::Delivering;
use crate::time::nanos;
use crate::{CallbackId, Client, Expiry, Result, SlotId};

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
    socket: OnceLock<UnixDatagram>,
    binding: Mutex<()>,
}

/// An [`Expiry`] that has been received but not finished with.
///
/// Drop it when the work is done: if the process dies first, the expiry is delivered again, unless
/// the timer was its own. It is also delivered again if a panic drops it. Until then the timer
/// counts as running, and only this thread may reset or stop it.
pub struct Delivery<'a> {
    expiry: Expiry,
    /// `None` once dropped.
    inner: Option<shmtimer_layout::Delivery<'a, 'a, LinuxHost>>,
    client: &'a Client,
    /// Whether it was received by a destructor during a panic, which is then no failure of its own.
    panicking: bool,
    _delivering: Delivering,
}

impl Client {
    /// Subscribes to `callback`, which has one subscription at a time among all processes.
    pub fn subscribe(&self, callback: CallbackId) -> Result<Subscription> {
        self.engine()?;
        self.explain(self.0.occupy(|engine| engine.subscribe(callback.0)))?;
        // A `Delivery` can be forgotten.
        self.expect_loose_ends();
        let client = self.clone();
        Ok(Subscription {
            client,
            callback,
            adapter: None,
            socket: OnceLock::new(),
            binding: Mutex::new(()),
        })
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
        client.explain(engine.take_batch(
            adapter,
            self.callback.0,
            limit,
            clock::now,
            |inner| {
                let (expiry, _delivering) = (Expiry(*inner.expiry()), Delivering::begin());
                keep(Delivery { expiry, inner: Some(inner), client, panicking, _delivering });
                count += 1;
            },
        ))?;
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
        let Some(socket) = self.socket.get() else { return Ok(false) };
        while socket.recv(&mut [0]).is_ok() {}
        let posted =
            self.client.engine()?.await_post(self.callback.0, Waiters::DESCRIPTOR).is_none();
        if posted {
            self.knock();
        }
        Ok(posted)
    }

    /// A descriptor for `epoll` or `poll`, which is readable while expiries may be waiting.
    ///
    /// Do not read from it: call [`Subscription::try_recv`] until that gives `None`.
    pub fn fd(&self) -> Result<BorrowedFd<'_>> {
        let engine = self.client.engine()?;
        let _binding = self.binding.lock();
        if let Some(socket) = self.socket.get() {
            return Ok(socket.as_fd());
        }
        let path = self.socket_path();
        let _ = fs::remove_file(&path);
        let socket = UnixDatagram::bind(&path).and_then(|socket| {
            // Until now, the directory's mode has guarded it.
            let mode = self.client.mapping().file().metadata()?.mode() & 0o660;
            fs::set_permissions(&path, Permissions::from_mode(mode))?;
            socket.set_nonblocking(true).map(|()| socket)
        });
        let socket = socket.map_err(io_error("bind", &path))?;
        let socket = self.socket.get_or_init(|| socket);
        let empty = engine.await_post(self.callback.0, Waiters::DESCRIPTOR);
        if empty.is_none() || self.check_adapter().is_err() {
            self.knock();
        }
        Ok(socket.as_fd())
    }

    /// Comes last before a wait, so that no wake-up from the adapter's end is used up unnoticed.
    fn check_adapter(&self) -> Result<()> {
        let check = |slot: SlotId| self.client.explain(self.client.0.engine().check_slot(slot.0));
        self.adapter.map_or(Ok(()), check)
    }

    fn socket_path(&self) -> PathBuf {
        let engine = self.client.0.engine();
        engine.host().wake_socket(self.callback.0, engine.me())
    }

    /// Makes the descriptor readable.
    fn knock(&self) {
        self.client.0.engine().wake_subscriber(self.callback.0, Waiters::DESCRIPTOR);
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Ok(engine) = self.client.engine() {
            if self.socket.get().is_some() {
                let _ = fs::remove_file(self.socket_path());
            }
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
        let Some(inner) = self.inner.take() else { return };
        if self.client.engine().is_err() {
            // A forked child must not finish what its parent is still doing.
            std::mem::forget(inner);
        } else if thread::panicking() && !self.panicking {
            inner.give_back();
        } else {
            inner.finish();
        }
    }
}

impl fmt::Debug for Delivery<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.expiry.fmt(f)
    }
}
