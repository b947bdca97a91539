//! Tokio's cooperative budget, which makes a task yield even if all that it awaits is ready.

use std::pin::pin;
use std::task::{Context, Poll};

use tokio::sync::Semaphore;

/// Spends one unit of the task's budget or, if none is left, has the task polled again later.
///
/// Tokio 1.38 has no stable call for this, but taking a permit that is free does just that.
pub(super) fn spend(cx: &mut Context<'_>) -> Poll<()> {
    let free = Semaphore::new(1);
    pin!(free.acquire()).poll(cx).map(drop)
}
