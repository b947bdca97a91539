//! Running every schedule of a pair of calls.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use shmtimer_layout::crash;

use crate::calls::Actor::{First, Second};
use crate::calls::Call;
use crate::history::History;
use crate::pause::{self, Point};
use crate::scripts::{SEQUELS, Sequel};
use crate::stage::{self, Stage};
use crate::starts::Start;
use crate::verdict::{Symptom, judge};
use crate::world::World;

#[derive(Clone, Copy)]
pub struct Pair<'a> {
    pub start: Start,
    pub first: Call,
    pub second: &'a [Call],
}

/// What becomes of the first thread once it has stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Resumes,
    /// As `Resumes`, and the second thread is in the same process.
    ResumesAfterSibling,
    /// It is paused while the second runs, and then killed.
    DiesAfter,
    /// It is dead, but not yet reclaimed, when the second begins.
    DiesBefore,
}

#[derive(Clone, Copy)]
pub struct Schedule<'a> {
    pub pair: Pair<'a>,
    pub fate: Fate,
    /// How many accesses the first call makes before it stops.
    pub accesses: u64,
    pub sequel: &'static Sequel,
}

pub struct Violation<'a> {
    pub schedule: Schedule<'a>,
    pub symptom: Symptom,
    pub history: History,
}

/// All that a race leaves behind: the segment's fingerprint, and what the callers know.
type Outcome = (u64, History);

impl Fate {
    pub const ALL: [Self; 4] =
        [Self::Resumes, Self::ResumesAfterSibling, Self::DiesAfter, Self::DiesBefore];

    pub fn is_death(self) -> bool {
        matches!(self, Self::DiesAfter | Self::DiesBefore)
    }

    fn has_siblings(self) -> bool {
        self == Self::ResumesAfterSibling
    }
}

/// After how many accesses `first` is to be stopped.
pub fn stops(world: &World, start: Start, first: Call, fate: Fate) -> Vec<u64> {
    let points = pause::points(|set_trap| {
        stage::at(world, start, fate.has_siblings(), |stage| {
            set_trap();
            stage.call(First, first);
            crash::disarm();
        })
    });
    // A death before a read leaves the same as a death before the next write.
    let matters = |point: &Point| point.is_write || !fate.is_death();
    points.into_iter().filter(matters).map(|point| point.access).collect()
}

impl<'a> Pair<'a> {
    /// Runs each schedule with this `fate` that is `wanted`, and returns how many it ran.
    pub fn explore(
        self,
        world: &World,
        fate: Fate,
        stops: &[u64],
        wanted: impl Fn(&Schedule) -> bool,
        mut report: impl FnMut(Violation<'a>),
    ) -> u64 {
        if !self.suits(world, fate) {
            return 0;
        }
        let (mut count, mut outcomes) = (0, Vec::new());
        for &accesses in stops {
            // Judging costs far more than racing, and most stops end just as an earlier one did.
            // So the first run at a stop says which sequels could show anything new.
            let mut promise = None;
            for sequel in SEQUELS {
                let schedule = Schedule { pair: self, fate, accesses, sequel };
                let is_worthwhile = |promise: Promise| promise >= Promise::needed_by(sequel);
                if promise.is_none_or(is_worthwhile) && wanted(&schedule) {
                    count += 1;
                    let violation = schedule.run(world, |stage| {
                        let assess = || Promise::of(world, stage, &mut outcomes);
                        is_worthwhile(*promise.get_or_insert_with(assess))
                    });
                    violation.into_iter().for_each(&mut report);
                }
            }
        }
        count
    }

    fn suits(self, world: &World, fate: Fate) -> bool {
        let Self { start, first, second } = self;
        // Only a delivery belongs to a thread, so without one a sibling is like any other process.
        let mut calls = start.steps.iter().map(|(_, call)| call).chain([&first]).chain(second);
        let has_delivery = calls.any(|call| matches!(call, Call::Poll | Call::Take));
        (has_delivery || !fate.has_siblings())
            && stage::at(world, start, fate.has_siblings(), |stage| {
                stage.can(First, first) && stage.can(Second, second[0])
            })
    }
}

/// How much is to be learnt from what a race has left.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Promise {
    SeenBefore,
    New,
    NewWithDelivery,
}

impl Promise {
    /// Adds the outcome to those that have been `seen`.
    fn of(world: &World, stage: &Stage, seen: &mut Vec<Outcome>) -> Self {
        let outcome = (world.fingerprint(), stage.history.borrow().clone());
        if seen.contains(&outcome) {
            return Self::SeenBefore;
        }
        seen.push(outcome);
        if stage.has_delivery_in_hand() { Self::NewWithDelivery } else { Self::New }
    }

    fn needed_by(sequel: &Sequel) -> Self {
        if sequel.needs_delivery { Self::NewWithDelivery } else { Self::New }
    }
}

impl<'a> Schedule<'a> {
    /// Runs the race, and then the sequel and the judge if it is `worth_judging`.
    fn run(
        self,
        world: &World,
        worth_judging: impl FnOnce(&Stage) -> bool,
    ) -> Option<Violation<'a>> {
        let start = self.pair.start;
        stage::at(world, start, self.fate.has_siblings(), |stage| {
            let verdict = catch_unwind(AssertUnwindSafe(|| {
                self.race(stage)?;
                if !worth_judging(stage) {
                    return Ok(());
                }
                stage.flush_posters();
                stage.perform(self.sequel.steps);
                judge(world, stage, start.subject)
            }));
            let symptom = verdict.unwrap_or(Err(Symptom::Panic)).err()?;
            Some(Violation { schedule: self, symptom, history: stage.history.take() })
        })
    }

    fn race(self, stage: &Stage) -> Result<(), Symptom> {
        let Pair { first, second, .. } = self.pair;
        let run_second =
            || pause::bounded(|| second.iter().for_each(|&call| _ = stage.call(Second, call)));
        let was_stopped = pause::interrupt(|| _ = stage.call(First, first), self.accesses, &|| {
            if self.fate != Fate::DiesBefore {
                stage.is_paused.set(true);
                run_second();
                stage.is_paused.set(false);
            }
            if self.fate.is_death() {
                crash::die();
            }
        });
        if self.fate.is_death() {
            stage.call(First, Call::Die);
        }
        if self.fate == Fate::DiesBefore {
            run_second();
        }
        was_stopped.then_some(()).ok_or(Symptom::Unrepeatable)
    }
}

impl fmt::Display for Pair<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let second = Vec::from_iter(self.second.iter().map(|call| format!("{call:?}")));
        write!(f, "{}/{:?}/{}", self.start, self.first, second.join("+"))
    }
}

impl fmt::Display for Schedule<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{:?}/{}/{}", self.pair, self.fate, self.accesses, self.sequel.name)
    }
}

impl fmt::Display for Violation<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { schedule, symptom, history } = self;
        write!(f, "{symptom}\n{history}  To replay it: scripts/check-pairs '{schedule}'")
    }
}
