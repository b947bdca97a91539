//! Arming and cancelling event timers, many for one taking of the lock.

use std::borrow::Borrow;
use std::fmt;
use std::num::NonZeroU64;

use shmtimer_layout::{Arming, Burst, EventRefusal, Fault, Policy, Schedule};
use shmtimer_linux::{LinuxHost, clock};

use super::{Adapter, EventTimer};
use crate::Result;

/// An adapter keeps its timers on one list, whose length then holds it to its capacity exactly.
const LCORE: usize = 0;
/// The most timers of a burst for one taking of the lock.
const CHUNK: usize = 32;

/// How far a burst got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct BurstOutcome {
    /// How many timers, from the first, were armed or cancelled.
    pub done: usize,
    /// Why the next was not, if there is one. Those after it were not tried.
    pub refusal: Option<Refusal>,
}

/// Why a burst stopped at a timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// It is armed already.
    AlreadyArmed,
    /// It is cancelled already.
    AlreadyCancelled,
    /// It was never armed, or its event has been received.
    NotArmed,
    /// It cannot be cancelled, because another thread is handling its event.
    Expiring,
    /// The adapter is at its capacity, or the segment is out of timers.
    NoSpace,
    /// Its timeout is zero ticks.
    TooEarly,
    /// Its timeout is beyond the adapter's longest.
    TooLate,
    /// Its destination is not a registered callback ID.
    BadDestination,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AlreadyArmed => "the timer is armed already; cancel it first",
            Self::AlreadyCancelled => "the timer is cancelled already",
            Self::NotArmed => "the timer is not armed",
            Self::Expiring => "a consumer is handling the timer's event",
            Self::NoSpace => {
                "the adapter or the segment is full; receive its events, raise its capacity, or use `shmtimer resize`"
            }
            Self::TooEarly => "the timeout is zero; give at least one tick",
            Self::TooLate => "the timeout is beyond the adapter's longest; give fewer ticks",
            Self::BadDestination => "the destination is no callback ID; register it first",
        })
    }
}

impl From<EventRefusal> for Refusal {
    fn from(refusal: EventRefusal) -> Self {
        match refusal {
            EventRefusal::AlreadyArmed => Self::AlreadyArmed,
            EventRefusal::AlreadyCancelled => Self::AlreadyCancelled,
            EventRefusal::NotArmed => Self::NotArmed,
            EventRefusal::Expiring => Self::Expiring,
            EventRefusal::NoSpace => Self::NoSpace,
            EventRefusal::TooEarly => Self::TooEarly,
            EventRefusal::TooLate => Self::TooLate,
            EventRefusal::BadDestination => Self::BadDestination,
        }
    }
}

impl Adapter {
    /// Arms each timer for its own timeout, until one is refused.
    pub fn arm_burst(&self, timers: &[impl Borrow<EventTimer>]) -> Result<BurstOutcome> {
        self.arm(timers, EventTimer::timeout_ticks)
    }

    /// Arms each timer for `ticks`, until one is refused.
    pub fn arm_tmo_tick_burst(
        &self,
        timers: &[impl Borrow<EventTimer>],
        ticks: u64,
    ) -> Result<BurstOutcome> {
        self.arm(timers, |_| ticks)
    }

    /// Cancels each timer, even one whose event is waiting in a queue, until one is refused.
    pub fn cancel_burst(&self, timers: &[impl Borrow<EventTimer>]) -> Result<BurstOutcome> {
        self.each(timers, |burst, timer| burst.cancel_event(&timer.cell))
    }

    fn arm(
        &self,
        timers: &[impl Borrow<EventTimer>],
        ticks: impl Fn(&EventTimer) -> u64,
    ) -> Result<BurstOutcome> {
        let first = self.arm_once(timers, &ticks)?;
        let load = || self.client.0.engine().adapter_load(self.slot.0.list(LCORE));
        if first.refusal != Some(Refusal::NoSpace) || load() >= self.settings.capacity.into() {
            return Ok(first);
        }
        // It is the segment that is full, and the dead may have timers to give back.
        self.client.0.await_sweeps();
        let rest = self.arm_once(&timers[first.done..], &ticks)?;
        Ok(BurstOutcome { done: first.done + rest.done, ..rest })
    }

    fn arm_once(
        &self,
        timers: &[impl Borrow<EventTimer>],
        ticks: &impl Fn(&EventTimer) -> u64,
    ) -> Result<BurstOutcome> {
        let (now, settings) = (clock::now(), self.settings);
        self.each(timers, |burst, timer| {
            let timeout = match ticks(timer) {
                ticks if ticks > settings.ticks => Err(EventRefusal::TooLate),
                ticks => NonZeroU64::new(ticks.saturating_mul(settings.tick))
                    .ok_or(EventRefusal::TooEarly),
            };
            let arming = timeout.map(|timeout| Arming {
                slot: self.slot.0,
                lcore: LCORE,
                deadline: now.saturating_add(timeout.get()),
                schedule: settings
                    .periodic
                    .then_some(Schedule { period: timeout, policy: Policy::Skip }),
                callback: timer.destination().unwrap_or(self.callback).0,
                arg: timer.arg(),
                free_on_delivery: true,
            });
            burst.arm_event(&timer.cell, arming, settings.capacity)
        })
    }

    fn each(
        &self,
        timers: &[impl Borrow<EventTimer>],
        step: impl Fn(&mut Burst<LinuxHost>, &EventTimer) -> Result<Option<EventRefusal>, Fault>,
    ) -> Result<BurstOutcome> {
        let engine = self.client.engine()?;
        for (start, chunk) in (0..).step_by(CHUNK).zip(timers.chunks(CHUNK)) {
            // `borrow` is the caller's code, so it runs before the lock is taken.
            let mut borrowed = [None; CHUNK];
            borrowed.iter_mut().zip(chunk).for_each(|(place, timer)| *place = Some(timer.borrow()));
            let mut burst = engine.burst(self.slot.0, LCORE);
            for (done, timer) in (start..).zip(borrowed.into_iter().flatten()) {
                if let Some(refusal) = self.client.explain(step(&mut burst, timer))? {
                    return Ok(BurstOutcome { done, refusal: Some(refusal.into()) });
                }
            }
        }
        Ok(BurstOutcome { done: timers.len(), refusal: None })
    }
}
