//! Which schedules to run.

use std::env;
use std::fmt::Display;

use crate::known::KNOWN_FAULTS;
use crate::runner::Pair;

/// A sample has one pair in so many.
const SAMPLE: u32 = 200;

pub enum Choice {
    All,
    /// Every schedule of some pairs, and of the known faults' examples.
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
        fastrand::Rng::with_seed(own_seed).u32(..SAMPLE) == 0
            || KNOWN_FAULTS.iter().any(|fault| fault.example == name)
    }

    /// Whether a schedule's name, or the leading parts of one, is chosen.
    pub fn has(&self, name: &impl Display) -> bool {
        let Self::Named(pattern) = self else { return true };
        let name = name.to_string();
        pattern.split('/').zip(name.split('/')).all(|(want, part)| want == "*" || want == part)
    }
}
