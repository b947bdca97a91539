//! Chooses the measurements, and takes each in a child process.
//!
//! A run goes through every workload and size, and through the implementations within each, so a
//! drift in the machine's speed falls on all alike. A child starts with a fresh heap, and with glibc
//! told to put it on transparent huge pages, which matches the 2 MiB pages of shmtimer and DPDK.

use std::process::{Command, Stdio};
use std::{env, fmt};

use anyhow::{Context, Result, ensure};

use crate::case::{Case, Outcome, row_name};
use crate::peers::{self, dpdk::DROP_IN_FILE};
use crate::registry::{DPDK, DROP_IN, FROM_C, Implementation, OURS};
use crate::report::{Results, is_in_headline};
use crate::workloads::FEW;

/// Needs glibc 2.35. The padding makes the heap grow by enough for small tables to get huge pages.
const HUGE_MALLOC: &str = "glibc.malloc.hugetlb=1:glibc.malloc.top_pad=8388608";

#[derive(clap::Args)]
pub struct Filter {
    /// Only these workloads, as --list names them
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    workload: Vec<String>,
    /// Only these sizes
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    timers: Vec<usize>,
    /// Only these numbers of lists
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    lists: Vec<usize>,
    /// Only these implementations
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    implementation: Vec<String>,
    /// Only the README's table, which takes about five minutes
    #[arg(long, conflicts_with_all = ["workload", "timers", "lists", "implementation"])]
    headline: bool,
    /// Only the work of a service core: many lists, served slots and periodic timers
    #[arg(long, conflicts_with_all = ["workload", "timers", "lists", "implementation", "headline"])]
    service_core: bool,
}

#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub implementation: &'static str,
    pub case: &'a Case,
}

impl Filter {
    /// The jobs that pass, in the order to run them, or why there are none.
    pub fn select<'a>(&self, all: &'a [Implementation]) -> Result<Vec<Job<'a>>, String> {
        let jobs_of = |each: &'a Implementation| {
            each.cases.iter().map(|case| Job { implementation: each.name, case })
        };
        let all: Vec<Job> = all.iter().flat_map(jobs_of).collect();
        known("--workload", &self.workload, all.iter().map(|job| job.case.workload))?;
        known("--timers", &self.timers, all.iter().map(|job| job.case.timers))?;
        known("--lists", &self.lists, all.iter().map(|job| job.case.lists))?;
        known("--implementation", &self.implementation, all.iter().map(|job| job.implementation))?;

        let mut jobs: Vec<Job> = all.iter().copied().filter(|job| self.passes(job)).collect();
        jobs.sort_by_key(|job| {
            let workload = all.iter().position(|other| other.case.workload == job.case.workload);
            (job.case.timers, workload, job.case.lists)
        });
        if jobs.is_empty() {
            return Err("no measurement passes all the filters; --list shows what there is".into());
        }
        Ok(jobs)
    }

    fn passes(&self, job: &Job) -> bool {
        if self.headline {
            let is_main = [OURS, FROM_C, DPDK].contains(&job.implementation);
            return is_in_headline(job.case) && is_main;
        }
        if self.service_core {
            return is_of_service_core(job.case) && !job.case.on_request;
        }
        let named = |names: &[String], name| names.is_empty() || names.iter().any(|n| n == name);
        let narrowed = !self.workload.is_empty() || !self.timers.is_empty();
        named(&self.workload, job.case.workload)
            && named(&self.implementation, job.implementation)
            && (self.timers.is_empty() || self.timers.contains(&job.case.timers))
            && (self.lists.is_empty() || self.lists.contains(&job.case.lists))
            && (!job.case.on_request || narrowed && !self.implementation.is_empty())
    }
}

/// This leaves out the sizes at which `expire` and `idle-poll` are among the single operations.
fn is_of_service_core(case: &Case) -> bool {
    case.lists > 1
        || case.workload.starts_with("served")
        || case.workload == "periodic"
        || (case.workload, case.timers) == ("expire", FEW)
}

fn known(
    flag: &str,
    given: &[impl ToString],
    choices: impl Iterator<Item = impl ToString>,
) -> Result<(), String> {
    let choices = crate::report::distinct(choices.map(|choice| choice.to_string()));
    match given.iter().map(ToString::to_string).find(|value| !choices.contains(value)) {
        Some(value) => Err(format!("{flag} {value:?} is none of {}", choices.join(", "))),
        None => Ok(()),
    }
}

/// Takes each measurement `runs` times. One that fails is dropped, and named in the second result.
pub fn run(mut jobs: Vec<Job>, runs: u32) -> (Results, Vec<String>) {
    let (mut results, mut failures) = (Results::default(), Vec::new());
    for run in 1..=runs {
        jobs.retain(|job| {
            eprintln!("run {run} of {runs}: {job}");
            match job.measure_in_child() {
                Ok(outcome) => {
                    results.add(job.implementation, job.case, outcome);
                    true
                }
                Err(error) => {
                    eprintln!("FAILED: {job}: {error:#}");
                    failures.push(job.to_string());
                    false
                }
            }
        });
    }
    (results, failures)
}

impl Job<'_> {
    fn measure_in_child(&self) -> Result<Outcome> {
        let mut child = Command::new(env::current_exe()?);
        child.args(["--in-process", "--implementation", self.implementation]);
        child.args(["--workload", self.case.workload, "--timers", &self.case.timers.to_string()]);
        child.args(["--lists", &self.case.lists.to_string()]);
        child.env("GLIBC_TUNABLES", HUGE_MALLOC).stderr(Stdio::inherit());
        if self.implementation == DROP_IN {
            // By name, since LD_PRELOAD cannot hold a path with a space in it.
            let mut search = vec![peers::directory_of(DROP_IN_FILE)?];
            search.extend(env::var_os("LD_LIBRARY_PATH").iter().flat_map(env::split_paths));
            child.env("LD_LIBRARY_PATH", env::join_paths(search)?).env("LD_PRELOAD", DROP_IN_FILE);
            child.env("SHMTIMER_MAX_TIMERS", (self.case.timers + 1).to_string());
        }
        let output = child.output()?;
        ensure!(output.status.success(), "the child ended with {}", output.status);
        let text = String::from_utf8_lossy(&output.stdout);
        Ok(serde_json::from_str(text.lines().last().context("the child printed nothing")?)?)
    }
}

impl fmt::Display for Job<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = row_name(self.case.workload, self.case.lists);
        write!(f, "{name:<18}{:>9}  {}", self.case.timers, self.implementation)
    }
}
