//! What a callback or a subscriber is told.

use shmtimer_layout::format::Key;

use crate::{CallbackId, Deadline, Lcore, TimerId};

/// A timer that has come due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry(pub(crate) shmtimer_layout::Expiry);

impl Expiry {
    /// The timer.
    #[inline]
    pub fn timer(&self) -> TimerId {
        TimerId(self.0.timer)
    }

    /// The callback ID that it was armed with.
    #[inline]
    pub fn callback(&self) -> CallbackId {
        CallbackId(self.0.callback)
    }

    /// The argument that it was armed with.
    #[inline]
    pub fn arg(&self) -> u64 {
        self.0.arg
    }

    /// When it was due. If ticks were missed, this is the first of them all.
    #[inline]
    pub fn deadline(&self) -> Deadline {
        Deadline::from_nanos(self.0.deadline)
    }

    /// How many further ticks of a periodic timer this expiry stands for.
    #[inline]
    pub fn missed(&self) -> u64 {
        self.0.missed
    }

    /// The lcore on whose list it was.
    #[inline]
    pub fn lcore(&self) -> Lcore {
        Lcore::new(self.0.lcore).expect("a list's lcore is in range")
    }

    /// Whether the timer goes on after this.
    #[inline]
    pub fn is_periodic(&self) -> bool {
        self.0.periodic
    }

    /// The timer's [key](crate::Client::arm_key), if it has one.
    #[inline]
    pub fn key(&self) -> Option<&[u8]> {
        self.0.key.as_ref().map(Key::as_bytes)
    }

    /// Which delivery of this expiry this is: 1 the first time, and one more each time that it is
    /// given back or its subscriber dies or panics. It stops at 65,535.
    #[inline]
    pub fn attempt(&self) -> u32 {
        self.0.attempt.into()
    }

    /// Whether this is not the first [attempt](Expiry::attempt), so that it may have been acted on
    /// already.
    #[inline]
    pub fn is_redelivered(&self) -> bool {
        self.0.attempt > 1
    }
}
