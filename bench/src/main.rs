//! Measures shmtimer beside DPDK and other timer libraries. `scripts/bench` builds and runs it.
//!
//! [`peers`] puts each library behind the traits of [`interface`]; [`workloads`] drives them, and
//! explains how; [`registry`] pairs the two; [`driver`] runs each pair in a process of its own; and
//! [`report`] prints what they found.

mod case;
mod clock;
mod driver;
mod host;
mod interface;
mod peers;
mod registry;
mod report;
mod shape;
mod workloads;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use driver::Filter;

const LEAST_PUBLISHED_RUNS: u32 = 5;

/// Measures shmtimer beside other timer libraries, and prints Markdown tables.
///
/// Exits with 1 if a measurement fails its checks. A missed target is only reported.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    filter: Filter,
    /// How many times to take each measurement
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    runs: u32,
    /// Write an array of {"workload", "timers", "implementation", "ns", "runs"}; "ns" is the median
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Draw the medians at a million timers, or at the largest size below, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Keep the runs in docs/benchmark.json, and write the docs' tables and chart from that
    #[arg(long, conflicts_with_all = ["implementation", "headline", "list", "in_process"])]
    publish: bool,
    /// Measure nothing, and report the runs that the docs show. With --publish, write the docs again.
    #[arg(long, conflicts_with_all = ["Filter", "runs", "json", "chart", "list", "in_process"])]
    published: bool,
    /// List the selected measurements instead of taking them
    #[arg(long)]
    list: bool,
    /// Take the one selected measurement in this process, as for a profiler, and print it as JSON
    #[arg(long, conflicts_with_all = ["runs", "json", "chart", "list"])]
    in_process: bool,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let implementations = registry::implementations();
    let refuse =
        |why: String| -> ! { Arguments::command().error(ErrorKind::InvalidValue, why).exit() };
    let jobs = arguments.filter.select(&implementations).unwrap_or_else(|why| refuse(why));

    if arguments.published {
        print!("{}", report::markdown(&report::published(&implementations)?, &implementations));
        return if arguments.publish {
            report::publish(Default::default(), &implementations)
        } else {
            Ok(())
        };
    }
    if arguments.publish && arguments.runs < LEAST_PUBLISHED_RUNS {
        refuse(format!("--publish needs at least {LEAST_PUBLISHED_RUNS} runs"));
    }
    if arguments.list {
        jobs.iter().for_each(|job| println!("{job}"));
        return Ok(());
    }
    if arguments.in_process {
        let [job] = &jobs[..] else {
            refuse(format!("--in-process takes one measurement, but {} are selected", jobs.len()))
        };
        println!("{}", serde_json::to_string(&job.case.measure()?)?);
        return Ok(());
    }

    // A bad path should show now, not after minutes of measuring.
    for path in arguments.json.iter().chain(&arguments.chart) {
        let file = fs::OpenOptions::new().create(true).append(true).open(path);
        file.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let (results, failures) = driver::run(jobs, arguments.runs);
    println!("{}. Figures are medians; one with no ± is from a single run.\n", host::describe()?);
    print!("{}", report::markdown(&results, &implementations));
    if let Some(path) = &arguments.json {
        fs::write(path, results.to_json()?)?;
    }
    if let Some(path) = &arguments.chart {
        report::draw_chart(&results, &implementations, path)?;
    }
    ensure!(failures.is_empty(), "these failed, as told above:\n  {}", failures.join("\n  "));
    if arguments.publish { report::publish(results, &implementations) } else { Ok(()) }
}
