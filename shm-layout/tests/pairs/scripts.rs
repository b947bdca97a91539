//! What the first thread does, what the second does meanwhile, and what happens afterwards.

use crate::calls::Actor::*;
use crate::calls::Call::{self, *};
use crate::calls::Change::*;
use crate::starts::{Steps, Subject};

/// Each of these races each other one, and itself.
const CALLS: &[Call] = &[
    Arm(Same),
    Arm(Earlier),
    Arm(Later),
    Arm(NotYetDue),
    Arm(OtherList),
    Arm(OtherArg),
    Arm(OtherKind),
    Stop,
    Free,
    ArmKey(Same),
    ArmKey(Later),
    ArmKey(OtherArg),
    ArmIfAbsent(OtherArg),
    CancelKey,
    Poll,
    Post,
    Take,
    Finish,
    GiveBack,
    GiveBackUntil,
    Leave,
    Reclaim,
    Grow,
];

/// Longer runs for the second thread. Most bring the timer back to a state that looks like the one
/// which the first has read, so that a stale commit would succeed.
const CYCLES: &[&[Call]] = &[
    &[Stop, Arm(Same)],
    &[Arm(OtherArg), Arm(Same)],
    &[Arm(OtherList), Arm(Same)],
    &[Free, ReplaceBystanders],
    &[Grow, ReplaceBystanders],
    &[Poll, Arm(Same)],
    &[Poll, Arm(OtherArg)],
    &[Arm(Same), Poll],
    &[Arm(OtherArg), Poll, Stop],
    &[Arm(Same), Poll, Arm(Same)],
    &[Post, Take],
    &[Post, Take, GiveBack],
    &[Post, Take, Finish, Arm(Same)],
    &[Post, Take, Finish, Arm(OtherArg)],
    &[Arm(Earlier), Post, Take],
    &[Arm(Same), Post, Take, Finish],
    &[Arm(OtherArg), Post, Take, Finish],
    &[Arm(Same), Post, Take, Finish, Arm(Same), Post],
    &[CancelKey, ArmKey(Same)],
    &[ArmKey(OtherArg), CancelKey],
    &[ArmKey(Same), Post, Take],
    &[ArmKey(Same), Post, Take, Finish, ArmKey(Same)],
];

/// What follows a race, before the stage is cleared. Some damage shows only then.
pub struct Sequel {
    pub name: &'static str,
    /// Whether it adds nothing unless somebody has a delivery in hand.
    pub needs_delivery: bool,
    pub steps: Steps,
}

#[rustfmt::skip]
pub const SEQUELS: &[Sequel] = &[
    Sequel { name: "nothing", needs_delivery: false, steps: &[] },
    // The repair believes whatever the race has left in the list.
    Sequel { name: "holder-dies", needs_delivery: false, steps: &[(Staller, Stall), (Staller, Die)] },
    Sequel { name: "consumers-die", needs_delivery: true, steps: &[(First, Die), (Second, Die), (Third, Die)] },
    Sequel { name: "give-back", needs_delivery: true, steps: &[(First, GiveBack), (Second, GiveBack), (Third, GiveBack)] },
    // The end of one delivery comes after the next has begun, on the same thread.
    Sequel { name: "overlap", needs_delivery: true, steps: &[
        (Second, Arm(Same)), (Keeper, Post), (Second, Take), (Second, FinishOlder), (Second, GiveBack),
    ] },
];

pub fn firsts(subject: Subject) -> impl Iterator<Item = Call> {
    CALLS.iter().copied().filter(move |&call| subject.has(call))
}

/// Each call once, each call twice unless the second could do nothing, and the cycles.
pub fn seconds(subject: Subject) -> impl Iterator<Item = Vec<Call>> {
    let is_final = |call| matches!(call, Finish | GiveBack | GiveBackUntil | Leave | Grow);
    let once = CALLS.iter().map(|&call| vec![call]);
    let twice = CALLS.iter().filter(move |&&call| !is_final(call)).map(|&call| vec![call, call]);
    let scripts = once.chain(twice).chain(CYCLES.iter().map(|cycle| cycle.to_vec()));
    scripts.filter(move |calls| calls.iter().all(|&call| subject.has(call)))
}
