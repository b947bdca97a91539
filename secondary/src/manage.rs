//! Polling slots from the application.

use std::cell::Cell;
use std::sync::{Arc, PoisonError};

use shmtimer_layout::Limits;
use shmtimer_layout::format::SlotKind;
use shmtimer_linux::clock;

use crate::{CallbackId, Client, Deadline, Error, Expiry, Lcores, Result, SlotId};

thread_local! {
    static DELIVERIES: Cell<usize> = const { Cell::new(0) };
}

/// Marks the calling thread, while it lives, as having an expiry in hand. It is not `Send`.
pub(crate) struct Delivering(std::marker::PhantomData<*const ()>);

impl Delivering {
    #[inline]
    pub fn begin() -> Self {
        DELIVERIES.set(DELIVERIES.get() + 1);
        Self(std::marker::PhantomData)
    }
}

impl Drop for Delivering {
    #[inline]
    fn drop(&mut self) {
        DELIVERIES.set(DELIVERIES.get() - 1);
    }
}

pub(crate) fn is_delivering() -> bool {
    DELIVERIES.get() != 0
}

/// Which lists a poll covers, and how far it goes. An [`Lcore`](crate::Lcore) or [`Lcores`]
/// converts to a poll of all that is due on them.
///
/// ```
/// use shmtimer::{Lcores, Poll};
///
/// let at_most_32 = Poll::new(Lcores::ALL).limit(32);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Poll {
    lcores: Lcores,
    limit: usize,
    now: Option<Deadline>,
}

impl Poll {
    /// All that is due on the lists of `lcores`.
    #[inline]
    pub fn new(lcores: impl Into<Lcores>) -> Self {
        Self { lcores: lcores.into(), limit: usize::MAX, now: None }
    }

    /// Delivers at most `limit` expiries. The poll also stops once it has moved `limit` + 1,024 timers
    /// that were pushed back. The next poll goes on from there.
    #[inline]
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Says what time it is. A slot on [its caller's clock](crate::SlotKind::CallerClock) needs
    /// this, and any other refuses it.
    #[inline]
    pub fn at(self, now: Deadline) -> Self {
        Self { now: Some(now), ..self }
    }
}

impl<T: Into<Lcores>> From<T> for Poll {
    #[inline]
    fn from(lcores: T) -> Self {
        Self::new(lcores)
    }
}

impl Client {
    /// Calls `callback` for each due timer on the given lists of `slot`, in deadline order, and
    /// returns how many there were.
    ///
    /// The callback runs under no lock, and may reset, stop or free any timer; what it arms is
    /// left for the next poll. If it panics, its own expiry counts as delivered and the rest stay.
    ///
    /// It does not wait for a list that a paused process has locked. After 10 ms of that, polls
    /// find the list's timers without it, so those may come late and out of order.
    ///
    /// ```no_run
    /// # use shmtimer::{Arm, Client, Location, SlotKind};
    /// # use std::time::Duration;
    /// # let client = Client::attach(&Location::from_env()?)?;
    /// let slot = client.find_or_alloc_slot("retransmits", SlotKind::Polled)?;
    /// let timer = client.timer()?;
    /// client.alt_reset(slot, timer.id(), Arm::after(Duration::from_millis(200)).arg(7))?;
    /// while client.alt_manage(slot, client.lcore(), |expiry| println!("{}", expiry.arg()))? == 0 {
    ///     client.sleep(slot, client.lcore(), Duration::MAX)?;
    /// }
    /// # Ok::<(), shmtimer::Error>(())
    /// ```
    #[inline(always)]
    pub fn alt_manage(
        &self,
        slot: SlotId,
        poll: impl Into<Poll>,
        callback: impl FnMut(&Expiry),
    ) -> Result<usize> {
        let (engine, poll) = (self.engine()?, poll.into());
        let idle = slot.0.kind() == SlotKind::Polled
            && poll.now.is_none()
            && engine.segment().slot(slot.0).tenancy.is_open_as(slot.0.0)
            && engine.earliest(slot.0, poll.lcores.to_bits()) > clock::not_before_now();
        if idle { Ok(0) } else { self.deliver_due(slot, poll, callback) }
    }

    #[inline(never)]
    fn deliver_due(
        &self,
        slot: SlotId,
        poll: Poll,
        mut callback: impl FnMut(&Expiry),
    ) -> Result<usize> {
        let engine = self.0.engine();
        self.explain(engine.check_slot(slot.0))?;
        let now = match (slot.0.kind(), poll.now) {
            (SlotKind::Polled, None) => Ok(clock::now()),
            (SlotKind::CallerClock, Some(now)) => Ok(now.as_nanos()),
            (SlotKind::Polled, Some(_)) => {
                Err("that slot runs on the host's clock; poll it without `at`")
            }
            (SlotKind::CallerClock, None) => {
                Err("that slot runs on its caller's clock; poll it with `Poll::at`")
            }
            (SlotKind::Served, _) => {
                Err("the primary polls that slot; `subscribe` to get its expiries")
            }
        };
        let limits = Limits { now: now.map_err(Error::Misuse)?, count: poll.limit, patient: false };
        let _delivering = Delivering::begin();
        let polled = engine.poll(
            slot.0,
            poll.lcores.to_bits(),
            limits,
            #[inline(always)]
            |expiry| callback(&Expiry(*expiry)),
        );
        self.explain(polled.and_then(|p| p.damage.map_or(Ok(p.fired), |damage| Err(damage.into()))))
    }

    /// Has [`Client::manage`] in this process run `closure` for the timers of `callback`, in place
    /// of any closure bound before. A closure that kept a clone of the client would keep the
    /// process attached, so it is handed one.
    pub fn bind(
        &self,
        callback: CallbackId,
        closure: impl Fn(&Client, &Expiry) + Send + Sync + 'static,
    ) -> Result<()> {
        self.explain(self.engine()?.check_callback(callback.0))?;
        let mut bindings = self.0.bindings.write().unwrap_or_else(PoisonError::into_inner);
        let replaced = bindings.insert(callback, Arc::new(closure));
        drop((bindings, replaced));
        Ok(())
    }

    /// Polls the caller's list in slot 0, runs the closure bound to each due timer's callback ID,
    /// and returns how many there were.
    ///
    /// A timer with no closure does not stop the poll, which then ends in [`Error::Unbound`].
    #[inline]
    pub fn manage(&self) -> Result<usize> {
        let mut unbound = None;
        let fired = self.alt_manage(self.plain_slot(), self.lcore(), |expiry| {
            let bindings = self.0.bindings.read().unwrap_or_else(PoisonError::into_inner);
            let closure = bindings.get(&expiry.callback()).cloned();
            drop(bindings);
            match closure {
                Some(closure) => closure(self, expiry),
                None => unbound = unbound.or(Some(*expiry)),
            }
        })?;
        unbound
            .map_or(Ok(fired), |e| Err(Error::Unbound { callback: e.callback(), timer: e.timer() }))
    }

    /// The earliest deadline on the given lists of `slot`, if they have any timer. To find it, this
    /// moves every timer that was pushed back and still stands before it.
    pub fn next_deadline(
        &self,
        slot: SlotId,
        lcores: impl Into<Lcores>,
    ) -> Result<Option<Deadline>> {
        let next = self.engine()?.next_deadline(slot.0, lcores.into().to_bits());
        Ok(self.explain(next)?.map(Deadline::from_nanos))
    }

    /// How long until [`Client::next_deadline`] by the host's clock: zero if it has passed.
    pub fn time_to_next(
        &self,
        slot: SlotId,
        lcores: impl Into<Lcores>,
    ) -> Result<Option<std::time::Duration>> {
        if slot.0.kind() == SlotKind::CallerClock {
            return Err(Error::Misuse("that slot runs on its caller's clock; use `next_deadline`"));
        }
        let next = self.next_deadline(slot, lcores)?;
        Ok(next.map(|next| next.saturating_duration_since(Deadline::now())))
    }
}
