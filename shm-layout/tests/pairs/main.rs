//! Every pair of calls on one timer or key, against a sequential model.
//!
//! A *schedule* brings the timer to a starting state, stops a first call at one of its accesses to
//! shared memory, runs a second thread, and resumes or kills the first. After a sequel, everything
//! is delivered and freed. The answers must be those of some order of the calls, `check` must be
//! clean, and every record must be free again.
//!
//! A schedule's name is `subject/state/first/second/fate/accesses/sequel`. `SHMTIMER_PAIRS` chooses
//! schedules by the leading parts of that, where `*` stands for any one. Without it, a sample runs,
//! which `SHMTIMER_PAIRS_SEED` can vary.
//!
//! | File | Job |
//! |---|---|
//! | `calls.rs` | The calls and their answers |
//! | `starts.rs`, `scripts.rs` | What comes before a race, what races, and what follows |
//! | `model.rs`, `history.rs` | What is right, and the search for an order that makes it so |
//! | `stage.rs`, `world.rs` | Making calls on the real engine |
//! | `runner.rs`, `pause.rs` | Going through the schedules of a pair |
//! | `verdict.rs` | What is wrong |
//! | `choice.rs`, `tally.rs` | Which schedules run, and the report |

#![cfg(not(loom))]

mod calls;
mod choice;
mod history;
mod model;
mod pause;
mod runner;
mod scripts;
mod stage;
mod starts;
mod tally;
mod verdict;
mod world;

use std::sync::Mutex;
use std::thread;

use crate::calls::{Actor, Call};
use crate::choice::Choice;
use crate::runner::{Fate, Pair, Schedule};
use crate::starts::Start;
use crate::tally::Tally;
use crate::world::World;

#[test]
fn every_pair_of_calls_has_the_results_of_some_order() {
    let choice = Choice::from_environment();
    let firsts = |start: Start| scripts::firsts(start.subject).map(move |first| (start, first));
    let (work, total) = (Mutex::new(starts::all().flat_map(firsts)), Mutex::new(Tally::default()));
    let next = || work.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                let mut world = World::new();
                while let Some((start, first)) = next() {
                    let tally = explore(&mut world, start, first, &choice);
                    total.lock().unwrap().add(tally);
                }
            });
        }
    });
    total.into_inner().unwrap().conclude();
}

/// Runs the chosen pairs that begin with `first`.
fn explore(world: &mut World, start: Start, first: Call, choice: &Choice) -> Tally {
    let seconds = Vec::from_iter(scripts::seconds(start.subject));
    let pairs = seconds.iter().map(|second| Pair { start, first, second });
    let pairs = Vec::from_iter(pairs.filter(|pair| choice.has_pair(pair)));
    if pairs.is_empty() {
        return Tally::default();
    }
    // A rehearsal shows most of the memory that the pairs will use, so that few run twice.
    stage::at(world, start, false, |stage| stage.call(Actor::First, first));
    world.learn();
    loop {
        let mut tally = Tally::default();
        for fate in Fate::ALL {
            let stops = runner::stops(world, start, first, fate);
            for pair in &pairs {
                let wanted = |schedule: &Schedule| choice.has(schedule);
                let count = pair.explore(world, fate, &stops, wanted, |found| tally.note(&found));
                tally.schedules += count;
            }
        }
        if !world.learn() {
            return tally;
        }
    }
}
