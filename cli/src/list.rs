//! `shmtimer list`: every allocated timer, one a line.

use anyhow::{Context, Result, anyhow};
use serde::Serialize;
use shmtimer::internal::timer_info;
use shmtimer::{CallbackId, Deadline, Location, SlotKind, TimerInfo};
use shmtimer_layout::Fault;
use shmtimer_layout::format::{self, Segment};
use shmtimer_linux::{Access, Mapping};

use crate::escape::json_line;
use crate::flags::{self, command};
use crate::{human, key, output};

/// Lines are written when this many bytes of them have gathered.
const BUFFER: usize = 16 * 1024;

/// List every allocated timer, idle ones too
///
/// It only reads the segment, and needs no primary. Each line starts with the timer's id, which
/// `shmtimer cancel` frees.
#[derive(clap::Args)]
#[command(after_help = "To free what is listed:
  shmtimer list --callback NAME | cut -d' ' -f1 | xargs -r shmtimer cancel")]
pub struct Args {
    /// Only the timers that were last armed for this callback ID
    #[arg(long, value_name = "NAME", value_parser = flags::name)]
    callback: Option<String>,
    /// Print a JSON object for each
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Line<'a> {
    id: String,
    #[serde(flatten)]
    key: key::Fields,
    stage: &'static str,
    callback: Option<&'a str>,
    arg: Option<u64>,
    deadline_ns: Option<u64>,
    period_ns: Option<u128>,
    slot: Option<usize>,
    lcore: Option<u8>,
    owner: Option<u32>,
}

pub fn run(args: Args, location: &Location) -> Result<()> {
    let mapping = Mapping::open(location, Access::ReadOnly).map_err(shmtimer::Error::from)?;
    let (segment, mut lines) = (mapping.segment(), String::new());
    for index in 0..segment.records.len() as u32 {
        let found = timer_info(&segment, index).map_err(|fault| unreadable(fault, location));
        let Some(timer) = found.context("cannot read a timer's key")? else { continue };
        let callback = timer.callback.map(|id| name(&segment, id));
        if args.callback.is_none() || args.callback == callback {
            lines += &if args.json { json } else { text }(&timer, callback.as_deref());
        }
        if lines.len() >= BUFFER {
            output::write(std::mem::take(&mut lines))?;
        }
    }
    output::write(lines)
}

fn name(segment: &Segment, id: CallbackId) -> String {
    segment.callback(format::CallbackId(id.to_bits())).name.get()
}

fn unreadable(fault: Fault, location: &Location) -> anyhow::Error {
    match fault {
        Fault::Unmapped(errno) => {
            anyhow!(
                "{}; raise the limit on address space (ulimit -v)",
                std::io::Error::from_raw_os_error(errno)
            )
        }
        _ => anyhow!("the segment is damaged; run {}", command("check --repair", location)),
    }
}

fn json(timer: &TimerInfo, callback: Option<&str>) -> String {
    json_line(&Line {
        id: timer.id.to_string(),
        key: key::Fields::of(timer.key.as_deref()),
        stage: timer.stage.name(),
        callback,
        arg: timer.arg,
        deadline_ns: timer.deadline.map(Deadline::as_nanos),
        period_ns: timer.period.map(|period| period.as_nanos()),
        slot: timer.slot.map(|slot| slot.index()),
        lcore: timer.lcore.map(|lcore| lcore.id()),
        owner: timer.owner,
    })
}

fn text(timer: &TimerInfo, callback: Option<&str>) -> String {
    let own_clock = timer.slot.is_some_and(|slot| slot.kind() == SlotKind::CallerClock);
    let span = |nanos: u64| if own_clock { nanos.to_string() } else { human::nanos(nanos) };
    let due = |deadline: Deadline| match (deadline.as_nanos(), Deadline::now().as_nanos()) {
        (deadline, _) if own_clock => format!("due at {deadline}"),
        (deadline, now) if deadline >= now => format!("due in {}", span(deadline - now)),
        (deadline, now) => format!("due {} ago", span(now - deadline)),
    };
    let parts = [
        Some(format!("{} {}", timer.id, timer.stage.name())),
        Some(timer.owner.map_or("detached".to_owned(), |pid| format!("owner {pid}"))),
        callback.map(|name| format!("callback {}", key::quoted(name.as_bytes()))),
        timer.key.as_ref().map(|bytes| format!("key {}", key::quoted(bytes))),
        timer.arg.map(|arg| format!("arg {arg}")),
        timer.slot.map(|slot| format!("slot {}", slot.index())),
        timer.deadline.map(due),
        timer.period.map(|period| format!("every {}", span(period.as_nanos() as u64))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ") + "\n"
}
