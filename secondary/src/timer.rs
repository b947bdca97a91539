//! Timers: allocating, arming, stopping and asking after them.

use std::num::NonZeroU64;
use std::str::FromStr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use shmtimer_layout::format::{self, Holder, LATEST, Phase, SlotKind};
use shmtimer_layout::{Arming, Fault, Found, Host, Schedule};
use shmtimer_linux::{Engine, clock};

use crate::arm::{Target, When};
use crate::manage::is_delivering;
use crate::{Arm, Client, Deadline, Error, Lcores, Result, SlotId, TimerId};

/// Delays shorter than this are added to the kernel's reading, not to the cheaper upper bound.
const PRECISE_BELOW_NS: u64 = 100_000;
/// The kernel is asked about a process that has been found delivering for this long.
const SUSPICION: Duration = Duration::from_millis(1);
/// How long a callback waits for another, which may be waiting for it.
const CROSSWISE_WAIT: Duration = Duration::from_millis(10);

impl FromStr for TimerId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let digits = text.trim();
        let well_formed = digits.len() == 16 && digits.bytes().all(|b| b.is_ascii_hexdigit());
        let bits = u64::from_str_radix(digits, 16).ok().filter(|_| well_formed);
        bits.map(Self::from_bits).ok_or_else(|| {
            Error::Invalid(
                "a timer id is 16 hexadecimal digits, as `shmtimer arm` prints it".into(),
            )
        })
    }
}

/// An owned timer. It is cancelled and freed when this is dropped, or when the process dies.
#[derive(Debug)]
pub struct Timer {
    client: Client,
    id: Option<TimerId>,
}

impl Timer {
    /// Its id.
    #[inline]
    pub fn id(&self) -> TimerId {
        self.id.expect("only `into_id` takes it")
    }

    /// Keeps the timer without this handle, until it is [freed](Client::free_timer) or the
    /// process detaches.
    pub fn into_id(mut self) -> TimerId {
        let id = self.id();
        self.id = None;
        id
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if self.id.is_some_and(|id| self.client.free_timer(id).is_ok()) {
            self.client.0.reasons_to_sweep.fetch_sub(1, Relaxed);
        }
    }
}

/// What stopping or freeing a timer found. There will never be a fifth outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StopOutcome {
    /// It was armed, and nothing more of that arming will be delivered.
    Cancelled,
    /// It was never armed, was stopped before, or has fired.
    NotPending,
    /// Another thread is delivering it. A stop has changed nothing, so a periodic timer goes on.
    Running,
    /// The id names no timer.
    Stale,
}

impl Client {
    /// Allocates an owned timer.
    pub fn timer(&self) -> Result<Timer> {
        let engine = self.engine()?;
        let id = self.0.allocate(|| engine.allocate(true))?;
        self.require_sweep();
        Ok(Timer { client: self.clone(), id: Some(TimerId(id)) })
    }

    /// Allocates a detached timer, which outlives this process until somebody frees it.
    ///
    /// To find a timer again after a restart, give it a [key](Client::arm_key) instead.
    pub fn detached_timer(&self) -> Result<TimerId> {
        let engine = self.engine()?;
        self.0.allocate(|| engine.allocate(false)).map(TimerId)
    }

    /// Allocates a detached timer and arms it. If this process dies, it has done both or neither.
    pub fn arm_detached(&self, slot: SlotId, arm: Arm) -> Result<TimerId> {
        let engine = self.engine()?;
        let arming = self.resolve(engine, slot, None, arm)?;
        self.0.allocate(|| engine.arm_new(&arming)).map(TimerId)
    }

    /// Cancels a timer, owned or detached, and makes its id stale. It does not wait for a delivery
    /// under way, which is then the timer's last.
    pub fn free_timer(&self, timer: TimerId) -> Result<StopOutcome> {
        self.outcome(self.engine()?.free(timer.0))
    }

    /// Starts fetching `timer` into the cache, and returns at once. Any id is harmless.
    ///
    /// Among many timers, most of a reset or a stop is the wait for that memory. Call this for each
    /// timer of a burst before working on the first, and the waits overlap.
    ///
    /// ```
    /// # use shmtimer::{Client, Result, TimerId};
    /// fn acknowledge(client: &Client, burst: &[TimerId]) -> Result<()> {
    ///     burst.iter().for_each(|&timer| client.prefetch(timer));
    ///     burst.iter().try_for_each(|&timer| client.stop(timer).map(drop))
    /// }
    /// ```
    #[inline(always)]
    pub fn prefetch(&self, timer: TimerId) {
        self.0.engine().prefetch_in_bulk(timer.0);
    }

    /// Arms `timer` in `slot`, in place of any arming that it has, and returns its deadline.
    ///
    /// Fails with [`Error::Running`] while another thread is delivering the timer.
    #[inline(always)]
    pub fn alt_reset(&self, slot: SlotId, timer: TimerId, arm: Arm) -> Result<Deadline> {
        let engine = self.engine()?;
        engine.prefetch(timer.0);
        let arming = self.resolve(engine, slot, Some(timer), arm)?;
        if let Err(fault) = engine.arm(timer.0, &arming) {
            self.arm_again(timer, arming, fault)?;
        }
        Ok(Deadline::from_nanos(arming.deadline.min(LATEST)))
    }

    #[cold]
    #[inline(never)]
    fn arm_again(&self, timer: TimerId, arming: Arming, fault: Fault) -> Result<()> {
        let retry = matches!(fault, Fault::Running(runner) if self.reclaim_runner(runner));
        self.explain(if retry { self.0.engine().arm(timer.0, &arming) } else { Err(fault) })
    }

    /// [`Client::alt_reset`] in slot 0.
    #[inline]
    pub fn reset(&self, timer: TimerId, arm: Arm) -> Result<Deadline> {
        self.alt_reset(self.plain_slot(), timer, arm)
    }

    /// [`Client::alt_reset`], waiting for a delivery under way to end.
    ///
    /// It gives up with [`Error::Running`] after the lock time-out, or after 10 ms if the caller is
    /// itself delivering a timer: the two might be waiting for each other.
    pub fn alt_reset_sync(&self, slot: SlotId, timer: TimerId, arm: Arm) -> Result<Deadline> {
        self.unless_running(|| self.alt_reset(slot, timer, arm))
    }

    /// [`Client::alt_reset_sync`] in slot 0.
    pub fn reset_sync(&self, timer: TimerId, arm: Arm) -> Result<Deadline> {
        self.alt_reset_sync(self.plain_slot(), timer, arm)
    }

    /// Cancels `timer`, whichever slot it is in, and even if its expiry is waiting in a queue.
    #[inline]
    pub fn stop(&self, timer: TimerId) -> Result<StopOutcome> {
        self.stop_within(None, timer)
    }

    /// [`Client::stop`], refused if the timer is armed in another slot than `slot`.
    #[inline]
    pub fn alt_stop(&self, slot: SlotId, timer: TimerId) -> Result<StopOutcome> {
        self.stop_within(Some(slot), timer)
    }

    /// [`Client::stop`], waiting for a delivery under way as [`Client::alt_reset_sync`] does.
    pub fn stop_sync(&self, timer: TimerId) -> Result<StopOutcome> {
        self.stop_sync_within(None, timer)
    }

    /// [`Client::alt_stop`], waiting for a delivery under way as [`Client::alt_reset_sync`] does.
    pub fn alt_stop_sync(&self, slot: SlotId, timer: TimerId) -> Result<StopOutcome> {
        self.stop_sync_within(Some(slot), timer)
    }

    #[inline(always)]
    fn stop_within(&self, slot: Option<SlotId>, timer: TimerId) -> Result<StopOutcome> {
        match self.engine()?.cancel(timer.0, slot.map(|slot| slot.0)) {
            Ok(Found::Cancelled) => Ok(StopOutcome::Cancelled),
            found => self.stop_otherwise(slot, timer, found),
        }
    }

    #[inline(never)]
    fn stop_otherwise(
        &self,
        slot: Option<SlotId>,
        timer: TimerId,
        found: Result<Found, Fault>,
    ) -> Result<StopOutcome> {
        self.outcome(self.cancel_again(slot, timer, found))
    }

    fn stop_sync_within(&self, slot: Option<SlotId>, timer: TimerId) -> Result<StopOutcome> {
        self.unless_running(|| {
            let found = self.engine()?.cancel(timer.0, slot.map(|slot| slot.0));
            match self.cancel_again(slot, timer, found) {
                Ok(Found::Running(runner)) => self.explain(Err(Fault::Running(runner))),
                found => self.outcome(found),
            }
        })
    }

    fn cancel_again(
        &self,
        slot: Option<SlotId>,
        timer: TimerId,
        found: Result<Found, Fault>,
    ) -> Result<Found, Fault> {
        let retry = matches!(found, Ok(Found::Running(runner)) if self.reclaim_runner(runner));
        if retry { self.0.engine().cancel(timer.0, slot.map(|slot| slot.0)) } else { found }
    }

    /// Stops every timer on the given lists of `slot`, but those being delivered, calls `stopped`
    /// with the id and argument of each, and returns how many.
    ///
    /// It looks through every timer of the segment. The timers stay allocated, so [free](Client::free_timer)
    /// the detached ones in `stopped` unless you will arm them again.
    pub fn stop_all(
        &self,
        slot: SlotId,
        lcores: impl Into<Lcores>,
        mut stopped: impl FnMut(TimerId, u64),
    ) -> Result<usize> {
        let mut count = 0;
        let stopped = |id, arg| {
            count += 1;
            stopped(TimerId(id), arg);
        };
        self.explain(self.engine()?.cancel_all(slot.0, lcores.into().to_bits(), stopped))?;
        Ok(count)
    }

    /// Whether `timer` is armed and not being delivered. A stale id is not pending.
    #[inline]
    pub fn pending(&self, timer: TimerId) -> Result<bool> {
        let state = self.engine()?.state(timer.0);
        Ok(state.is_ok_and(|state| state.is_armed() && !state.is(Phase::Running)))
    }

    /// When `timer` is due, or was if it is being delivered; `None` if it is not armed.
    pub fn deadline(&self, timer: TimerId) -> Result<Option<Deadline>> {
        let (state, deadline) = self.explain(self.engine()?.deadline(timer.0))?;
        Ok(state.is_armed().then_some(Deadline::from_nanos(deadline)))
    }

    /// How long until `timer` is due by the host's clock: zero if it is, `None` if it is not armed.
    /// It is refused for a timer on [its caller's clock](crate::SlotKind::CallerClock).
    pub fn remaining(&self, timer: TimerId) -> Result<Option<Duration>> {
        let engine = self.engine()?;
        let (state, deadline) = self.explain(engine.deadline(timer.0))?;
        if !state.is_armed() {
            return Ok(None);
        }
        let slot = engine.segment().tables.slots[state.list().slot()].id();
        if slot.is_some_and(|slot| slot.kind() == SlotKind::CallerClock) {
            return Err(Error::Misuse("that timer runs on its caller's clock; use `deadline`"));
        }
        Ok(Some(Duration::from_nanos(deadline.saturating_sub(clock::now()))))
    }

    #[inline(always)]
    pub(crate) fn resolve(
        &self,
        engine: &Engine,
        slot: SlotId,
        timer: Option<TimerId>,
        arm: Arm,
    ) -> Result<Arming> {
        let lcore = match arm.target {
            Target::Caller => self.lcore(),
            Target::Any => self.0.next_lcore(),
            Target::Lcore(lcore)
                if engine.segment().tables.lcores[usize::from(lcore.id())].get() == 0 =>
            {
                return Err(Error::LcoreVacant { lcore });
            }
            Target::Lcore(lcore) => lcore,
        };
        let schedule = match arm.period.map(NonZeroU64::new) {
            None => None,
            Some(Some(period)) if !arm.free_on_delivery => {
                Some(Schedule { period, policy: arm.policy })
            }
            Some(Some(_)) => return Err(Error::Misuse("only a one-shot can be freed on delivery")),
            Some(None) => return Err(Error::Misuse("a period cannot be zero; use at least 1 ns")),
        };
        let deadline = match arm.when {
            When::At(deadline) => deadline,
            When::After(delay) => after(slot, delay)?,
            When::AfterPrevious(delay) => match timer.map(|timer| engine.deadline(timer.0)) {
                None | Some(Ok((_, format::NEVER))) => after(slot, delay)?,
                Some(previous) => self.explain(previous)?.1.saturating_add(delay),
            },
        };
        Ok(Arming {
            slot: slot.0,
            lcore: lcore.id().into(),
            deadline,
            schedule,
            callback: arm.callback.0,
            arg: arm.arg,
            free_on_delivery: arm.free_on_delivery,
        })
    }

    #[inline]
    pub(crate) fn outcome(&self, found: Result<Found, Fault>) -> Result<StopOutcome> {
        match found {
            Ok(Found::Cancelled) => Ok(StopOutcome::Cancelled),
            Ok(Found::NotPending) => Ok(StopOutcome::NotPending),
            Ok(Found::Running(_)) => Ok(StopOutcome::Running),
            Err(Fault::StaleTimer) => Ok(StopOutcome::Stale),
            Err(fault) => Err(self.0.error(fault)),
        }
    }

    fn unless_running<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let mut since: Option<Instant> = None;
        loop {
            let outcome = attempt();
            let crosswise = is_delivering() && since.is_some_and(|t| t.elapsed() > CROSSWISE_WAIT);
            let running = matches!(outcome, Err(Error::Running { .. }));
            if !running || crosswise || !self.0.engine().host().wait(&mut since) {
                return outcome;
            }
        }
    }

    /// Takes back the expiries of `runner` if it is dead, so that no timer stays running for want
    /// of a primary. The kernel is asked only about a runner that keeps being met.
    pub(crate) fn reclaim_runner(&self, runner: Holder) -> bool {
        let Ok(mut suspect) = self.0.suspect.try_lock() else { return false };
        if suspect.get_or_insert_with(Instant::now).elapsed() < SUSPICION {
            return false;
        }
        *suspect = None;
        drop(suspect);
        self.0.engine().recovery().reclaim_process(runner.index()).is_some()
    }
}

#[inline(always)]
fn after(slot: SlotId, delay: u64) -> Result<u64> {
    if slot.0.kind() == SlotKind::CallerClock {
        return Err(Error::Misuse("that slot runs on its caller's clock; arm it with `Arm::at`"));
    }
    let now = if delay < PRECISE_BELOW_NS { clock::now() } else { clock::not_before_now() };
    Ok(now.saturating_add(delay))
}
