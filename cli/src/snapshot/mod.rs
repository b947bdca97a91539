//! One look at a segment, for `status`, `top`, `metrics` and `doctor`.
//!
//! An observer maps the segment read-only and takes no lock and no process entry, so it can
//! disturb nothing. In return it believes nothing: others write while it reads, and the bytes may
//! be garbage. It follows no link, every loop runs over a table of fixed size, and sums saturate.

mod census;
mod figures;
mod holdings;
mod locks;
mod model;
mod warnings;

use std::fs;

use shmtimer::internal::{callback_stats, list_stats};
use shmtimer::{CallbackId, Lcore, Lcores, Location, SlotId, SlotKind};
use shmtimer_layout::format::{self, Holder, Segment, Status};
use shmtimer_linux::{Access, Mapping, Paths, clock, token_is_held};

use census::Census;
pub use census::{PendingTimer, Stage, soonest};
pub use figures::{Figures, Histogram};
use model::{Callback, List, Process, Slot, Timers};
pub use model::{Holding, Snapshot, Trouble};
pub use warnings::{idle_slots, roomier};

/// Where the kernel says what it reads the time from.
pub const CLOCK_SOURCES: &str = "/sys/devices/system/clocksource/clocksource0";

impl Snapshot {
    /// Maps the segment at `location` for one look.
    pub fn at(location: &Location) -> shmtimer::Result<Self> {
        Ok(Self::of(location, &Mapping::open(location, Access::ReadOnly)?))
    }

    /// It takes time in proportion to the capacity, and longer while a lock is stuck.
    pub fn of(location: &Location, mapping: &Mapping) -> Self {
        let segment = &mapping.segment();
        let stuck = locks::stuck(segment);
        // Read before the records, so that a slow scan makes nothing look overdue.
        let now_ns = clock::now();
        let census = Census::take(segment);
        let slots = slots(segment, &census, now_ns);
        let processes = processes(mapping, &slots);
        let (path, huge_page_size) = (location.segment_path(), mapping.huge_page_size());
        let mut snapshot = Self {
            file_prefix: location.prefix().to_owned(),
            path: fs::read_link(&path).unwrap_or(path),
            salt: segment.salt,
            bytes: mapping.file().and_then(|file| file.metadata()).map_or(0, |file| file.len()),
            key_memory_bytes: segment.key_memory() as u64,
            hugepages: huge_page_size.is_some(),
            page_size: huge_page_size.unwrap_or(rustix::param::page_size() as u64),
            clock_source: clock_source(),
            now_ns,
            recoveries: segment.tables.header.recoveries.get().into(),
            timers: Timers {
                capacity: segment.records.len() as u64,
                allocated: census.allocated,
                pending: census.lists.iter().map(|list| list.armed).sum(),
            },
            holdings: census.holdings.list(segment),
            callbacks: callbacks(segment, &census, &processes, now_ns),
            processes,
            slots,
            warnings: Vec::new(),
        };
        snapshot.warnings = warnings::find(&snapshot, location, &stuck);
        snapshot
    }
}

/// What the kernel reads the time from, such as `tsc`.
pub fn clock_source() -> Option<String> {
    let source = fs::read_to_string(format!("{CLOCK_SOURCES}/current_clocksource")).ok()?;
    Some(source.trim().to_owned())
}

fn slots(segment: &Segment, census: &Census, now: u64) -> Vec<Slot> {
    let read = |(index, entry): (usize, &format::Slot)| {
        let raw = entry.id().filter(|id| id.index() == index)?;
        let id = SlotId::from_bits(raw.0);
        // On its caller's clock, deadlines and lateness are in units that only the caller knows.
        let real_time = id.kind() != SlotKind::CallerClock;
        let list = |lcore: Lcore| {
            let list = raw.list(lcore.id().into());
            let (shared, counted) = (segment.list(list), &census.lists[list.index()]);
            let lateness = if real_time { (&shared.lateness).into() } else { Histogram::default() };
            List {
                lcore: lcore.id(),
                figures: Figures::new(counted.armed, list_stats([shared]), lateness),
                overdue_ns: if real_time { now.saturating_sub(counted.earliest) } else { 0 },
            }
        };
        let lists: Vec<_> = Lcores::from_bits(entry.active()).iter().map(list).collect();
        Some(Slot {
            id,
            index,
            name: Some(entry.name.get()).filter(|name| !name.is_empty()),
            kind: match raw.kind() {
                format::SlotKind::Polled => "polled",
                format::SlotKind::Served => "served",
                format::SlotKind::CallerClock => "caller-clock",
            },
            stopped: entry.stopped.get() != 0,
            figures: lists.iter().map(|list| &list.figures).sum(),
            lists,
        })
    };
    segment.tables.slots.iter().enumerate().filter_map(read).collect()
}

fn processes(mapping: &Mapping, slots: &[Slot]) -> Vec<Process> {
    let tables = mapping.segment().tables;
    let read = |(entry, process): (usize, &format::Process)| {
        let (holder, status) = process.holder();
        if status != Status::Open || mapping.file().is_ok_and(|file| !token_is_held(file, entry)) {
            return None;
        }
        let held = |lcore: &Lcore| tables.lcores[usize::from(lcore.id())].get() == holder.0;
        let lcores: Lcores = Lcores::ALL.iter().filter(held).collect();
        let lists = slots.iter().flat_map(|slot| &slot.lists);
        let own = lists.filter(|list| lcores.to_bits() >> list.lcore & 1 != 0);
        Some(Process {
            holder,
            pid: process.pid.get(),
            name: process.name.get(),
            primary: tables.header.primary.get() == holder.0,
            lcores,
            figures: own.map(|list| &list.figures).sum(),
        })
    };
    tables.processes.iter().enumerate().filter_map(read).collect()
}

fn callbacks(segment: &Segment, census: &Census, live: &[Process], now: u64) -> Vec<Callback> {
    let registered = segment.tables.header.callbacks.load() as usize;
    let read = |(id, entry): (u16, &format::Callback)| {
        let sharers = segment.sharers(format::CallbackId(id)).map(|(_, holder)| holder);
        let pid = |holder| live.iter().find(|process| process.holder == holder).map(|p| p.pid);
        let subscribers: Vec<_> =
            sharers.chain([Holder(entry.queue.subscriber.get())]).filter_map(pid).collect();
        let stats = callback_stats(segment, CallbackId::from_bits(id));
        let counted = &census.callbacks[usize::from(id)];
        Callback {
            id,
            name: entry.name.get(),
            subscriber: subscribers.first().copied(),
            subscribers,
            queued: counted.waiting,
            figures: Figures::new(counted.armed, stats, (&entry.lateness).into()),
            overdue_ns: now.saturating_sub(counted.earliest),
        }
    };
    (0..).zip(segment.tables.callbacks.iter().take(registered)).map(read).collect()
}
