//! What to arm a timer for.

use std::time::Duration;

use shmtimer_layout::Policy;

use crate::time::nanos;
use crate::{CallbackId, Deadline, Lcore};

/// When a timer is to fire, where, and with what.
///
/// ```
/// use shmtimer::{Arm, MissedTicks};
/// use std::time::Duration;
///
/// let timeout = Arm::after(Duration::from_millis(200)).arg(7);
/// let heartbeat = Arm::periodic(Duration::from_secs(1)).missed_ticks(MissedTicks::Delay);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Arm {
    pub(crate) when: When,
    pub(crate) period: Option<u64>,
    pub(crate) policy: Policy,
    pub(crate) target: Target,
    pub(crate) callback: CallbackId,
    pub(crate) arg: u64,
    pub(crate) free_on_delivery: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum When {
    After(u64),
    At(u64),
    AfterPrevious(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Caller,
    Any,
    Lcore(Lcore),
}

impl Arm {
    #[inline]
    fn new(when: When) -> Self {
        Self {
            when,
            period: None,
            policy: Policy::Skip,
            target: Target::Caller,
            callback: CallbackId::DEFAULT,
            arg: 0,
            free_on_delivery: false,
        }
    }

    /// Once, `delay` from the moment of arming.
    #[inline]
    pub fn after(delay: Duration) -> Self {
        Self::new(When::After(nanos(delay)))
    }

    /// Once, at the next poll.
    #[inline]
    pub fn now() -> Self {
        Self::new(When::After(0))
    }

    /// Once, at a [`Deadline`], an [`Instant`](std::time::Instant) or a
    /// [wall-clock time](std::time::SystemTime).
    #[inline]
    pub fn at(deadline: impl Into<Deadline>) -> Self {
        Self::new(When::At(deadline.into().as_nanos()))
    }

    /// Once, `delay` after the timer's latest deadline, so that a timer which re-arms itself does
    /// not drift. A timer that has never been armed counts from the present.
    #[inline]
    pub fn after_previous(delay: Duration) -> Self {
        Self::new(When::AfterPrevious(nanos(delay)))
    }

    /// Every `period`, starting one period from the moment of arming.
    #[inline]
    pub fn periodic(period: Duration) -> Self {
        Self::after(period).every(period)
    }

    /// Repeats every `period` after the first deadline. Arming refuses a period of zero.
    #[inline]
    pub fn every(self, period: Duration) -> Self {
        Self { period: Some(nanos(period)), ..self }
    }

    /// What a periodic timer does when it falls behind. The default is to skip.
    #[inline]
    pub fn missed_ticks(self, policy: MissedTicks) -> Self {
        Self { policy: policy.policy(), ..self }
    }

    /// On the list of `lcore`, which some process must hold. The default is the caller's.
    #[inline]
    pub fn on(self, lcore: Lcore) -> Self {
        Self { target: Target::Lcore(lcore), ..self }
    }

    /// On the next of this process's lcores, round robin.
    #[inline]
    pub fn on_any(self) -> Self {
        Self { target: Target::Any, ..self }
    }

    /// For this callback ID, rather than [`CallbackId::DEFAULT`].
    #[inline]
    pub fn callback(self, callback: CallbackId) -> Self {
        Self { callback, ..self }
    }

    /// With this argument, rather than zero.
    #[inline]
    pub fn arg(self, arg: u64) -> Self {
        Self { arg, ..self }
    }

    /// Frees a one-shot once it has been delivered. One that is stopped instead stays allocated.
    #[inline]
    pub fn free_on_delivery(self) -> Self {
        Self { free_on_delivery: true, ..self }
    }
}

/// What a periodic timer does when it is a whole period or more behind.
///
/// Under each, ticks delivered plus ticks [missed](crate::Expiry::missed) equal ticks elapsed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MissedTicks {
    /// One expiry stands for them all, and the timer keeps its phase.
    #[default]
    Skip,
    /// Every tick is delivered that is no older than this backlog, up to 2^20 of them.
    CatchUp(Duration),
    /// One expiry stands for them all, and the next comes a period after it.
    Delay,
}

impl MissedTicks {
    /// Catching up with a backlog of one second.
    pub const CATCH_UP: Self = Self::CatchUp(Duration::from_secs(1));

    pub(crate) fn of(policy: Policy) -> Self {
        match policy {
            Policy::Skip => Self::Skip,
            Policy::Delay => Self::Delay,
            Policy::CatchUp(backlog) => Self::CatchUp(Duration::from_nanos(backlog)),
        }
    }

    #[inline]
    pub(crate) fn policy(self) -> Policy {
        match self {
            Self::Skip => Policy::Skip,
            Self::Delay => Policy::Delay,
            Self::CatchUp(backlog) => Policy::CatchUp(nanos(backlog)),
        }
    }
}
