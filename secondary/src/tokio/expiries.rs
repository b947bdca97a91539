//! A subscription as a stream.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use tokio::io::Interest;
use tokio::net::UnixDatagram;

use crate::error::io_error;
use crate::{Error, Expiry, Result, Subscription};

/// The expiries of one callback ID, as a stream. It ends only if they are an adapter's, when that
/// is freed.
///
/// A [`Delivery`](crate::Delivery) cannot leave its thread, so this finishes each one before it
/// yields the [`Expiry`]. If the process dies while acting on that, it is **not** delivered again;
/// those still in the queue are kept. Where that matters, use the [`Subscription`] on a thread.
///
/// A forked child must not drop it: like all of tokio's, its registration is the parent's too.
///
/// While a delivery is being finished, a reset from another thread can meet [`Error::Running`].
/// [`Client::alt_reset_sync`](crate::Client::alt_reset_sync) waits that moment out.
#[derive(Debug)]
pub struct Expiries {
    /// A duplicate of the subscription's descriptor, only ever watched.
    socket: UnixDatagram,
    subscription: Subscription,
}

impl Expiries {
    /// Has the current runtime watch `subscription`.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, or in one built without I/O.
    #[track_caller]
    pub fn new(subscription: Subscription) -> Result<Self> {
        let socket = match subscription.fd()?.try_clone_to_owned() {
            Ok(fd) => UnixDatagram::from_std(fd.into()),
            Err(cause) => Err(cause),
        };
        let socket = socket.map_err(|cause| unwatchable(&subscription, cause))?;
        Ok(Self { socket, subscription })
    }

    /// Waits for an expiry. Dropping the future loses none, so it can be used in `select!`.
    pub async fn recv(&mut self) -> Result<Expiry> {
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// The oldest expiry, or else has the task woken when there may be one.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Result<Expiry>> {
        let Self { socket, subscription } = self;
        loop {
            ready!(socket.poll_recv_ready(cx)).map_err(|cause| unwatchable(subscription, cause))?;
            // `WouldBlock` tells tokio that the queue is empty, and to wait for the next edge.
            let take =
                || subscription.try_recv().transpose().ok_or(io::ErrorKind::WouldBlock.into());
            if let Ok(delivery) = socket.try_io(Interest::READABLE, take) {
                return Poll::Ready(delivery.map(|delivery| *delivery));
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
    io_error("watch a socket in", subscription.client().location().dir())(cause)
}
