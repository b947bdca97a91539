//! `shmtimer doctor`: what on this host would stop a primary or make timers late, with cures.
//!
//! It changes nothing. A cure is a command for somebody who has this binary and no checkout.

mod memory;
mod processor;
mod segments;

use std::path::Path;

use anyhow::ensure;
use shmtimer::Location;
use shmtimer_layout::format::{Geometry, Segment};
use shmtimer_primary::PrimaryOptions;

use crate::human;
use crate::output::{self, printable};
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Ok,
    /// It works, and could work better.
    Advice,
    /// It does not work.
    Problem,
}

#[derive(Debug)]
struct Finding {
    verdict: Verdict,
    text: String,
    cures: Vec<String>,
}

impl Finding {
    fn ok(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Ok, text: text.into(), cures: Vec::new() }
    }

    fn advice(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Advice, ..Self::ok(text) }
    }

    fn problem(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Problem, ..Self::ok(text) }
    }

    fn cure(mut self, command: impl Into<String>) -> Self {
        self.cures.push(command.into());
        self
    }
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

/// `path` as one word for a shell, with nothing in it that a terminal would act on.
fn quoted(path: &Path) -> String {
    let bytes = path.as_os_str().as_encoded_bytes();
    if bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(byte)) {
        path.display().to_string()
    } else {
        format!("$'{}'", bytes.escape_ascii())
    }
}

/// A command of ours, aimed at `location` whatever the environment says.
fn command(verb: &str, location: &Location) -> String {
    let (prefix, dir) = (location.prefix(), quoted(location.runtime_dir()));
    format!("shmtimer {verb} --file-prefix={prefix} --runtime-dir={dir}")
}

/// A small file of the kernel's, or nothing.
fn setting(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap_or_default().trim().to_owned()
}
