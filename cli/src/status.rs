//! `shmtimer status`: one snapshot, for people or as JSON.

use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;
use shmtimer::Location;
use shmtimer_linux::{Access, Mapping, clock};

use crate::escape::printable;
use crate::human::{self, or_dash};
use crate::output::outln;
use crate::snapshot::{self, Figures, Histogram, Holding, PendingTimer, Snapshot, Stage, Trouble};

const MAX_LISTED: i64 = 100_000;
/// The JSON has them all.
const HOLDINGS_SHOWN: usize = 10;

/// Show the processes, slots and callbacks, and whatever is making timers late
///
/// It only reads the segment, and needs no primary. Warnings do not change its exit status.
#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also list the N pending timers that are due soonest [default: 20, at most 100000]
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "20")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MAX_LISTED))]
    timers: Option<u32>,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    snapshot: Snapshot,
    #[serde(skip_serializing_if = "Option::is_none")]
    soonest: Option<Vec<PendingTimer>>,
    /// When the listing began, which is after the snapshot.
    #[serde(skip)]
    listed_ns: u64,
}

pub fn run(args: Args, location: &Location) -> anyhow::Result<()> {
    let mapping = Mapping::open(location, Access::ReadOnly).map_err(shmtimer::Error::from)?;
    let report = Report {
        snapshot: Snapshot::of(location, &mapping),
        listed_ns: clock::now(),
        soonest: args.timers.map(|limit| snapshot::soonest(&mapping.segment(), limit as usize)),
    };
    let text = if args.json { serde_json::to_string(&report)? } else { report.text(location) };
    outln!("{text}")
}

impl Report {
    /// Warnings come last, where they do not scroll away.
    fn text(&self, location: &Location) -> String {
        let snapshot = &self.snapshot;
        let mut sections = vec![
            summary(snapshot),
            processes(snapshot),
            slots(snapshot),
            callbacks(snapshot),
            holdings(snapshot),
        ];
        sections
            .extend(self.soonest.as_ref().map(|soonest| timers(snapshot, soonest, self.listed_ns)));
        if snapshot.warnings.iter().all(|warning| warning.kind != Trouble::SlotsFull) {
            sections.extend(snapshot::idle_slots(snapshot, location).map(|s| format!("note: {s}")));
        }
        let warnings = snapshot.warnings.iter().map(|w| format!("warning: {}", w.message));
        sections.push(warnings.collect::<Vec<_>>().join("\n"));
        sections.retain(|section| !section.is_empty());
        sections.join("\n\n")
    }
}

fn summary(snapshot: &Snapshot) -> String {
    let Snapshot { path, timers, recoveries, .. } = snapshot;
    let (size, page) = (human::bytes(snapshot.bytes), human::bytes(snapshot.page_size));
    let backing = if snapshot.hugepages { "huge" } else { "ordinary" };
    let keys = match snapshot.key_memory_bytes {
        0 => String::new(),
        bytes => format!(", of which keys have {}", human::bytes(bytes)),
    };
    let source = snapshot.clock_source.as_deref().unwrap_or("an unknown source");
    let primary = snapshot.primary().map_or("none".to_owned(), |p| format!("process {}", p.pid));
    let in_use = timers.allocated * 100 / timers.capacity;
    [
        format!("Segment     {}", printable(&path.to_string_lossy())),
        format!("Memory      {size} in {backing} pages of {page}{keys}"),
        format!("Clock       CLOCK_MONOTONIC, from {source}"),
        format!("Primary     {primary}"),
        format!(
            "Timers      {} pending, {} allocated of {} ({in_use}%)",
            timers.pending, timers.allocated, timers.capacity
        ),
        format!("Recoveries  {recoveries}"),
    ]
    .join("\n")
}

fn processes(snapshot: &Snapshot) -> String {
    let rows = snapshot.processes.iter().map(|process| {
        let role = if process.primary { "primary" } else { "secondary" };
        let (pid, name) = (process.pid.to_string(), printable(&process.name));
        ([pid, name, role.to_owned(), process.lcores.to_string()], &process.figures)
    });
    figures_table(["PID", "NAME", "ROLE", "LCORES"], rows)
}

fn slots(snapshot: &Snapshot) -> String {
    let rows = snapshot.slots.iter().map(|slot| {
        let name = or_dash(slot.name.as_deref().map(printable));
        ([slot.index.to_string(), name, slot.kind.to_owned()], &slot.figures)
    });
    figures_table(["SLOT", "NAME", "KIND"], rows)
}

fn callbacks(snapshot: &Snapshot) -> String {
    let rows = snapshot.callbacks.iter().map(|callback| {
        let (id, name) = (callback.id.to_string(), printable(&callback.name));
        let reader = match callback.subscribers[..] {
            [first, _, ..] => format!("{first} +{}", callback.subscribers.len() - 1),
            _ => or_dash(callback.subscriber),
        };
        ([id, name, reader, callback.queued.to_string()], &callback.figures)
    });
    figures_table(["CALLBACK", "NAME", "READER", "QUEUED"], rows)
}

fn holdings(snapshot: &Snapshot) -> String {
    let row = |holding: &Holding| {
        vec![
            holding.owner.map_or("detached".to_owned(), |pid| pid.to_string()),
            or_dash(holding.owner_name.as_deref().map(printable)),
            holding.callback.as_deref().map_or("(idle)".to_owned(), printable),
            holding.allocated.to_string(),
            holding.queued.to_string(),
        ]
    };
    let (shown, rest) = snapshot.holdings.split_at(snapshot.holdings.len().min(HOLDINGS_SHOWN));
    let text =
        table(&["OWNER", "NAME", "CALLBACK", "ALLOCATED", "QUEUED"], 3, shown.iter().map(row));
    match rest.iter().map(|holding| holding.allocated).sum() {
        0 => text,
        more => format!("{text}\nand {} in smaller groups", human::plural(more, "timer", "timers")),
    }
}

fn timers(snapshot: &Snapshot, soonest: &[PendingTimer], now: u64) -> String {
    if soonest.is_empty() {
        return "No timer is pending.".to_owned();
    }
    let row = |timer: &PendingTimer| {
        let span =
            |span: u64| if timer.caller_clock { span.to_string() } else { human::nanos(span) };
        let due = match timer.deadline_ns.checked_sub(now) {
            _ if timer.caller_clock => format!("at {}", timer.deadline_ns),
            Some(ahead) => format!("in {}", span(ahead)),
            None => format!("{} ago", span(now - timer.deadline_ns)),
        };
        let stage = match timer.stage {
            Stage::Waiting => "waiting",
            Stage::Queued => "queued",
            Stage::Running => "running",
        };
        vec![
            timer.id.clone(),
            due,
            or_dash(timer.period_ns.map(span)),
            stage.to_owned(),
            printable(&timer.callback),
            timer.owner.map_or("detached".to_owned(), |pid| pid.to_string()),
            timer.slot.to_string(),
            timer.lcore.to_string(),
            timer.arg.to_string(),
        ]
    };
    let header = ["TIMER", "DUE", "EVERY", "STAGE", "CALLBACK", "OWNER", "SLOT", "LCORE", "ARG"];
    let text = table(&header, 6, soonest.iter().map(row));
    match snapshot.timers.pending.saturating_sub(soonest.len() as u64) {
        0 => text,
        more => format!("{text}\nand {more} more"),
    }
}

/// A table of things that have figures, each after its own `N` labels.
fn figures_table<'a, const N: usize>(
    labels: [&str; N],
    rows: impl Iterator<Item = ([String; N], &'a Figures)>,
) -> String {
    let header = [&labels[..], &["PENDING", "ARMED", "CANCELLED", "FIRED", "MISSED", "LATE p99"]];
    let rows = rows.map(|(labels, figures)| {
        let totals = [figures.armed, figures.cancelled, figures.fired, figures.missed];
        let totals = totals.map(|total| human::count(total as f64));
        let late = or_dash(figures.lateness.percentile(99).map(Histogram::label));
        [&labels[..], &[figures.pending.to_string()], &totals, &[late]].concat()
    });
    table(&header.concat(), N, rows)
}

/// Columns from `first_number` on are set to the right. Without rows it is empty.
fn table(header: &[&str], first_number: usize, rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index >= first_number {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    if table.is_empty() { String::new() } else { table.trim_fmt() }
}
