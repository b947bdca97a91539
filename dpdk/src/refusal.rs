//! Why a call failed.

use shmtimer_layout::Fault;

pub type Result<T = (), E = Refusal> = std::result::Result<T, E>;

/// Its tag is a word of its own, so that testing a result takes one comparison.
#[repr(u32)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// The timer is running or being configured elsewhere.
    Busy,
    Uninitialised,
    NoSuchData,
    NoSuchLcore,
    TooManyLcores,
    NotAnLcore,
    Null,
    HighAddress,
    Engine(Fault),
}

impl From<Fault> for Refusal {
    #[inline]
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Running(_) => Self::Busy,
            Fault::StaleSlot => Self::NoSuchData,
            fault => Self::Engine(fault),
        }
    }
}

impl Refusal {
    /// Whether the same call may succeed later.
    pub fn may_pass(self) -> bool {
        matches!(self, Self::Busy | Self::Engine(Fault::TimersFull | Fault::Locked(_)))
    }
}
