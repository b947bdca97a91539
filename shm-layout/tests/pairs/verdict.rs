//! Clearing the stage after a race, and saying what is wrong.

use std::fmt;

use shmtimer_layout::Fault;

use crate::calls::Actor::{First, Keeper, Second, Third};
use crate::calls::{Call, IN_THE_END};
use crate::history::Event;
use crate::model::Model;
use crate::stage::Stage;
use crate::starts::{Kind, Subject};
use crate::world::World;

pub enum Symptom {
    /// No order of the calls gives this answer.
    Impossible(Event),
    /// What `check` found first.
    Unsound(&'static str),
    BystanderLost,
    /// With every timer freed, this many records cannot be had.
    Leak(usize),
    Failed(Fault),
    Panic,
    /// The first call made fewer accesses than when it was rehearsed.
    Unrepeatable,
}

/// Has all that is left delivered and freed, which also shows the model what the race has left.
pub fn judge(world: &World, stage: &Stage, subject: Subject) -> Result<(), Symptom> {
    stage.call(Keeper, Call::Reclaim);
    stage.history.borrow_mut().end_departures();
    check(world, stage)?;
    for actor in [First, Second, Third] {
        while stage.call(actor, Call::Finish).is_some() {}
    }
    stage.now.set(IN_THE_END);
    // The last round must find nothing. Only a key can have more than one expiry to come.
    for _ in 0..if subject.kind == Kind::Keyed { 5 } else { 2 } {
        stage.perform(&[(Keeper, Call::Poll), (Keeper, Call::Post), (Keeper, Call::Take)]);
        if stage.call(Keeper, Call::Finish).is_none() && subject.kind == Kind::Keyed {
            break;
        }
    }
    stage.perform(&[(Keeper, Call::Free), (Keeper, Call::CancelKey)]);

    stage.history.borrow().explain(Model::new(subject)).map_err(Symptom::Impossible)?;
    if !stage.fire_bystanders().map_err(Symptom::Failed)? {
        return Err(Symptom::BystanderLost);
    }
    let keeper = stage.process(Keeper);
    let free = std::iter::from_fn(|| keeper.allocate(false).ok()).count();
    match keeper.segment().capacity() - free {
        0 => Ok(()),
        leaked => Err(Symptom::Leak(leaked)),
    }
}

/// It reads the whole segment, and many races end alike, so no content is checked twice.
fn check(world: &World, stage: &Stage) -> Result<(), Symptom> {
    let content = world.fingerprint();
    if !world.sound.borrow().contains(&content) {
        let findings = stage.process(Keeper).recovery().check().map_err(Symptom::Failed)?;
        findings.first().map_or(Ok(()), |finding| Err(Symptom::Unsound(finding.flaw)))?;
        world.sound.borrow_mut().insert(content);
    }
    Ok(())
}

impl fmt::Display for Symptom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Impossible(event) => write!(f, "no order of the calls explains {event}"),
            Self::Unsound(flaw) => write!(f, "check says: {flaw}"),
            Self::BystanderLost => write!(f, "the other timers did not each fire once"),
            Self::Leak(records) => write!(f, "{records} records have leaked"),
            Self::Failed(fault) => write!(f, "clearing up failed with {fault:?}"),
            Self::Panic => write!(f, "a panic"),
            Self::Unrepeatable => write!(f, "the first call ended before it could be stopped"),
        }
    }
}
