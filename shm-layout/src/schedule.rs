//! The arithmetic of periodic timers.

use crate::format::LATEST;

/// The most ticks that a timer catches up on, whatever its backlog limit. It bounds a poll.
pub const MAX_BACKLOG_TICKS: u64 = 1 << 20;

/// What a periodic timer does when a whole period or more behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Skip,
    Delay,
    /// Ticks no older than this many nanoseconds are delivered one by one.
    CatchUp(u64),
}

impl Policy {
    #[inline]
    pub(crate) fn to_bits(self) -> u64 {
        match self {
            Self::Skip => 0,
            Self::Delay => 1,
            Self::CatchUp(backlog) => backlog.saturating_add(2),
        }
    }

    #[inline]
    fn from_bits(bits: u64) -> Self {
        match bits {
            0 => Self::Skip,
            1 => Self::Delay,
            _ => Self::CatchUp(bits - 2),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    pub period: std::num::NonZeroU64,
    pub policy: Policy,
}

impl Schedule {
    #[inline]
    pub(crate) fn from_bits(period: u64, policy: u64) -> Option<Self> {
        Some(Self { period: period.try_into().ok()?, policy: Policy::from_bits(policy) })
    }

    /// For an expiry delivered at `now`, whose first tick was at `deadline`: how many further
    /// ticks it stands for, and the deadline of the next expiry.
    #[inline]
    pub fn advance(self, deadline: u64, now: u64) -> (u64, u64) {
        match now.saturating_sub(deadline) < self.period.get() {
            true => (0, self.tick(deadline, 1)),
            false => self.catch_up(deadline, now),
        }
    }

    fn catch_up(self, deadline: u64, now: u64) -> (u64, u64) {
        let late = now - deadline;
        let behind = late / self.period;
        let missed = match self.policy {
            Policy::Delay => return (behind, self.tick(now, 1)),
            Policy::Skip => behind,
            Policy::CatchUp(backlog) => {
                let too_old = late.saturating_sub(backlog).div_ceil(self.period.get());
                too_old.clamp(behind.saturating_sub(MAX_BACKLOG_TICKS), behind)
            }
        };
        (missed, self.tick(deadline, missed.saturating_add(1)))
    }

    /// The first tick after `now` that is in phase with `deadline`.
    pub(crate) fn tick_after(self, deadline: u64, now: u64) -> u64 {
        match now.checked_sub(deadline) {
            Some(late) => self.tick(deadline, (late / self.period).saturating_add(1)),
            None => deadline.min(LATEST),
        }
    }

    #[inline]
    fn tick(self, start: u64, periods: u64) -> u64 {
        start.saturating_add(periods.saturating_mul(self.period.get())).min(LATEST)
    }
}
