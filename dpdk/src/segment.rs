//! The segment of one DPDK run: making it, finding it and removing it.
//!
//! A run keeps its segment's salt in a memzone, which no later run inherits. Whoever finds no such
//! mark is the first of its run, primary or not, and replaces what lies under the prefix. The
//! directory's lock is held only for these steps, and the kernel takes it back from the dead.

use std::env;
use std::error::Error;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use shmtimer::internal::{AttachInternals, ClientInternals};
use shmtimer::{AttachOptions, Client, CoreMap, Lcores, Location};
use shmtimer_layout::format::{Geometry, MAX_TIMERS, Segment, SlotId, SlotKind};
use shmtimer_linux::{Access, Mapping};
use shmtimer_primary::internal::{Directory, Store, huge_mounts};
use shmtimer_primary::{Error as PrimaryError, HugePages, PrimaryOptions};

use crate::eal::{self, Eal, Level};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub const CAPACITY_VARIABLE: &str = "SHMTIMER_MAX_TIMERS";
const PAGES_VARIABLE: &str = "SHMTIMER_HUGE_PAGES";
const DEFAULT_CAPACITY: u32 = 1 << 20;
/// DPDK takes huge pages as it goes, so the segment has at most one in this many of those free.
const HUGE_SHARE: u64 = 4;
/// Long enough for another process of the run to lay out the largest segment.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

/// Attaches to this run's segment, which is made if there is none.
pub fn attach(eal: &Eal) -> Result<Client> {
    let prefix = eal.file_prefix().ok_or("call rte_eal_init first")?;
    let plain = |c: char| if c.is_ascii_alphanumeric() || ".-".contains(c) { c } else { '_' };
    let location = Location::new(&prefix.chars().map(plain).take(64).collect::<String>())?;
    let directory = lock(&location)?;
    let mapping = match eal.find_mark().map(|mark| mark.load(Acquire)) {
        None | Some(0) => create(eal, &directory)?,
        Some(salt) => (Mapping::open(&location, Access::ReadWrite).ok())
            .filter(|mapping| mapping.segment().salt == salt)
            .ok_or_else(|| {
                format!(
                    "the timers of this DPDK run are not in {:?}; give all its processes the same \
                     SHMTIMER_RUNTIME_DIR, user and version of this library",
                    location.dir()
                )
            })?,
    };
    // DPDK's processes may share lcore ids, so none is held.
    let options = AttachOptions::new().lcores(CoreMap::unpinned(Lcores::EMPTY)).prefault(true);
    let client = options.join(&location, mapping, std::iter::empty())?;
    client.expect_loose_ends();
    Ok(client)
}

/// Removes the segment's files if no other process is attached, and calls `before` first.
pub fn remove_if_alone(client: &Client, before: impl FnOnce()) -> Result<()> {
    let (engine, directory) = (client.engine()?, lock(client.location())?);
    if !engine.has_company() {
        before();
        // A later run may have put its own segment there.
        let found = Mapping::open(client.location(), Access::ReadOnly);
        if found.is_ok_and(|found| found.segment().salt == engine.segment().salt) {
            directory.clear()?;
        }
    }
    Ok(())
}

fn lock(location: &Location) -> Result<Directory> {
    let start = Instant::now();
    loop {
        match Directory::lock(location) {
            Err(PrimaryError::AlreadyRunning { .. }) if start.elapsed() < LOCK_PATIENCE => {}
            Err(PrimaryError::AlreadyRunning { .. }) => return Err(not_ours(location)),
            outcome => return Ok(outcome?),
        }
    }
}

fn not_ours(location: &Location) -> Box<dyn Error> {
    let dir = location.dir();
    format!("{dir:?} is in use by another timer service; give DPDK another --file-prefix").into()
}

fn create(eal: &Eal, directory: &Directory) -> Result<Mapping> {
    let (location, (capacity, geometry)) = (directory.location(), capacity()?);
    let choices = page_choices(eal, Segment::size(geometry) as u64)?;
    if let Ok(earlier) = Mapping::open(location, Access::ReadOnly)
        && earlier.segment().tables.slots[0].id().map(SlotId::kind) != Some(SlotKind::CallerClock)
    {
        return Err(not_ours(location));
    }
    directory.clear()?;
    let open = |pages| {
        let options = PrimaryOptions::new().max_timers(capacity).huge_pages(pages);
        Store::open(directory, &options, SlotKind::CallerClock)
    };
    let (first, second) = choices;
    let store = open(first).or_else(|error| second.and_then(|p| open(p).ok()).ok_or(error));
    let Store { mapping, .. } = store.map_err(|error| match error {
        PrimaryError::NoRoom { path, needed, available, .. } => format!(
            "{capacity} timers need {needed} bytes and {path:?} has {available}; make room there, \
             or lower {CAPACITY_VARIABLE}"
        ),
        error => error.to_string(),
    })?;
    let Some(mark) = eal.make_mark() else {
        directory.clear()?;
        return Err("DPDK cannot reserve a memzone; give it more memory".into());
    };
    // Commit. After a death before it, the next process of the run starts over.
    mark.store(mapping.segment().salt, Release);
    let pages = if mapping.huge_page_size().is_some() { "huge" } else { "ordinary" };
    let dir = location.dir();
    eal::log(Level::Info, &format!("room for {capacity} timers at {dir:?}, in {pages} pages"));
    Ok(mapping)
}

fn variable(name: &str) -> Option<String> {
    env::var_os(name).filter(|text| !text.is_empty()).map(|text| text.to_string_lossy().into())
}

fn capacity() -> Result<(u32, Geometry)> {
    let text = variable(CAPACITY_VARIABLE).unwrap_or(DEFAULT_CAPACITY.to_string());
    let capacity = text.parse().ok().and_then(|timers| Some((timers, Geometry::new(timers)?)));
    capacity.ok_or_else(|| {
        format!("{CAPACITY_VARIABLE} must be a number from 1 to {MAX_TIMERS}, not {text:?}").into()
    })
}

/// Where to put a segment of `size` bytes, and where else if there is no room.
fn page_choices(eal: &Eal, size: u64) -> Result<(HugePages, Option<HugePages>)> {
    let mounts = huge_mounts().into_iter().filter(|mount| mount.writable);
    let roomiest = mounts.max_by_key(|mount| mount.available / size.max(mount.page_size));
    let spare =
        roomiest.as_ref().is_some_and(|m| size.max(m.page_size) <= m.available / HUGE_SHARE);
    let huge = roomiest.map(|mount| HugePages::In(mount.path));
    match (variable(PAGES_VARIABLE).as_deref().unwrap_or("auto"), huge) {
        ("auto", Some(huge)) if eal.has_huge_pages() && spare => Ok((huge, Some(HugePages::Never))),
        ("auto", huge) => Ok((HugePages::Never, huge.filter(|_| eal.has_huge_pages()))),
        ("never", _) => Ok((HugePages::Never, None)),
        ("always", Some(huge)) => Ok((huge, None)),
        ("always", None) => {
            Err(format!("{PAGES_VARIABLE}=always needs a hugetlbfs mount to write to").into())
        }
        (text, _) => {
            Err(format!("{PAGES_VARIABLE} must be auto, always or never, not {text:?}").into())
        }
    }
}
