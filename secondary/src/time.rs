//! Points in time.

use shmtimer_linux::clock;

use std::time::{Duration, Instant, SystemTime};

/// A point on a slot's clock, in nanoseconds.
///
/// That clock is the host's `CLOCK_MONOTONIC`, the same in every process and time namespace,
/// unless the slot runs on [its caller's](crate::SlotKind::CallerClock). Arithmetic saturates,
/// and a deadline that has saturated never comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Deadline(u64);

impl Deadline {
    /// The present.
    #[inline]
    pub fn now() -> Self {
        Self(clock::now())
    }

    /// The point this many nanoseconds after the clock's zero.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the clock's zero.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// The point `delay` later.
    #[inline]
    #[must_use]
    pub fn saturating_add(self, delay: Duration) -> Self {
        Self(self.0.saturating_add(nanos(delay)))
    }

    /// How long after `earlier` this is, or zero.
    pub fn saturating_duration_since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Converts once: if the wall clock is set afterwards, the deadline stays. A time that has passed
/// becomes the present.
impl From<SystemTime> for Deadline {
    fn from(time: SystemTime) -> Self {
        // Reading our clock second errs on the late side.
        let delay = time.duration_since(SystemTime::now()).unwrap_or_default();
        Self::now().saturating_add(delay)
    }
}

impl From<Instant> for Deadline {
    fn from(instant: Instant) -> Self {
        let (present, now) = (Instant::now(), Self::now());
        let [ahead, ago] = [instant - present, present - instant].map(nanos);
        Self(now.0.saturating_add(ahead).saturating_sub(ago))
    }
}

#[inline]
pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
