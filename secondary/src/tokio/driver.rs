//! The task that hands expiries to the futures that wait for them.
//!
//! One mutex covers both receiving and arming. So an arm never meets its timer being delivered,
//! and no expiry of a replaced arming can be on its way to a future. Wakers are woken and dropped
//! outside it, since either may drop a future, which takes it.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::task::{Context, Poll, Waker, ready};

use tokio::task::AbortHandle;

use super::Expiries;
use crate::{Arm, CallbackId, Client, Deadline, Error, Result, SlotId, TimerId};

#[derive(Debug)]
pub(super) struct Driver {
    client: Client,
    slot: SlotId,
    callback: CallbackId,
    state: Mutex<State>,
    task: OnceLock<AbortHandle>,
}

#[derive(Debug)]
struct State {
    expiries: Expiries,
    /// The timers that are yet to fire, each with whoever last asked after it.
    waiting: HashMap<TimerId, Option<Waker>>,
    ended: Option<End>,
}

/// Why the task has gone. Every future is told, and an [`Error`] cannot be cloned.
#[derive(Clone, Copy, Debug)]
enum End {
    RuntimeGone,
    Damaged(&'static str),
}

impl From<End> for Error {
    fn from(end: End) -> Self {
        match end {
            End::Damaged(part) => Self::Damaged { part },
            End::RuntimeGone => Self::Misuse(
                "the runtime that these `Timers` were made in has shut down; make new ones",
            ),
        }
    }
}

impl Driver {
    #[track_caller]
    pub fn start(client: &Client) -> Result<Arc<Self>> {
        let slot = client.served_slot()?;
        // Callback IDs are never given back, so the processes that hold an lcore in turn share one.
        let callback = client.register_callback(&format!("tokio.{}", client.lcore()))?;
        let expiries = Expiries::new(client.subscribe(callback)?)?;
        let state = Mutex::new(State { expiries, waiting: HashMap::new(), ended: None });
        let (client, task) = (client.clone(), OnceLock::new());
        let driver = Arc::new(Self { client, slot, callback, state, task });

        let mut task = Task { driver: Arc::downgrade(&driver), end: End::RuntimeGone };
        let handle = tokio::spawn(poll_fn(move |cx| task.poll(cx)));
        driver.task.get_or_init(|| handle.abort_handle());
        Ok(driver)
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn arm(&self, timer: TimerId, deadline: Deadline) -> Result<()> {
        let mut state = self.lock()?;
        self.client.alt_reset(self.slot, timer, Arm::at(deadline).callback(self.callback))?;
        state.waiting.entry(timer).or_default();
        Ok(())
    }

    /// Ready once the latest arming of `timer` has fired.
    pub fn poll_fired(&self, timer: TimerId, cx: &Context<'_>) -> Poll<Result<()>> {
        let mut state = self.lock()?;
        let State { waiting, ended, .. } = &mut *state;
        let replaced = match (waiting.get_mut(&timer), *ended) {
            (None, _) => return Poll::Ready(Ok(())),
            (Some(_), Some(end)) => return Poll::Ready(Err(end.into())),
            (Some(Some(waker)), None) if waker.will_wake(cx.waker()) => None,
            (Some(waker), None) => waker.replace(cx.waker().clone()),
        };
        drop((state, replaced));
        Poll::Pending
    }

    pub fn forget(&self, timer: TimerId) {
        let waker = self.lock().map(|mut state| state.waiting.remove(&timer));
        drop(waker);
    }

    /// Takes one expiry, and returns whom to wake.
    fn poll_expiry(&self, cx: &mut Context<'_>) -> Poll<Result<Option<Waker>>> {
        let mut state = self.lock()?;
        let expiry = ready!(state.expiries.poll_recv(cx))?;
        Poll::Ready(Ok(state.waiting.remove(&expiry.timer()).flatten()))
    }

    /// Fails in a forked child, whose copy of the mutex may be locked for good.
    fn lock(&self) -> Result<MutexGuard<'_, State>> {
        self.client.engine()?;
        Ok(self.state.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.task.get().into_iter().for_each(AbortHandle::abort);
    }
}

/// Its reference is weak, so that the subscription ends with the last handle, and not only when
/// the runtime next runs.
struct Task {
    driver: Weak<Driver>,
    end: End,
}

impl Task {
    /// Tokio's budget makes the descriptor look unready now and then, so this yields under any load.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let Some(driver) = self.driver.upgrade() else { return Poll::Ready(()) };
            let outcome = ready!(driver.poll_expiry(cx));
            drop(driver);
            match outcome {
                Ok(waker) => waker.into_iter().for_each(Waker::wake),
                Err(paused @ Error::Locked { .. }) => {
                    log::warn!("{paused}");
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                Err(Error::Damaged { part }) => {
                    self.end = End::Damaged(part);
                    return Poll::Ready(());
                }
                Err(_) => return Poll::Ready(()),
            }
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let Some(driver) = self.driver.upgrade() else { return };
        let Ok(mut state) = driver.lock() else { return };
        state.ended = Some(self.end);
        let wakers: Vec<_> = state.waiting.values_mut().filter_map(Option::take).collect();
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }
}
