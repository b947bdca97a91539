//! The states in which a race begins: a kind of timer, and the calls that lead up to the race.

use std::fmt;

use crate::calls::Actor::{self, *};
use crate::calls::Call::{self, *};
use crate::calls::Change::*;

/// The timer that all calls are about.
#[derive(Clone, Copy)]
pub struct Subject {
    pub kind: Kind,
    pub periodic: bool,
}

/// All but the first are in a served slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Polled,
    Served,
    Keyed,
    /// It dies with the first process.
    Owned,
    /// It is freed on delivery.
    SingleUse,
}

const SUBJECTS: [Subject; 8] = [
    Subject { kind: Kind::Polled, periodic: false },
    Subject { kind: Kind::Polled, periodic: true },
    Subject { kind: Kind::Served, periodic: false },
    Subject { kind: Kind::Served, periodic: true },
    Subject { kind: Kind::Keyed, periodic: false },
    Subject { kind: Kind::Keyed, periodic: true },
    Subject { kind: Kind::Owned, periodic: false },
    Subject { kind: Kind::SingleUse, periodic: false },
];

pub type Steps = &'static [(Actor, Call)];

const ARM: (Actor, Call) = (Keeper, Arm(Same));
const POST: (Actor, Call) = (Keeper, Post);

/// Each begins with an idle timer, and is used for every subject that has its calls.
#[rustfmt::skip]
const STATES: &[(&str, Steps)] = &[
    ("idle", &[]),
    ("absent", &[(Keeper, CancelKey)]),
    ("pending", &[ARM]),
    ("postponed", &[(Keeper, Arm(Earlier)), ARM]),
    ("armed-in-a-stall", &[(Keeper, Arm(Later)), (Staller, Stall), ARM, (Staller, Unstall)]),
    ("fired", &[ARM, (Keeper, Poll)]),
    ("armed-late", &[(Keeper, Poll), ARM]),
    ("queued", &[ARM, POST]),
    ("given-back", &[ARM, POST, (Third, Take), (Third, GiveBack)]),
    ("with-first", &[ARM, POST, (First, Take)]),
    ("with-second", &[ARM, POST, (Second, Take)]),
    ("with-third", &[ARM, POST, (Third, Take)]),
    ("with-the-dead", &[ARM, POST, (Third, Take), (Third, Die)]),
    ("reset-by-first", &[ARM, POST, (First, Take), (First, Arm(Same)), POST]),
];

#[derive(Clone, Copy)]
pub struct Start {
    pub subject: Subject,
    pub state: &'static str,
    pub steps: Steps,
}

pub fn all() -> impl Iterator<Item = Start> {
    let starts =
        |subject| STATES.iter().map(move |&(state, steps)| Start { subject, state, steps });
    let is_possible = |start: &Start| start.steps.iter().all(|&(_, call)| start.subject.has(call));
    SUBJECTS.into_iter().flat_map(starts).filter(is_possible)
}

impl Subject {
    /// Whether `call` applies to such a timer.
    pub fn has(self, call: Call) -> bool {
        match call {
            ArmKey(_) | ArmIfAbsent(_) | CancelKey => self.kind == Kind::Keyed,
            Poll => self.kind == Kind::Polled,
            Post | Take | Finish | FinishOlder | GiveBack | GiveBackUntil => {
                self.kind != Kind::Polled
            }
            _ => true,
        }
    }
}

impl fmt::Display for Start {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Subject { kind, periodic } = self.subject;
        write!(f, "{kind:?}{}/{}", if periodic { "Periodic" } else { "" }, self.state)
    }
}
