//! The figures of all runs, and the forms they are shown in.

mod chart;
mod headline;
mod publish;
mod tables;
mod targets;

pub use chart::draw_chart;
pub use headline::is_in_headline;
pub use publish::{publish, published};
pub use tables::markdown;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::case::{Case, Outcome, median, row_name};
use crate::registry::Implementation;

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

/// A series, as JSON has it.
#[derive(Serialize, Deserialize)]
struct Row {
    workload: String,
    timers: usize,
    implementation: String,
    /// The median of the runs.
    ns: f64,
    runs: Vec<f64>,
}

/// A workload, its size and its implementation.
type Name<'a> = (&'a str, usize, &'a str);

/// The median and the range of some runs.
#[derive(Clone, Copy)]
struct Spread {
    median: f64,
    lowest: f64,
    highest: f64,
}

impl Spread {
    /// There must be a run.
    fn of(mut runs: Vec<f64>) -> Self {
        runs.sort_by(f64::total_cmp);
        Self { median: median(&runs), lowest: runs[0], highest: runs[runs.len() - 1] }
    }

    /// One time over another, taken run by run, so that both sides met the machine in the same state.
    /// If one failed part-way, the runs that both completed count.
    fn of_ratios(over: &[f64], under: &[f64]) -> Self {
        Self::of(over.iter().zip(under).map(|(over, under)| over / under).collect())
    }
}

impl Results {
    pub fn add(&mut self, implementation: &'static str, case: &Case, outcome: Outcome) {
        let (timers, huge_page_share) = (case.timers, outcome.huge_page_share);
        self.skipped.extend(outcome.skipped.map(|why| (case.workload, why)));
        for (suffix, ns) in outcome.figures {
            let workload = row_name(&format!("{}{suffix}", case.workload), case.lists);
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

    /// An array, with a line for each series.
    pub fn to_json(&self) -> Result<String> {
        let round = |ns: f64| (ns * 100.0).round() / 100.0;
        let line = |series: &Series| {
            serde_json::to_string(&Row {
                workload: series.workload.clone(),
                timers: series.timers,
                implementation: series.implementation.to_owned(),
                ns: round(series.median()),
                runs: series.runs.iter().copied().map(round).collect(),
            })
        };
        let lines = self.series.iter().map(line).collect::<Result<Vec<_>, _>>()?;
        Ok(format!("[\n{}\n]\n", lines.join(",\n")))
    }

    fn from_json(text: &str, implementations: &[Implementation]) -> Result<Self> {
        let series = |Row { workload, timers, implementation, runs, .. }| {
            let known =
                implementations.iter().find(|each| each.name == implementation && !runs.is_empty());
            let implementation =
                known.with_context(|| format!("no runs of {implementation:?} can be read"))?.name;
            Ok(Series { workload, timers, implementation, runs, huge_page_share: None })
        };
        let rows: Vec<Row> = serde_json::from_str(text)?;
        Ok(Self {
            series: rows.into_iter().map(series).collect::<Result<_>>()?,
            skipped: Vec::new(),
        })
    }

    /// A row that `new` has replaces the old one of every implementation, so that ratios are of one run.
    fn updated_by(mut self, new: Self) -> Self {
        let is_new = |old: &Series| {
            new.series.iter().any(|new| (&new.workload, new.timers) == (&old.workload, old.timers))
        };
        self.series.retain(|old| !is_new(old));
        self.series.extend(new.series);
        self.series.sort_by_key(|series| series.timers);
        self
    }

    fn ratio(&self, (workload, timers): (&str, usize), over: &str, under: &str) -> Option<Spread> {
        self.ratio_of((workload, timers, over), (workload, timers, under))
    }

    fn ratio_of(&self, over: Name, under: Name) -> Option<Spread> {
        let [over, under] = [over, under].map(|name| self.find(name.0, name.1, name.2));
        Some(Spread::of_ratios(&over?.runs, &under?.runs))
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
