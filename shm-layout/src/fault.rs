//! Why an operation was refused. Small and `Copy`, so that no hot path allocates to fail.

use std::fmt;

use crate::format::Holder;

pub type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The id names no timer: it was freed, or comes from another segment.
    StaleTimer,
    /// The id names no slot: it was freed, or comes from another segment.
    StaleSlot,
    UnknownCallback,
    /// Another thread is delivering the timer, in the process that is given.
    Running(Holder),
    /// The process that is given lives, and held a lock for as long as the caller would wait.
    Locked(Holder),
    /// The process that is given has the lcore or the subscription.
    Taken(Holder),
    /// The timer is armed in another slot than the one named.
    WrongSlot,
    TimersFull,
    SlotsFull,
    CallbacksFull,
    ProcessesFull,
    SubscribersFull,
    /// No more memory could be had for keys, for this `errno`. With zero, the index is at its limit.
    KeysFull(i32),
    /// A key is empty or too long.
    KeyLength,
    /// A timer that has a key was to be armed for another callback ID.
    KeyedElsewhere,
    NameTaken,
    /// The slot holds this many timers.
    SlotInUse(u32),
    /// The segment has grown, and this process could not map the new part, for this `errno`.
    Unmapped(i32),
    Damaged(Damage),
}

impl Fault {
    /// Whether something was only out of this process's reach, so that the work is still to do.
    #[inline]
    pub fn is_out_of_reach(self) -> bool {
        matches!(self, Self::Locked(_) | Self::Unmapped(_))
    }
}

/// The part of a segment that contradicts the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    Record,
    Block,
    Lanes,
    Pool,
    Queue,
    Capacity,
    Keys,
}

impl From<Damage> for Fault {
    #[inline]
    fn from(damage: Damage) -> Self {
        Self::Damaged(damage)
    }
}

impl Damage {
    pub fn part(self) -> &'static str {
        match self {
            Self::Record => "a timer record",
            Self::Block => "a skiplist block",
            Self::Lanes => "a skiplist's express lanes",
            Self::Pool => "the pool of skiplist blocks",
            Self::Queue => "a queue",
            Self::Capacity => "the capacity in the header",
            Self::Keys => "the index of keys",
        }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is damaged", self.part())
    }
}
