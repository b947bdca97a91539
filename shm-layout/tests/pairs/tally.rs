//! Counting schedules and violations, and passing or failing the test.

use std::collections::{BTreeMap, BTreeSet};

use crate::choice::Choice;
use crate::known::KNOWN_FAULTS;
use crate::runner::Violation;

/// The most pairs whose violation is printed in full.
const SHOWN: usize = 10;

#[derive(Default)]
pub struct Tally {
    pub schedules: u64,
    /// For each known fault, how many violations it explains, and one of them.
    known: BTreeMap<&'static str, (u64, String)>,
    /// The known faults that their own examples have shown.
    confirmed: BTreeSet<&'static str>,
    /// For each pair, its first violation that is not known.
    unknown: BTreeMap<String, String>,
}

impl Tally {
    pub fn note(&mut self, violation: &Violation) {
        let (pair, describe) = (violation.schedule.pair.to_string(), || violation.to_string());
        let Some(fault) = KNOWN_FAULTS.iter().find(|fault| (fault.matches)(violation)) else {
            self.unknown.entry(pair).or_insert_with(describe);
            return;
        };
        self.known.entry(fault.description).or_insert_with(|| (0, describe())).0 += 1;
        if pair == fault.example {
            self.confirmed.insert(fault.description);
        }
    }

    pub fn add(&mut self, other: Self) {
        self.schedules += other.schedules;
        self.confirmed.extend(other.confirmed);
        self.unknown.extend(other.unknown);
        for (description, (count, violation)) in other.known {
            self.known.entry(description).or_insert((0, violation)).0 += count;
        }
    }

    pub fn conclude(self, choice: &Choice) {
        let is_replay = matches!(choice, Choice::Named(_));
        for (description, (count, violation)) in &self.known {
            println!("Known, and seen {count} times: {description}");
            if is_replay {
                println!("{violation}\n");
            }
        }
        self.unknown.values().take(SHOWN).for_each(|violation| println!("{violation}\n"));
        println!("{} schedules", self.schedules);

        assert!(self.schedules > 0, "no schedule has that name");
        assert!(self.unknown.is_empty(), "{} pairs break the guarantees", self.unknown.len());
        let descriptions = KNOWN_FAULTS.iter().map(|fault| fault.description);
        let gone = Vec::from_iter(descriptions.filter(|fault| !self.confirmed.contains(fault)));
        assert!(is_replay || gone.is_empty(), "remove what is mended from known.rs: {gone:#?}");
    }
}
