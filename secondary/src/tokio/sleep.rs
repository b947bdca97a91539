//! The future that the others are built on.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::budget;
use super::driver::Driver;
use crate::{Deadline, Result, Timer};

/// Completes at a deadline, and never before.
///
/// It takes a timer from the segment when first polled, and fails with
/// [`Error::TimersFull`](crate::Error::TimersFull) if there is none. Dropping it cancels and frees
/// that timer. It is `Unpin`, so `&mut sleep` can be awaited.
#[derive(Debug)]
#[must_use = "futures do nothing unless awaited"]
pub struct Sleep {
    driver: Arc<Driver>,
    deadline: Deadline,
    /// Armed for `deadline`, or fired at it.
    timer: Option<Timer>,
}

impl Sleep {
    pub(super) fn new(driver: Arc<Driver>, deadline: Deadline) -> Self {
        Self { driver, deadline, timer: None }
    }

    /// When it completes.
    pub fn deadline(&self) -> Deadline {
        self.deadline
    }

    /// Moves the deadline, earlier or later, even after it has completed. On an error it stays.
    pub fn reset(&mut self, deadline: impl Into<Deadline>) -> Result<()> {
        let deadline = deadline.into();
        if let Some(timer) = &self.timer {
            self.driver.arm(timer.id(), deadline)?;
        }
        self.deadline = deadline;
        Ok(())
    }

    pub(super) fn poll_unbudgeted(&mut self, cx: &Context<'_>) -> Poll<Result<()>> {
        let Self { driver, deadline, timer } = self;
        let timer = match timer {
            Some(timer) => timer,
            None => {
                let new = driver.client().timer()?;
                driver.arm(new.id(), *deadline)?;
                timer.insert(new)
            }
        };
        driver.poll_fired(timer.id(), cx)
    }
}

impl Future for Sleep {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        // With no budget left, the next poll finds the same outcome, or tries again.
        let outcome = ready!(self.get_mut().poll_unbudgeted(cx));
        budget::spend(cx).map(|()| outcome)
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(timer) = &self.timer {
            self.driver.forget(timer.id());
        }
    }
}
