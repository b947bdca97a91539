//! The tables of the docs, written from the runs that `docs/benchmark.json` keeps.
//!
//! A table stands between `<!-- figures: NAME -->` and `<!-- end -->`. Every cell is the median of
//! the runs, with the lowest and the highest in brackets.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::targets::{self, OPERATIONS, WHOLE_LIFE};
use super::{Results, Spread, draw_chart, with_commas};
use crate::registry::{DPDK, DROP_IN, FROM_C, Implementation, OURS, TABLE, TIMERFD};
use crate::workloads::served::FEW;
use crate::workloads::{MILLION, THOUSAND, burst_rival, keepalive_cpu, threads};

const PAGES: [&str; 2] = ["README.md", "docs/benchmark.md"];
const OPENING: &str = "<!-- figures: ";
const END: &str = "<!-- end -->";

/// What `--headline` measures, at a million timers.
pub const HEADLINE: [&str; 5] = ["served", "arm", "rearm-random", "cancel", "expire"];

type Rows = Vec<Vec<String>>;

fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The runs behind the docs.
pub fn published(implementations: &[Implementation]) -> Result<Results> {
    let path = in_checkout("docs/benchmark.json");
    let text =
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    Results::from_json(&text, implementations)
}

/// Puts `new` in place of the same measurements among the kept runs, and writes the docs again.
pub fn publish(new: Results, implementations: &[Implementation]) -> Result<()> {
    let results = published(implementations)?.updated_by(new);
    fs::write(in_checkout("docs/benchmark.json"), results.to_json()?)?;
    draw_chart(&results, implementations, &in_checkout("docs/benchmark.svg"))?;
    for path in PAGES.map(in_checkout) {
        fs::write(&path, fill(&fs::read_to_string(&path)?, &results)?)?;
    }
    Ok(())
}

fn fill(page: &str, results: &Results) -> Result<String> {
    let mut parts = page.split(OPENING);
    let mut filled = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (name, rest) = part.split_once(" -->").context("a table's name has no end")?;
        let (_, rest) =
            rest.split_once(END).with_context(|| format!("table {name} lacks {END}"))?;
        filled += &format!("{OPENING}{name} -->\n{}{END}{rest}", markdown(results.table(name)?));
    }
    Ok(filled)
}

fn markdown(mut rows: Rows) -> String {
    rows.insert(
        1,
        (0..rows[0].len()).map(|column| if column == 0 { "---" } else { "---:" }.into()).collect(),
    );
    rows.iter().map(|row| format!("|{}|\n", row.join("|"))).collect()
}

fn cell(spread: Option<Spread>, divisor: f64) -> String {
    let show = |value: f64| two_digits(value / divisor);
    spread.map_or(String::new(), |s| {
        format!("{} ({}–{})", show(s.median), show(s.lowest), show(s.highest))
    })
}

/// The runs differ by more than a third digit would tell.
fn two_digits(value: f64) -> String {
    match value {
        ..0.995 => format!("{value:.2}"),
        ..9.95 => format!("{value:.1}"),
        _ => with_commas(value.round() as usize),
    }
}

fn grid<R>(
    corner: &str,
    columns: &[&str],
    rows: impl IntoIterator<Item = (String, R)>,
    cell: impl Fn(&R, &str) -> String,
) -> Rows {
    let header = [corner].iter().chain(columns).map(|&name| name.to_owned()).collect();
    let row = |(label, row): (String, R)| {
        [label].into_iter().chain(columns.iter().map(|c| cell(&row, c))).collect()
    };
    [header].into_iter().chain(rows.into_iter().map(row)).collect()
}

fn subjects(names: &[&'static str], sizes: &[usize]) -> Vec<(String, (&'static str, usize))> {
    let label = |name| match name {
        OURS => "Rust",
        FROM_C => "C",
        TABLE => "Rust, ids from a table",
        _ => "drop-in",
    };
    let of_size = |&timers: &usize| {
        names
            .iter()
            .map(move |&name| (format!("{}, {}", with_commas(timers), label(name)), (name, timers)))
    };
    sizes.iter().flat_map(of_size).collect()
}

impl Results {
    fn table(&self, name: &str) -> Result<Rows> {
        let against_dpdk = |columns, subjects| {
            grid("Timers", columns, subjects, |&(subject, timers), workload| {
                cell(self.ratio((workload, timers), DPDK, subject), 1.0)
            })
        };
        Ok(match name {
            "headline" => against_dpdk(&HEADLINE, subjects(&[OURS, FROM_C], &[MILLION])),
            "served" => against_dpdk(
                &["served", "served-singly"],
                subjects(&[OURS, FROM_C], &[MILLION, FEW]),
            ),
            "operations" => against_dpdk(
                &[&OPERATIONS[..], &["poll-one"]].concat(),
                subjects(&[OURS, FROM_C, DROP_IN], &[MILLION, THOUSAND]),
            ),
            "autotest" => against_dpdk(
                &["autotest-append", "autotest-reset", "autotest-callback"],
                subjects(&[DROP_IN], &[MILLION]),
            ),
            "whole-life" => {
                let rows =
                    [subjects(&[OURS, TABLE], &[MILLION]), subjects(&[OURS], &[100_000, THOUSAND])];
                grid(
                    "Timers",
                    &[&WHOLE_LIFE[..], &["timeouts-burst"]].concat(),
                    rows.concat(),
                    |&(subject, timers), workload| {
                        let peer = targets::fastest_peer(self, workload, timers);
                        cell(
                            peer.and_then(|peer| self.ratio((workload, timers), peer, subject)),
                            1.0,
                        )
                    },
                )
            }
            "others" => self.other_ratios(),
            "times" => self.times(),
            "missed" => self.missed(),
            _ => bail!("there is no table called {name:?}"),
        })
    }

    fn other_ratios(&self) -> Rows {
        let peer = |workload, timers, peer| ((workload, timers, peer), (workload, timers, OURS));
        let own = |over, under, timers| ((over, timers, OURS), (under, timers, OURS));
        let rows = [
            (
                "DPDK's event adapter over ours, `served`, 10,000",
                peer("served", FEW, "dpdk-adapter"),
            ),
            (
                "DPDK over ours, `served-steady` median lateness",
                peer("served-steady-lateness-p50", FEW, DPDK),
            ),
            ("DPDK over ours, `cross-process` arm", peer("cross-process-arm", MILLION, DPDK)),
            ("The same, median lateness", peer("cross-process-lateness-p50", MILLION, DPDK)),
            ("The same, 99.9th percentile", peer("cross-process-lateness-p99.9", MILLION, DPDK)),
            ("DPDK over ours, `cancel-burst`", peer("cancel-burst", MILLION, DPDK)),
            (
                "timerfd over ours, `sleeping` median lateness",
                peer("sleeping-lateness-p50", 1, TIMERFD),
            ),
            ("Re-arm by key over `rearm-random`", own("key-rearm", "rearm-random", MILLION)),
            ("New key over `rearm-random`", own("key-new", "rearm-random", MILLION)),
            ("Cancel by key over `rearm-random`", own("key-cancel", "rearm-random", MILLION)),
            ("Work of two threads over one's", own("threads-one", "threads-two", threads::TIMERS)),
            (
                "The same, sharing a list",
                own("threads-one", "threads-two-unspread", threads::TIMERS),
            ),
            (
                "`burst-rival` of 4,096 over none",
                own("burst-rival-4096", "burst-rival-alone", burst_rival::EVENTS),
            ),
            (
                "An arm's 99th percentile over its mean",
                own("single-arm-p99", "single-arm-mean", MILLION),
            ),
        ];
        grid(
            "Ratio",
            &["Median (range)"],
            rows.map(|(label, sides)| (label.to_owned(), sides)),
            |&(over, under), _| cell(self.ratio_of(over, under), 1.0),
        )
    }

    fn times(&self) -> Rows {
        const NS: f64 = 1.0;
        const US: f64 = 1e3;
        const MS: f64 = 1e6;
        const PERCENT_OF_A_SECOND: f64 = 1e7;
        let rows = [
            ("One arm, 99th percentile, ns", ("single-arm-p99", MILLION, NS)),
            ("The same, 99.9th", ("single-arm-p99.9", MILLION, NS)),
            ("One cancel, 99th percentile, ns", ("single-cancel-p99", MILLION, NS)),
            ("The same, 99.9th", ("single-cancel-p99.9", MILLION, NS)),
            ("`sleeping`, median lateness, µs", ("sleeping-lateness-p50", 1, US)),
            ("`postponed`, lateness, µs", ("postponed", MILLION, US)),
            ("The same, with a busy service core", ("postponed-busy", MILLION, US)),
            (
                "`keepalive-cpu`, % of a CPU",
                ("keepalive-cpu", keepalive_cpu::TIMERS, PERCENT_OF_A_SECOND),
            ),
            ("`paused`, worst lateness, ms", ("paused-lateness-worst", MILLION, MS)),
            ("The same, in a polled slot", ("paused-polled-lateness-worst", MILLION, MS)),
            ("`paused`, a neighbour's worst call, µs", ("paused-neighbour-worst", MILLION, US)),
            ("`paused`, the primary's % of a CPU", ("paused-cpu", MILLION, PERCENT_OF_A_SECOND)),
            ("`realtime`, worst lateness, µs", ("realtime-lateness-worst", MILLION, US)),
            ("`repair`, median, µs", ("repair", MILLION, US)),
            ("The same, at ten million", ("repair", 10 * MILLION, US)),
            ("`repair`, worst at ten million, ms", ("repair-worst", 10 * MILLION, MS)),
            ("`repair`, another list's worst tick, ms", ("repair-tick-worst", MILLION, MS)),
            ("The same, with no deaths", ("repair-tick-worst-without", MILLION, MS)),
            ("Bytes for a key", ("key-bytes", MILLION, 1.0)),
        ];
        grid(
            "Figure",
            &["Median (range)"],
            rows.map(|(label, row)| (label.to_owned(), row)),
            |&(workload, timers, unit), _| {
                cell(
                    self.find(workload, timers, OURS).map(|series| Spread::of(series.runs.clone())),
                    unit,
                )
            },
        )
    }

    /// For each subject and size, the workloads that miss their targets, and those targets.
    fn missed(&self) -> Rows {
        let mut missed = targets::verdicts(self);
        missed.retain(|verdict| !verdict.is_met());
        let row = |group @ (subject, timers): (&str, usize)| {
            let of_group =
                missed.iter().filter(|verdict| (verdict.subject, verdict.timers) == group);
            let names: Vec<_> = of_group
                .map(|verdict| {
                    format!(
                        "`{}` ({})",
                        verdict.workload,
                        (verdict.at_least * 100.0).round() / 100.0
                    )
                })
                .collect();
            vec![format!("{}, {subject}", with_commas(timers)), names.join(", ")]
        };
        let groups =
            super::distinct(missed.iter().map(|verdict| (verdict.subject, verdict.timers)));
        [vec!["Timers".into(), "Workload (target)".into()]]
            .into_iter()
            .chain(groups.into_iter().map(row))
            .collect()
    }
}
