//! `shmtimer doctor`: what on this host would stop a primary or make timers late, with cures.
//!
//! It changes nothing. A cure is a command for somebody who has this binary and no checkout.

mod finding;
mod memory;
mod processor;
mod segments;
mod setting;

use anyhow::ensure;
use shmtimer::Location;
use shmtimer_layout::format::{Geometry, Segment};
use shmtimer_primary::PrimaryOptions;

use self::finding::{Finding, Verdict};
use crate::escape::printable;
use crate::human;
use crate::output;
use crate::snapshot::Snapshot;

/// Check this host, and print the command that cures each problem
///
/// It looks at huge pages, room in shared memory, the clock source, CPUs, permissions and leftover
/// segments, and changes nothing. It fails on a problem, but not on advice.
#[derive(clap::Args)]
pub struct Args {
    /// Check for room for a new segment of this many timers [default: 262144]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(PrimaryOptions::MAX_TIMERS_LIMIT)))]
    max_timers: Option<u32>,
}

pub fn run(args: Args, location: &Location) -> anyhow::Result<()> {
    let timers = args.max_timers.unwrap_or(PrimaryOptions::DEFAULT_MAX_TIMERS);
    let geometry = Geometry::new(timers).expect("the parser checked its range");
    let (needed, snapshot) = (Segment::size(geometry) as u64, Snapshot::at(location));
    let existing = snapshot.as_ref().ok().filter(|_| args.max_timers.is_none());
    let sections = [
        ("huge pages", vec![memory::huge_pages(needed, existing)]),
        ("memory", vec![memory::room(location, needed, existing)]),
        ("clock", vec![processor::clock()]),
        ("CPUs", processor::cpus()),
        ("permissions", vec![segments::permissions(location, &snapshot)]),
        ("segments", segments::survey(location)),
    ];

    let (mut report, mut problems) = (String::new(), 0);
    for (subject, findings) in sections {
        for Finding { verdict, text, cures } in findings {
            problems += u64::from(verdict == Verdict::Problem);
            let verdict = match verdict {
                Verdict::Ok => "ok",
                Verdict::Advice => "advice",
                Verdict::Problem => "PROBLEM",
            };
            report += &format!("{verdict:8} {subject:12} {}\n", printable(&text));
            report.extend(cures.iter().map(|cure| format!("{:21} $ {}\n", "", printable(cure))));
        }
    }
    output::write(report)?;
    ensure!(problems == 0, "found {}", human::plural(problems, "problem", "problems"));
    Ok(())
}
