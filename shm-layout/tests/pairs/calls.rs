//! The calls, who makes them, and what they answer.
//!
//! To add a call, give it a variant here, an arm in `Stage::make` and one in `Model::apply`, and
//! list it in `scripts.rs`.

use shmtimer_layout::{Expiry, Fault, Found, Keyed};

/// The time of a race. Every deadline below has passed by then, but for `NOT_YET`.
pub const NOW: u64 = 1_000;
const EARLIER: u64 = 100;
const USUAL: u64 = 200;
const LATER: u64 = 300;
pub const RETRY_AT: u64 = 500;
const NOT_YET: u64 = 5_000;
pub const PERIOD: u64 = 10_000;
/// By then every arming is due, and so is a second tick.
pub const IN_THE_END: u64 = 15_000;

/// A thread. Each is in a process of its own, unless the schedule makes the first two siblings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Actor {
    First,
    Second,
    /// A consumer that is not in the race.
    Third,
    /// Takes a list's lock and does nothing with it.
    Staller,
    /// Sets the stage and clears it, and never dies.
    Keeper,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Call {
    Arm(Change),
    Stop,
    Free,
    ArmKey(Change),
    ArmIfAbsent(Change),
    CancelKey,
    /// Takes an expiry from a polled slot, and finishes it.
    Poll,
    Post,
    Take,
    /// These end the caller's newest delivery.
    Finish,
    GiveBack,
    GiveBackUntil,
    /// Ends the older of two.
    FinishOlder,
    /// Unsubscribes and detaches, with whatever it has in hand.
    Leave,
    Die,
    Reclaim,
    Grow,
    /// Frees the bystanders, and arms as many new ones: in the timer's record if that is free, or in
    /// what growth has added.
    ReplaceBystanders,
    Stall,
    Unstall,
}

/// How an arming differs from the usual one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Change {
    Same,
    Earlier,
    Later,
    NotYetDue,
    OtherList,
    OtherArg,
    /// Periodic in place of one-shot, or the reverse.
    OtherKind,
}

/// What an arming says, and its expiry repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Settings {
    pub lcore: u8,
    pub deadline: u64,
    pub arg: u64,
    pub periodic: bool,
}

impl Change {
    pub fn settings(self, actor: Actor, periodic: bool) -> Settings {
        let usual = Settings { lcore: 0, deadline: USUAL, arg: 7, periodic };
        match self {
            Self::Same => usual,
            Self::Earlier => Settings { deadline: EARLIER, ..usual },
            Self::Later => Settings { deadline: LATER, ..usual },
            Self::NotYetDue => Settings { deadline: NOT_YET, ..usual },
            Self::OtherList => Settings { lcore: 1, ..usual },
            Self::OtherArg => Settings { arg: 10 + actor as u64, ..usual },
            Self::OtherKind => Settings { periodic: !periodic, ..usual },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Done,
    Present,
    Cancelled,
    NotPending,
    Running,
    Stale,
    Locked,
    /// A poll or a take found no expiry.
    Nothing,
    Delivered {
        settings: Settings,
        missed: u64,
        attempt: u16,
    },
    /// The model never answers this.
    Failed(Fault),
}

impl From<Fault> for Answer {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Running(_) => Self::Running,
            Fault::StaleTimer => Self::Stale,
            Fault::Locked(_) => Self::Locked,
            fault => Self::Failed(fault),
        }
    }
}

impl From<Keyed> for Answer {
    fn from(keyed: Keyed) -> Self {
        match keyed {
            Keyed::Armed(_) => Self::Done,
            Keyed::Present(_) => Self::Present,
        }
    }
}

impl From<Found> for Answer {
    fn from(found: Found) -> Self {
        match found {
            Found::Cancelled => Self::Cancelled,
            Found::NotPending => Self::NotPending,
            Found::Running(_) => Self::Running,
        }
    }
}

impl From<&Expiry> for Answer {
    fn from(&Expiry { lcore, deadline, arg, periodic, missed, attempt, .. }: &Expiry) -> Self {
        Self::Delivered { settings: Settings { lcore, deadline, arg, periodic }, missed, attempt }
    }
}
