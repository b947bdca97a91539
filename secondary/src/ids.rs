//! The numbers that name a timer or a callback in every process.

use std::fmt;

use shmtimer_layout::format;

/// Names a timer in every attached process, until the timer is freed.
///
/// As text it is sixteen hexadecimal digits, which JSON readers cannot round as they would a number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TimerId(pub(crate) format::TimerId);

impl TimerId {
    /// The id as a number.
    pub const fn to_bits(self) -> u64 {
        self.0.0
    }

    /// The reverse of [`TimerId::to_bits`]. Any other number gives a stale id.
    pub const fn from_bits(bits: u64) -> Self {
        Self(format::TimerId(bits))
    }
}

impl fmt::Display for TimerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.to_bits())
    }
}

impl fmt::Debug for TimerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TimerId({self})")
    }
}

/// A small number, registered by name, that says what an expiry is for. It stands where DPDK has
/// a function pointer, and is the same in every process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallbackId(pub(crate) format::CallbackId);

impl CallbackId {
    /// The one named `default`, which every segment has.
    pub const DEFAULT: Self = Self(format::CallbackId::DEFAULT);

    /// The number, which is below 512.
    pub const fn to_bits(self) -> u16 {
        self.0.0
    }

    /// The reverse of [`CallbackId::to_bits`]. A number that is not registered is refused when used.
    pub const fn from_bits(bits: u16) -> Self {
        Self(format::CallbackId(bits))
    }
}

impl fmt::Display for CallbackId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_bits().fmt(f)
    }
}
