//! The handle that makes futures.

use std::future::poll_fn;
use std::num::NonZeroU64;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use shmtimer_layout::{Policy, Schedule};

use super::budget;
use super::driver::Driver;
use super::{Interval, Sleep};
use crate::time::nanos;
use crate::{Client, Deadline, Error, Result};

/// Makes sleep, timeout and interval futures, whose timers are in the
/// [default slot](Client::served_slot).
///
/// Make one and clone it. Its task and its subscription end with the last clone and future.
///
/// - Its futures fail, and do not hang, once the runtime that it was made in has shut down.
/// - They spend tokio's cooperative budget, so a loop over futures that are ready still yields.
/// - Do not close descriptors under it: like tokio's own, its futures would never wake.
/// - Arming takes a lock in the segment. If a paused process holds that, the runtime's thread waits
///   about 200 µs. In rare cases it waits for the [lock time-out](crate::AttachOptions::lock_timeout).
#[derive(Clone, Debug)]
pub struct Timers(Arc<Driver>);

impl Timers {
    /// Subscribes to the callback ID `tokio.N`, where N is [the caller's lcore](Client::lcore), and
    /// spawns a task to wake the futures. A second for one lcore gets [`Error::Subscribed`].
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, or in one built without I/O.
    #[track_caller]
    pub fn new(client: &Client) -> Result<Self> {
        Driver::start(client).map(Self)
    }

    /// Completes `delay` after this call.
    pub fn sleep(&self, delay: Duration) -> Sleep {
        self.sleep_until(Deadline::now().saturating_add(delay))
    }

    /// Completes at a [`Deadline`], an [`Instant`](std::time::Instant) or a
    /// [wall-clock time](std::time::SystemTime).
    pub fn sleep_until(&self, deadline: impl Into<Deadline>) -> Sleep {
        Sleep::new(self.0.clone(), deadline.into())
    }

    /// The output of `future`, or `None` if that is not ready `limit` after this call.
    ///
    /// The future is polled first, so it wins a tie, and takes no timer if it is ready at once.
    pub fn timeout<F: IntoFuture>(
        &self,
        limit: Duration,
        future: F,
    ) -> impl Future<Output = Result<Option<F::Output>>> + use<F> {
        let (mut sleep, future) = (self.sleep(limit), future.into_future());
        async move {
            let mut future = pin!(future);
            let mut yielded = false;
            poll_fn(|cx| {
                if let Poll::Ready(output) = future.as_mut().poll(cx) {
                    return Poll::Ready(Ok(Some(output)));
                }
                let outcome = ready!(sleep.poll_unbudgeted(cx));
                // Only once, so that a future which always uses up the budget still times out.
                if !yielded && budget::spend(cx).is_pending() {
                    yielded = true;
                    return Poll::Pending;
                }
                Poll::Ready(outcome.map(|()| None))
            })
            .await
        }
    }

    /// Ticks every `period`, starting one period after this call. A period of zero is refused.
    pub fn interval(&self, period: Duration) -> Result<Interval> {
        let sleep = self.sleep(period);
        let period = NonZeroU64::new(nanos(period))
            .ok_or(Error::Misuse("a period cannot be zero; use at least 1 ns"))?;
        Ok(Interval { sleep, schedule: Schedule { period, policy: Policy::Skip } })
    }
}
