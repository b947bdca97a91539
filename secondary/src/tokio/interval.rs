//! Ticks at a fixed period.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use shmtimer_layout::Schedule;

use super::Sleep;
use crate::{Deadline, MissedTicks, Result};

/// A stream of ticks that does not drift, and never ends.
///
/// Each tick is armed when the one before is taken, so an interval that nobody polls costs
/// nothing, and its [policy](MissedTicks) is applied to how late the *caller* is.
#[derive(Debug)]
#[must_use = "streams do nothing unless polled"]
pub struct Interval {
    pub(super) sleep: Sleep,
    pub(super) schedule: Schedule,
}

/// One tick of an [`Interval`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    deadline: Deadline,
    missed: u64,
}

impl Interval {
    /// What to do when the caller falls behind. The default is to skip.
    pub fn missed_ticks(mut self, policy: MissedTicks) -> Self {
        self.schedule.policy = policy.policy();
        self
    }

    /// Waits for the next tick. Dropping the future loses none, so it can be used in `select!`.
    pub async fn tick(&mut self) -> Result<Tick> {
        poll_fn(|cx| self.poll_tick(cx)).await
    }

    /// The next tick, or else has the task woken when it is due.
    pub fn poll_tick(&mut self, cx: &mut Context<'_>) -> Poll<Result<Tick>> {
        ready!(Pin::new(&mut self.sleep).poll(cx))?;
        let deadline = self.sleep.deadline();
        let (missed, next) = self.schedule.advance(deadline.as_nanos(), Deadline::now().as_nanos());
        self.sleep.reset(Deadline::from_nanos(next))?;
        Poll::Ready(Ok(Tick { deadline, missed }))
    }
}

impl Stream for Interval {
    type Item = Result<Tick>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_tick(cx).map(Some)
    }
}

impl Tick {
    /// When it was due. If ticks were missed, this is the first of them all.
    pub fn deadline(&self) -> Deadline {
        self.deadline
    }

    /// How many further ticks it stands for.
    pub fn missed(&self) -> u64 {
        self.missed
    }
}
