//! Which schedules to run.

use std::env;
use std::fmt::Display;

use crate::runner::Pair;

/// A sample has one pair in so many.
const SAMPLE: u32 = 200;

/// Every sample has these, each for a mistake that it catches.
const HARD_PAIRS: &[&str] = &[
    // A give-back that loses to a free leaves an intent that misleads a repair.
    "ServedPeriodic/with-first/GiveBackUntil/Free",
    // A dead process's arm of a key is completed after later calls on that key.
    "Keyed/with-third/ArmKey(OtherArg)/CancelKey",
    // It is not completed, though the old timer has been superseded and released.
    "Keyed/with-second/ArmKey(OtherArg)/GiveBack",
    // An arm commits against a later arming with the same deadline.
    "Polled/pending/Arm(OtherList)/Poll+Arm(OtherArg)",
    // The end of an old delivery ends a newer one.
    "Served/pending/Arm(Later)/Post+Take",
    // Timers that are freed while their list's holder is paused stay allocated.
    "Served/idle/Arm(Later)/Free+ReplaceBystanders",
    // An arm "if absent" drops a delivery that is then not finished.
    "Keyed/with-third/ArmIfAbsent(OtherArg)/Grow",
    // A one-shot that its consumer has stopped comes again when it is given back.
    "Served/with-first/Stop/Grow",
    // A death while a tick is finished has the next tick marked as a repeat.
    "ServedPeriodic/with-first/Finish/Grow",
    // A key gets a new id, though the delivery that called for one is over.
    "KeyedPeriodic/with-second/ArmKey(Later)/ArmKey(OtherArg)",
];

pub enum Choice {
    All,
    /// Every schedule of some pairs, and of the hard ones.
    Sample {
        seed: u64,
    },
    /// Those whose names begin with these parts, where `*` stands for any one.
    Named(String),
}

impl Choice {
    pub fn from_environment() -> Self {
        let seed = |text: String| text.parse().expect("SHMTIMER_PAIRS_SEED is a number");
        match env::var("SHMTIMER_PAIRS") {
            Ok(pattern) if pattern == "*" => Self::All,
            Ok(pattern) => Self::Named(pattern),
            Err(_) => Self::Sample { seed: env::var("SHMTIMER_PAIRS_SEED").map_or(0, seed) },
        }
    }

    pub fn has_pair(&self, pair: &Pair) -> bool {
        let Self::Sample { seed } = *self else { return self.has(pair) };
        // Each pair draws its own lot, so that adding a call leaves the rest of the sample alone.
        let name = pair.to_string();
        let own_seed = name.bytes().fold(seed, |sum, byte| sum.wrapping_mul(31) ^ u64::from(byte));
        fastrand::Rng::with_seed(own_seed).u32(..SAMPLE) == 0 || HARD_PAIRS.contains(&name.as_str())
    }

    /// Whether a schedule's name, or the leading parts of one, is chosen.
    pub fn has(&self, name: &impl Display) -> bool {
        let Self::Named(pattern) = self else { return true };
        let name = name.to_string();
        pattern.split('/').zip(name.split('/')).all(|(want, part)| want == "*" || want == part)
    }
}
