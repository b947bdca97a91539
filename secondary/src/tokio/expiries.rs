//! A subscription as a stream.

use std::future::poll_fn;
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{io, mem};

use futures_core::Stream;
use shmtimer_linux::Descriptor;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::error::io_error;
use crate::{Client, Delivery, Error, Expiry, HeldDelivery, Result, Subscription};

/// The expiries of one callback ID, as a stream. It ends only if they are an adapter's, when that
/// is freed.
///
/// The stream and [`Expiries::recv`] finish each delivery before they yield its [`Expiry`]. If the
/// process dies while acting on that, it is **not** delivered again; those still in the queue are
/// kept. Where that matters, use [`Expiries::recv_held`].
///
/// While a delivery is being finished, a reset from another thread can meet [`Error::Running`].
/// [`Client::alt_reset_sync`](crate::Client::alt_reset_sync) waits that moment out.
#[derive(Debug)]
pub struct Expiries {
    registration: Registration,
    subscription: Subscription,
}

/// A subscription's descriptor, as the runtime knows it.
#[derive(Debug)]
struct Registration {
    /// `None` once dropped.
    watched: Option<AsyncFd<RawFd>>,
    /// Keeps the number open for as long as it is watched.
    descriptor: Arc<Descriptor>,
    client: Client,
}

impl Registration {
    #[track_caller]
    fn new(subscription: &Subscription) -> io::Result<Self> {
        let descriptor = subscription.readiness.descriptor()?;
        #[allow(deprecated, reason = "tokio 1.38 lacks its successor, whose terms are met here")]
        let watched = AsyncFd::with_interest(descriptor.get()?.as_raw_fd(), Interest::READABLE)?;
        Ok(Self { watched: Some(watched), descriptor, client: subscription.client().clone() })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // The registration of that number is by now another's, or in a forked child the parent's.
        if self.descriptor.is_lost() || self.client.engine().is_err() {
            mem::forget(self.watched.take());
        }
    }
}

impl Expiries {
    /// Has the current runtime watch `subscription`.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, or in one built without I/O.
    #[track_caller]
    pub fn new(subscription: Subscription) -> Result<Self> {
        subscription.fd()?;
        let registration = Registration::new(&subscription);
        let registration = registration.map_err(|cause| unwatchable(&subscription, cause))?;
        Ok(Self { registration, subscription })
    }

    /// Waits for an expiry. Dropping the future loses none, so it can be used in `select!`.
    pub async fn recv(&mut self) -> Result<Expiry> {
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// The oldest expiry, or else has the task woken when there may be one.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Result<Expiry>> {
        self.poll_delivery(cx, |delivery| *delivery)
    }

    /// As [`Expiries::recv`], but the delivery goes on until it is finished, on any thread. If the
    /// task is cancelled or the process dies first, the expiry comes again.
    ///
    /// ```
    /// # use shmtimer::{Expiry, Result, tokio::Expiries};
    /// # async fn handle(_: &Expiry) {}
    /// # async fn consume(mut expiries: Expiries) -> Result<()> {
    /// loop {
    ///     let delivery = expiries.recv_held().await?;
    ///     tokio::spawn(async move {
    ///         handle(&delivery).await;
    ///         delivery.finish();
    ///     });
    /// }
    /// # }
    /// ```
    pub async fn recv_held(&mut self) -> Result<HeldDelivery> {
        poll_fn(|cx| self.poll_recv_held(cx)).await
    }

    /// As [`Expiries::poll_recv`], for [`Expiries::recv_held`].
    pub fn poll_recv_held(&mut self, cx: &mut Context<'_>) -> Poll<Result<HeldDelivery>> {
        self.poll_delivery(cx, |delivery| delivery.hold())
    }

    fn poll_delivery<T>(
        &mut self,
        cx: &mut Context<'_>,
        keep: impl FnOnce(Delivery) -> T,
    ) -> Poll<Result<T>> {
        let Self { registration, subscription } = self;
        let watched = registration.watched.as_ref().expect("it is there until it is dropped");
        loop {
            let Poll::Ready(ready) = watched.poll_read_ready(cx) else {
                // If the program has closed the descriptor, nothing would end the wait.
                registration.descriptor.get().map_err(|cause| unwatchable(subscription, cause))?;
                return Poll::Pending;
            };
            let mut ready = ready.map_err(|cause| unwatchable(subscription, cause))?;
            match subscription.try_recv()? {
                Some(delivery) => return Poll::Ready(Ok(keep(delivery))),
                None => ready.clear_ready(),
            }
        }
    }

    /// The subscription, no longer watched.
    pub fn into_inner(self) -> Subscription {
        self.subscription
    }
}

impl Stream for Expiries {
    type Item = Result<Expiry>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_recv(cx).map(|item| Some(item).filter(|i| !matches!(i, Err(Error::StaleSlot))))
    }
}

fn unwatchable(subscription: &Subscription, cause: io::Error) -> Error {
    io_error("watch a subscription in", subscription.client().location().dir())(cause)
}
