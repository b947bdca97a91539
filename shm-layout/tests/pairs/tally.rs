//! Counting schedules and violations, and passing or failing the test.

use std::collections::BTreeMap;

use crate::runner::Violation;

/// The most pairs whose violation is printed in full.
const SHOWN: usize = 10;

#[derive(Default)]
pub struct Tally {
    pub schedules: u64,
    /// The first violation of each pair that has any.
    violations: BTreeMap<String, String>,
}

impl Tally {
    pub fn note(&mut self, violation: &Violation) {
        let pair = violation.schedule.pair.to_string();
        self.violations.entry(pair).or_insert_with(|| violation.to_string());
    }

    pub fn add(&mut self, other: Self) {
        self.schedules += other.schedules;
        self.violations.extend(other.violations);
    }

    pub fn conclude(self) {
        let step = self.violations.len().div_ceil(SHOWN).max(1);
        self.violations.values().step_by(step).for_each(|violation| println!("{violation}\n"));
        println!("{} schedules", self.schedules);
        assert!(self.schedules > 0, "no schedule has that name");
        assert!(self.violations.is_empty(), "{} pairs break the guarantees", self.violations.len());
    }
}
