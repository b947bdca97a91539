//! The tables of the docs, written from the runs that `docs/benchmark.json` keeps.
//!
//! A table stands between `<!-- figures: NAME -->` and `<!-- end -->`. Every cell is the median of
//! the runs, with the lowest and the highest in brackets.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::targets::{self, OPERATIONS, WHOLE_LIFE};
use super::{Results, Spread, draw_chart, headline, with_commas};
use crate::case::row_name;
use crate::clock::SECOND;
use crate::registry::{DPDK, DROP_IN, FROM_C, Implementation, OURS, TABLE, TIMERFD};
use crate::workloads::{
    FEW, LISTS, MILLION, THOUSAND, WORKERS, burst_rival, keepalive_cpu, periodic, threads,
};

const PAGES: [&str; 2] = ["README.md", "docs/benchmark.md"];
const OPENING: &str = "<!-- figures: ";
const END: &str = "<!-- end -->";

const NS: f64 = 1.0;
const US: f64 = 1e3;
const MS: f64 = 1e6;

/// The columns of the tables that show times rather than ratios.
const SIDE_BY_SIDE: [(&str, &str); 3] = [("Rust", OURS), ("C", FROM_C), ("DPDK", DPDK)];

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

fn side_by_side_header(corner: &str) -> Vec<String> {
    [corner].into_iter().chain(SIDE_BY_SIDE.map(|(label, _)| label)).map(String::from).collect()
}

impl Results {
    fn table(&self, name: &str) -> Result<Rows> {
        let against_dpdk = |columns, subjects| {
            grid("Timers", columns, subjects, |&(subject, timers), workload| {
                cell(self.ratio((workload, timers), DPDK, subject), 1.0)
            })
        };
        Ok(match name {
            "headline" => self.headline(),
            "polled" => self.over_lists(&["expire"]),
            "served" => {
                self.over_lists(&["served", "served-singly", "served-queues", "served-keyed"])
            }
            "periodic" => self.periodic(),
            "steady" => self.steady(),
            "backlog" => self.backlog(),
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

    /// DPDK's time over ours, from Rust and from C, for each label, workload, lists and timers.
    fn by_language(&self, rows: impl IntoIterator<Item = headline::Row>) -> Rows {
        let row = |(label, workload, lists, timers): headline::Row| {
            let name = row_name(workload, lists);
            let [rust, c] =
                [OURS, FROM_C].map(|subject| cell(self.ratio((&name, timers), DPDK, subject), 1.0));
            vec![label.to_owned(), lists.to_string(), with_commas(timers), rust, c]
        };
        let header = ["Work", "Lists", "Timers", "Rust", "C"].map(String::from).to_vec();
        [header].into_iter().chain(rows.into_iter().map(row)).collect()
    }

    fn headline(&self) -> Rows {
        self.by_language(headline::rows(self))
    }

    fn periodic(&self) -> Rows {
        let firing =
            periodic::SIZES.map(|(timers, lists)| ("`periodic`", "periodic", lists, timers));
        let idle = [1, WORKERS].map(|lists| ("`idle-poll`", "idle-poll", lists, THOUSAND));
        self.by_language(firing.into_iter().chain(idle))
    }

    /// DPDK's time over ours, with a column for each number of lists.
    fn over_lists(&self, workloads: &[&str]) -> Rows {
        let mut rows = vec![vec!["Lists".to_owned()]];
        rows[0].extend(LISTS.map(|lists| lists.to_string()));
        for workload in workloads {
            for (label, (subject, timers)) in subjects(&[OURS, FROM_C], &[MILLION, FEW]) {
                let ratio = |lists| self.ratio((&row_name(workload, lists), timers), DPDK, subject);
                let cells = LISTS.map(|lists| cell(ratio(lists), 1.0));
                rows.push([format!("`{workload}`, {label}")].into_iter().chain(cells).collect());
            }
        }
        rows
    }

    /// A row of one figure for each of [`SIDE_BY_SIDE`], with each run converted by `show`.
    fn side_by_side(
        &self,
        label: String,
        row: &str,
        timers: usize,
        show: fn(f64) -> f64,
    ) -> Vec<String> {
        let cells = SIDE_BY_SIDE.map(|(_, name)| {
            let series = self.find(row, timers, name);
            cell(
                series.map(|series| Spread::of(series.runs.iter().copied().map(show).collect())),
                1.0,
            )
        });
        [label].into_iter().chain(cells).collect()
    }

    fn steady(&self) -> Rows {
        let mut rows = vec![side_by_side_header("Figure")];
        for (lists, name) in [(WORKERS, "16 lists"), (1, "One list")] {
            let row = |figure: &str| row_name(&format!("served-steady-{figure}"), lists);
            let label = format!("{name}: millions a second held");
            rows.push(self.side_by_side(label, &row("interval"), FEW, |ns| {
                SECOND as f64 / ns / MILLION as f64
            }));
            for (figure, rate) in [("light-lateness", "250,000"), ("lateness", "a million")] {
                for rank in ["p50", "p99", "p99.9"] {
                    let label = format!("At {rate} a second, {rank}, µs");
                    rows.push(self.side_by_side(
                        label,
                        &row(&format!("{figure}-{rank}")),
                        FEW,
                        |ns| ns / US,
                    ));
                }
            }
        }
        rows
    }

    fn backlog(&self) -> Rows {
        let rows = [
            ("On a list of its own", "backlog-own-list"),
            ("On a list with part of the backlog", "backlog-shared-list"),
        ]
        .map(|(label, figure)| {
            self.side_by_side(label.into(), &row_name(figure, WORKERS), MILLION, |ns| ns / MS)
        });
        [side_by_side_header("The tick's worst delay, ms")].into_iter().chain(rows).collect()
    }

    fn other_ratios(&self) -> Rows {
        let peer = |workload, timers, peer| ((workload, timers, peer), (workload, timers, OURS));
        let own = |over, under, timers| ((over, timers, OURS), (under, timers, OURS));
        let rows = [
            (
                "DPDK's event adapter over ours, `served`, 10,000",
                peer("served", FEW, "dpdk-adapter"),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_table_of_the_docs_can_be_written() {
        let results = published(&crate::registry::implementations()).unwrap();
        for path in PAGES.map(in_checkout) {
            fill(&fs::read_to_string(path).unwrap(), &results).unwrap();
        }
    }
}
