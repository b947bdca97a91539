//! The report as Markdown, padded so that it also reads well in a terminal.

use super::{Results, Series, Spread, distinct, rounded, targets, with_commas};
use crate::clock::SECOND;
use crate::registry::{DPDK, DROP_IN, FROM_C, Implementation, OURS};

pub fn markdown(results: &Results, implementations: &[Implementation]) -> String {
    let mut text = describe(results, implementations);
    text += &figures(results, implementations, "Nanoseconds, ± half the range of the runs", time);
    let ratio = |series: &Series| {
        let ours = results.find(&series.workload, series.timers, OURS)?;
        (series.implementation != OURS)
            .then(|| rounded(Spread::of_ratios(&series.runs, &ours.runs).median))
    };
    text += &figures(results, implementations, "Each one's time over shmtimer's", ratio);
    text += &figures(results, implementations, "DPDK's time over each one's", |series| {
        let dpdk = results.find(&series.workload, series.timers, DPDK)?;
        let ratio = Spread::of_ratios(&dpdk.runs, &series.runs);
        let [median, lowest, highest] = [ratio.median, ratio.lowest, ratio.highest].map(rounded);
        [OURS, FROM_C, DROP_IN]
            .contains(&series.implementation)
            .then(|| format!("{median} ({lowest}–{highest})"))
    });
    text += &figures(results, implementations, "Arms per second", |series| {
        (series.workload == "cross-process-arm").then(|| rounded(SECOND as f64 / series.median()))
    });
    text += &figures(results, implementations, "Expiries per second that are held", |series| {
        let is_held = series.workload.starts_with("served-steady-interval");
        is_held.then(|| rounded(SECOND as f64 / series.median()))
    });
    text += &verdicts(results);
    let skipped =
        results.skipped.iter().map(|(workload, why)| vec![(*workload).into(), why.clone()]);
    text + &table("Not measured", &["workload", "why"], 2, distinct(skipped))
}

fn time(series: &Series) -> Option<String> {
    Some(match series.runs.len() {
        1 => rounded(series.median()),
        _ => format!("{} ±{:.0}%", rounded(series.median()), 100.0 * series.spread()),
    })
}

fn describe(results: &Results, implementations: &[Implementation]) -> String {
    let row = |each: &Implementation| {
        let own = || results.series.iter().filter(|series| series.implementation == each.name);
        own().next()?;
        let shares = own().filter_map(|series| Some((series.timers, series.huge_page_share?)));
        let largest = shares.rev().max_by_key(|&(timers, _)| timers);
        Some(vec![
            each.name.to_owned(),
            each.description.to_owned(),
            each.rounding.unwrap_or("no").to_owned(),
            if each.across_processes { "yes" } else { "no" }.to_owned(),
            largest.map(|(_, share)| format!("{:.0}%", 100.0 * share)).unwrap_or_default(),
        ])
    };
    let header =
        ["name", "what it is", "rounds to ticks", "across processes", "memory on 2 MiB pages"];
    table("Implementations", &header, 4, implementations.iter().filter_map(row).collect())
}

/// A table for each size, of the workloads and implementations that have a `cell`.
fn figures(
    results: &Results,
    implementations: &[Implementation],
    title: &str,
    cell: impl Fn(&Series) -> Option<String>,
) -> String {
    let shown = || results.series.iter().filter(|series| cell(series).is_some());
    let mut text = String::new();
    for timers in distinct(shown().map(|series| series.timers)).into_iter().rev() {
        let of_size = || shown().filter(|series| series.timers == timers);
        let names = implementations.iter().map(|each| each.name);
        let columns = names.filter(|&name| of_size().any(|series| series.implementation == name));
        let header: Vec<&str> = ["workload"].into_iter().chain(columns).collect();
        let row = |workload: &String| {
            let cells = header[1..].iter().map(|name| results.find(workload, timers, name));
            let cells = cells.map(|series| series.and_then(&cell).unwrap_or_default());
            [workload.clone()].into_iter().chain(cells).collect()
        };
        let rows = distinct(of_size().map(|series| &series.workload)).into_iter().map(row);
        let noun = if timers == 1 { "timer" } else { "timers" };
        text +=
            &table(&format!("{title}: {} {noun}", with_commas(timers)), &header, 1, rows.collect());
    }
    text
}

fn verdicts(results: &Results) -> String {
    let row = |verdict: targets::Verdict| {
        let met = if verdict.is_met() { "met" } else { "MISSED" };
        vec![
            verdict.subject.to_owned(),
            verdict.workload,
            verdict.against,
            with_commas(verdict.timers),
            rounded(verdict.ratio.median),
            rounded(verdict.ratio.lowest),
            rounded(verdict.ratio.highest),
            rounded(verdict.at_least),
            met.to_owned(),
        ]
    };
    let header = [
        "subject", "workload", "against", "timers", "ratio", "lowest", "highest", "at least",
        "target",
    ];
    let rows = targets::verdicts(results).into_iter().map(row).collect();
    table(
        "Targets: the other side's time over the subject's, as the median of the runs' ratios",
        &header,
        3,
        rows,
    )
}

/// The first `text_columns` are aligned left and the rest right. No rows give no table.
fn table(title: &str, header: &[&str], text_columns: usize, rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).fold(header[column].len(), usize::max)
    };
    let line = |cell: &dyn Fn(usize) -> String| {
        let padded = (0..header.len()).map(|column| match (cell(column), width(column)) {
            (text, width) if column < text_columns => format!("| {text:<width$} "),
            (text, width) => format!("| {text:>width$} "),
        });
        padded.collect::<String>() + "|\n"
    };
    let rule =
        |column| "-".repeat(width(column) - 1) + if column < text_columns { "-" } else { ":" };
    let body: String = rows.iter().map(|row| line(&|column| row[column].clone())).collect();
    format!("### {title}\n\n{}{}{body}\n", line(&|column| header[column].to_owned()), line(&rule))
}
