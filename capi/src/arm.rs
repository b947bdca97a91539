//! What to arm a timer for.

use std::time::Duration;

use shmtimer::{Arm, CallbackId, Deadline, MissedTicks};

use crate::args::{Growing, check_flags, duration_if_set};
use crate::client::lcore;
use crate::error::{Failure, Result};
use crate::names::shmtimer_callback_id_t;

/// When: `time_ns` from the moment of arming.
pub const SHMTIMER_WHEN_AFTER: u8 = 0;
/// When: at the deadline `time_ns`.
pub const SHMTIMER_WHEN_AT: u8 = 1;
/// When: `time_ns` after the timer's latest deadline, or after the present if it never had one.
pub const SHMTIMER_WHEN_AFTER_PREVIOUS: u8 = 2;

/// Missed ticks: one expiry stands for them all, and the timer keeps its phase.
pub const SHMTIMER_MISSED_SKIP: u8 = 0;
/// Missed ticks: each is delivered that is no older than `backlog_ns`.
pub const SHMTIMER_MISSED_CATCH_UP: u8 = 1;
/// Missed ticks: one expiry stands for them all, and the next comes a period after it.
pub const SHMTIMER_MISSED_DELAY: u8 = 2;

/// Arm flag: use the list of `lcore`, which some process must hold, rather than the caller's.
pub const SHMTIMER_ARM_ON_LCORE: u64 = 1;
/// Arm flag: use the next of the client's lcores, round robin.
pub const SHMTIMER_ARM_ON_ANY: u64 = 2;
/// Arm flag: free a one-shot once it has been delivered. One that is stopped stays allocated.
pub const SHMTIMER_ARM_FREE_ON_DELIVERY: u64 = 4;

/// When a timer is to fire, where, and with what.
#[repr(C)]
pub struct shmtimer_arm_t {
    /// The sizeof this struct.
    pub size: usize,
    /// A delay or a deadline, as `when` says.
    pub time_ns: u64,
    /// The period after the first deadline, which `time_ns` alone sets. Default: a one-shot.
    pub period_ns: u64,
    /// For SHMTIMER_MISSED_CATCH_UP. Default: 1 s.
    pub backlog_ns: u64,
    /// Comes back in the expiry.
    pub arg: u64,
    /// SHMTIMER_ARM_ flags.
    pub flags: u64,
    /// For SHMTIMER_ARM_ON_LCORE.
    pub lcore: u32,
    /// Default: SHMTIMER_CALLBACK_DEFAULT.
    pub callback: shmtimer_callback_id_t,
    /// A SHMTIMER_WHEN_ constant. Default: SHMTIMER_WHEN_AFTER.
    pub when: u8,
    /// A SHMTIMER_MISSED_ constant. Default: SHMTIMER_MISSED_SKIP.
    pub missed_ticks: u8,
}

// SAFETY: integers with no gaps, the size first.
unsafe impl Growing for shmtimer_arm_t {
    const NAME: &str = "arm";
    const FIRST_SIZE: usize = 56;
}

impl shmtimer_arm_t {
    /// What [`Self::resolve`] gives for the commonest arming, a one-shot on the caller's list. The
    /// compiler knows the rest of the result, and leaves most of a reset out.
    #[inline(always)]
    pub(crate) fn resolve_plain(&self) -> Option<Arm> {
        if self.period_ns | self.flags | u64::from(self.lcore) | u64::from(self.missed_ticks) != 0 {
            return None;
        }
        let arm = match self.when {
            SHMTIMER_WHEN_AFTER => Arm::after(Duration::from_nanos(self.time_ns)),
            SHMTIMER_WHEN_AT => Arm::at(Deadline::from_nanos(self.time_ns)),
            _ => return None,
        };
        Some(arm.callback(CallbackId::from_bits(self.callback)).arg(self.arg))
    }

    #[inline(always)]
    pub(crate) fn resolve(&self) -> Result<Arm> {
        let targets = SHMTIMER_ARM_ON_LCORE | SHMTIMER_ARM_ON_ANY;
        check_flags(self.flags, targets | SHMTIMER_ARM_FREE_ON_DELIVERY)?;
        let arm = match self.when {
            SHMTIMER_WHEN_AFTER => Arm::after(Duration::from_nanos(self.time_ns)),
            SHMTIMER_WHEN_AT => Arm::at(Deadline::from_nanos(self.time_ns)),
            SHMTIMER_WHEN_AFTER_PREVIOUS => Arm::after_previous(Duration::from_nanos(self.time_ns)),
            when => return Err(Failure::unknown("when", when)),
        };
        let arm = arm.missed_ticks(match self.missed_ticks {
            SHMTIMER_MISSED_SKIP => MissedTicks::Skip,
            SHMTIMER_MISSED_CATCH_UP => {
                duration_if_set(self.backlog_ns).map_or(MissedTicks::CATCH_UP, MissedTicks::CatchUp)
            }
            SHMTIMER_MISSED_DELAY => MissedTicks::Delay,
            policy => return Err(Failure::unknown("missed_ticks", policy)),
        });
        let mut arm = match (self.flags & targets, self.lcore) {
            (0, 0) => arm,
            (SHMTIMER_ARM_ON_ANY, 0) => arm.on_any(),
            (SHMTIMER_ARM_ON_LCORE, id) => arm.on(lcore(id)?),
            _ => {
                let why = "`lcore` needs SHMTIMER_ARM_ON_LCORE, which excludes \
                           SHMTIMER_ARM_ON_ANY; change `flags`";
                return Err(Failure::new(libc::EINVAL, why));
            }
        };
        if let Some(period) = duration_if_set(self.period_ns) {
            arm = arm.every(period);
        }
        if self.flags & SHMTIMER_ARM_FREE_ON_DELIVERY != 0 {
            arm = arm.free_on_delivery();
        }
        Ok(arm.callback(CallbackId::from_bits(self.callback)).arg(self.arg))
    }
}
