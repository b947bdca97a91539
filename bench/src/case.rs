//! A case is one workload at one size and number of lists, for one implementation: what a child process measures.

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub struct Case {
    pub workload: &'static str,
    pub timers: usize,
    pub lists: usize,
    /// Left out unless the command line names the implementation, and the workload or size.
    pub on_request: bool,
    measure: Box<dyn Fn(usize) -> Result<Outcome>>,
}

impl Case {
    /// `measure` is given `timers`, and has a process to itself.
    pub fn new(
        workload: &'static str,
        timers: usize,
        measure: impl Fn(usize) -> Result<Outcome> + 'static,
    ) -> Self {
        Self { workload, timers, lists: 1, on_request: false, measure: Box::new(measure) }
    }

    /// Records how many lists the measurement uses.
    pub fn over(self, lists: usize) -> Self {
        Self { lists, ..self }
    }

    pub fn measure(&self) -> Result<Outcome> {
        (self.measure)(self.timers)
    }
}

/// The name of a figure's row in the report: `expire` for one list, and `expire/16` for sixteen.
pub fn row_name(figure: &str, lists: usize) -> String {
    if lists == 1 { figure.to_owned() } else { format!("{figure}/{lists}") }
}

/// What one run of a case found.
#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    /// Nanoseconds, each with the suffix that makes the workload's name into its row's name.
    /// A figure in another unit names that in its suffix.
    pub figures: Vec<(String, f64)>,
    pub huge_page_share: Option<f64>,
    /// Why there are no figures, if this host does not allow the measurement.
    pub skipped: Option<String>,
}

impl Outcome {
    /// One figure, in a row named after the workload.
    pub fn of(ns: f64) -> Self {
        Self::default().and("", ns)
    }

    pub fn skipped(why: String) -> Self {
        Self { skipped: Some(why), ..Self::default() }
    }

    pub fn and(mut self, suffix: &str, ns: f64) -> Self {
        self.figures.push((suffix.to_owned(), ns));
        self
    }

    /// Adds the percentiles of `lateness`, which must not be empty.
    pub fn and_lateness(self, lateness: Vec<i64>) -> Self {
        self.and_percentiles("-lateness", lateness)
    }

    pub fn and_percentiles(mut self, suffix: &str, mut times: Vec<i64>) -> Self {
        times.sort_unstable();
        for (name, per_mille) in [("p50", 500), ("p99", 990), ("p99.9", 999)] {
            let rank = (times.len() * per_mille).div_ceil(1000);
            self = self.and(&format!("{suffix}-{name}"), times[rank - 1] as f64);
        }
        self
    }
}

/// The median of `values`, which must not be empty.
pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}
