//! The figures of all runs, and the forms they are shown in.

mod chart;
mod tables;
mod targets;

pub use chart::draw_chart;
pub use tables::markdown;

use serde_json::json;

use crate::case::{Case, Outcome, median};

#[derive(Default)]
pub struct Results {
    series: Vec<Series>,
    /// The workloads that could not be measured, and why.
    skipped: Vec<(&'static str, String)>,
}

/// One figure, as each run found it.
struct Series {
    workload: String,
    timers: usize,
    implementation: &'static str,
    runs: Vec<f64>,
    huge_page_share: Option<f64>,
}

impl Series {
    fn is(&self, workload: &str, timers: usize, implementation: &str) -> bool {
        (&*self.workload, self.timers, self.implementation) == (workload, timers, implementation)
    }

    fn median(&self) -> f64 {
        median(&self.runs)
    }

    /// Half the distance between the fastest run and the slowest, over the median.
    fn spread(&self) -> f64 {
        let fastest = self.runs.iter().copied().fold(f64::INFINITY, f64::min);
        let slowest = self.runs.iter().copied().fold(0.0, f64::max);
        (slowest - fastest) / 2.0 / self.median()
    }
}

/// One time over another, taken run by run, so that both sides met the machine in the same state.
struct Ratio {
    median: f64,
    lowest: f64,
    highest: f64,
}

impl Ratio {
    /// Neither side may be empty. If one failed part-way, the runs that both completed count.
    fn of(over: &[f64], under: &[f64]) -> Self {
        let mut ratios: Vec<f64> =
            over.iter().zip(under).map(|(over, under)| over / under).collect();
        ratios.sort_by(f64::total_cmp);
        Self { median: median(&ratios), lowest: ratios[0], highest: ratios[ratios.len() - 1] }
    }
}

impl Results {
    pub fn add(&mut self, implementation: &'static str, case: &Case, outcome: Outcome) {
        let (timers, huge_page_share) = (case.timers, outcome.huge_page_share);
        self.skipped.extend(outcome.skipped.map(|why| (case.workload, why)));
        for (suffix, ns) in outcome.figures {
            let workload = format!("{}{suffix}", case.workload);
            match self.series.iter_mut().find(|each| each.is(&workload, timers, implementation)) {
                Some(series) => series.runs.push(ns),
                None => {
                    let runs = vec![ns];
                    self.series.push(Series {
                        workload,
                        timers,
                        implementation,
                        runs,
                        huge_page_share,
                    });
                }
            }
        }
    }

    pub fn to_json(&self) -> serde_json::Result<String> {
        let object = |series: &Series| {
            json!({
                "workload": series.workload,
                "timers": series.timers,
                "implementation": series.implementation,
                "ns": (series.median() * 100.0).round() / 100.0,
            })
        };
        Ok(serde_json::to_string_pretty(&self.series.iter().map(object).collect::<Vec<_>>())?
            + "\n")
    }

    fn find(&self, workload: &str, timers: usize, implementation: &str) -> Option<&Series> {
        self.series.iter().find(|series| series.is(workload, timers, implementation))
    }

    fn median(&self, workload: &str, timers: usize, implementation: &str) -> Option<f64> {
        self.find(workload, timers, implementation).map(Series::median)
    }
}

/// `items` without repeats, in the order they first appear.
pub fn distinct<I: PartialEq>(items: impl Iterator<Item = I>) -> Vec<I> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}

/// `1234567` as `1,234,567`.
fn with_commas(number: usize) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", with_commas(number / 1000), number % 1000),
    }
}

/// A figure to about three digits, or to the unit if it has more.
fn rounded(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => with_commas(value.round() as usize),
    }
}
