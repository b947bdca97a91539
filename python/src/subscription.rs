//! Taking expiries, and the descriptor on which Python waits for them.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::{Arc, Mutex};

use pyo3::prelude::*;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{EventfdFlags, eventfd};

use crate::delivery::Delivery;
use crate::error::exception;
use crate::handle::{Close, Handle, is_inherited, lock};
use crate::patience::patiently;

#[pyclass(frozen, module = "shmtimer._native")]
pub struct Subscription(pub Arc<Queue>);

pub struct Queue {
    subscription: Handle<shmtimer::Subscription>,
    /// Made for the first wait.
    wakeup: Mutex<Option<Wakeup>>,
}

/// A descriptor that is readable when an expiry may be waiting, and for good once the subscription is
/// closed. Each waiter keeps it open, so none is left watching a number that has been reused.
#[pyclass(frozen, module = "shmtimer._native")]
#[derive(Clone)]
pub struct Wakeup {
    epoll: Arc<OwnedFd>,
    closed: Arc<OwnedFd>,
}

impl Subscription {
    pub fn open(subscription: shmtimer::Subscription) -> Queue {
        Queue { subscription: Handle::new("subscription", subscription), wakeup: Mutex::default() }
    }
}

#[pymethods]
impl Subscription {
    fn try_recv(&self, py: Python) -> PyResult<Option<Delivery>> {
        let subscription = self.0.subscription.get()?;
        let held = patiently(py, || Ok(subscription.try_recv()?.map(|delivery| delivery.hold())))?;
        Ok(held.map(|held| Delivery::new(held, subscription.client())))
    }

    fn fileno(&self) -> PyResult<RawFd> {
        Ok(self.0.subscription.get()?.fd().map_err(exception)?.as_raw_fd())
    }

    fn wakeup(&self) -> PyResult<Wakeup> {
        let subscription = self.0.subscription.get()?;
        let mut wakeup = lock(&self.0.wakeup);
        match &*wakeup {
            Some(wakeup) => Ok(wakeup.clone()),
            None => Ok(wakeup.insert(Wakeup::new(subscription.fd().map_err(exception)?)?).clone()),
        }
    }

    fn close(&self) {
        self.0.close();
    }

    #[getter]
    fn closed(&self) -> bool {
        self.0.subscription.is_closed()
    }
}

impl Close for Queue {
    fn close(&self) {
        let (subscription, wakeup) = (self.subscription.take(), lock(&self.wakeup).take());
        // A forked child shares the descriptor with its parent, whose waiters must sleep on.
        if let Some((subscription, wakeup)) = subscription.zip(wakeup)
            && !is_inherited(subscription.client())
        {
            // It fails only if the count would overflow, and this is the only write.
            let _ = rustix::io::write(&wakeup.closed, &1_u64.to_ne_bytes());
        }
    }
}

impl Wakeup {
    fn new(expiries: BorrowedFd) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        let closed = eventfd(0, EventfdFlags::CLOEXEC)?;
        for source in [expiries, closed.as_fd()] {
            epoll::add(&epoll, source, EventData::new_u64(0), EventFlags::IN)?;
        }
        Ok(Self { epoll: epoll.into(), closed: closed.into() })
    }
}

#[pymethods]
impl Wakeup {
    fn fileno(&self) -> RawFd {
        self.epoll.as_raw_fd()
    }
}
