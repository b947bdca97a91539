//! The segment of one DPDK run: making it, finding it and removing it.
//!
//! A run notes its segment in its mark. Whoever finds none noted is the first of its run, primary
//! or not, and makes one under the first of the prefix's names that no other run is using. The
//! run's lock and then the directory's are held only for these steps, and the kernel takes them
//! back from the dead.
//!
//! The mark is in a memzone named `shmtimer`, so a fresh primary finds none, and replaces an earlier
//! run's segment. Two sorts are never replaced. One made by `shmtimer primary` fails the init, unless
//! it is another user's. One in a later release's format is passed over for the next name.
//!
//! A run removes only its own files, even if they have been moved or replaced.

use std::env;
use std::error::Error;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use nix::unistd::geteuid;
use shmtimer::internal::{AttachInternals, ClientInternals};
use shmtimer::{AttachOptions, Client, CoreMap, Lcores, Location};
use shmtimer_layout::format::{Geometry, MAX_TIMERS, PROCESSES, Segment, SlotId, SlotKind};
use shmtimer_linux::{Access, Mapping, OldMapping, token_is_held};
use shmtimer_primary::internal::{Directory, SegmentFiles, Store, huge_mounts};
use shmtimer_primary::{Error as PrimaryError, HugePages, PrimaryOptions};

use crate::eal::{self, Eal, Level};
use crate::mark::Mark;
use crate::run::{self, Run};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub const CAPACITY_VARIABLE: &str = "SHMTIMER_MAX_TIMERS";
const PAGES_VARIABLE: &str = "SHMTIMER_HUGE_PAGES";
const DEFAULT_CAPACITY: u32 = 1 << 20;
/// DPDK takes huge pages as it goes, so the segment has at most one in this many of those free.
const HUGE_SHARE: u64 = 4;
/// Long enough for another process of the run to lay out the largest segment.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
/// How many runs can have the same prefix.
const MAX_NAMESAKES: u32 = 1024;

/// This process's hold on its run's segment.
pub struct Membership {
    pub client: Client,
    pub mark: &'static Mark,
    run: Run,
    files: SegmentFiles,
    /// Kept open but unlocked, so that clean-up trusts no path. It comes after the client, so that
    /// whoever locks it next finds this process detached.
    directory: Directory,
}

impl Membership {
    /// Attaches to this run's segment, which is made if there is none.
    pub fn begin(eal: &Eal) -> Result<Self> {
        let run = Run::current(eal).ok_or("call rte_eal_init first")?;
        let _run_lock = patiently(|| run.try_lock().ok()).ok_or(PAUSED)?;
        // SAFETY: the mark is removed only under that lock, by the last process that is attached.
        let mark =
            unsafe { eal.mark() }.ok_or("DPDK cannot reserve a memzone; give it more memory")?;
        let (directory, mapping) = match mark.segment() {
            Some((number, salt)) => find(&run.location(number)?, salt)?,
            None => {
                let (number, directory) = choose_directory(eal, &run)?;
                let mapping = create(eal, &directory)?;
                run.label().map(|label| directory.set_label(&label)).transpose()?;
                // Commit. After a death before it, the next process of the run starts over.
                mark.set_segment(number, mapping.segment().salt);
                (directory, mapping)
            }
        };
        let files = SegmentFiles::of(&directory, &mapping)?;
        // DPDK's processes may share lcore ids, so none is held.
        let options = AttachOptions::new().lcores(CoreMap::unpinned(Lcores::EMPTY)).prefault(true);
        let client = options.join(directory.location(), mapping, std::iter::empty())?;
        client.require_sweep();
        directory.unlock();
        Ok(Self { client, mark, run, files, directory })
    }

    /// Detaches. The last process to do so removes the mark and the segment.
    pub fn end(self, eal: &Eal) -> Result<()> {
        let _run_lock = patiently(|| self.run.try_lock().ok()).ok_or(PAUSED)?;
        let outcome = self.remove_if_alone(|| eal.remove_mark());
        drop(self);
        outcome
    }

    /// Removes the segment's files if no other process is attached, and touches nothing of DPDK's.
    pub fn abandon(&self) {
        let _ = self.remove_if_alone(|| {});
        self.directory.release();
    }

    fn remove_if_alone(&self, before: impl FnOnce()) -> Result<()> {
        let lock = || self.directory.lock_again().map(|got| got.then_some(())).transpose();
        patiently(lock).ok_or(PAUSED)??;
        if !self.client.engine()?.has_company() {
            before();
            self.files.remove(&self.directory)?;
        }
        Ok(())
    }
}

const PAUSED: &str =
    "another process is paused while it sets timers up; let it continue, or kill it";

/// Repeats `attempt` until it gives something, or the time is up.
fn patiently<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            None if start.elapsed() < LOCK_PATIENCE => std::thread::sleep(Duration::from_millis(2)),
            outcome => return outcome,
        }
    }
}

fn lock(location: &Location) -> Result<Directory> {
    let attempt = || match Directory::lock(location) {
        Err(PrimaryError::AlreadyRunning { .. }) => None,
        outcome => Some(outcome),
    };
    Ok(patiently(attempt).ok_or_else(|| not_ours(location))??)
}

fn find(location: &Location, salt: u32) -> Result<(Directory, Mapping)> {
    let directory = lock(location)?;
    let mapping = Mapping::open(location, Access::ReadWrite).ok();
    let mapping = mapping.filter(|mapping| mapping.segment().salt == salt).ok_or_else(|| {
        format!(
            "the timers of this DPDK run are not in {:?}; give all its processes the same \
             SHMTIMER_RUNTIME_DIR, user and version of this library",
            location.dir()
        )
    })?;
    Ok((directory, mapping))
}

/// The first of the run's places that is empty or left over, locked, with its number.
fn choose_directory(eal: &Eal, run: &Run) -> Result<(u32, Directory)> {
    for number in 1..=MAX_NAMESAKES {
        let location = run.location(number)?;
        let owner = || location.dir().symlink_metadata().ok().map(|dir| dir.uid());
        let is_foreign = || owner().is_some_and(|owner| owner != geteuid().as_raw());
        if is_foreign() {
            continue;
        }
        match lock(&location) {
            Err(_) if is_foreign() => {}
            Ok(directory) if is_in_use(eal, run, &directory)? => {}
            directory => return Ok((number, directory?)),
        }
    }
    Err(format!("{MAX_NAMESAKES} runs have this --file-prefix; give DPDK another").into())
}

/// Whether another DPDK run needs the segment in `directory`. A daemon's is an error.
fn is_in_use(eal: &Eal, run: &Run, directory: &Directory) -> Result<bool> {
    let location = directory.location();
    let (plain_kind, has_processes) = match Mapping::open(location, Access::ReadOnly) {
        Ok(found) => {
            let (file, plain) = (found.file()?, found.segment().tables.slots[0].id());
            (plain.map(SlotId::kind), (0..PROCESSES).any(|entry| token_is_held(file, entry)))
        }
        Err(shmtimer_linux::Error::WrongFormat { migratable: true, .. }) => {
            let old = match OldMapping::open(location, Access::ReadOnly) {
                Err(shmtimer_linux::Error::Unusable { .. }) => return Ok(false),
                old => old.map_err(shmtimer::Error::from)?,
            };
            (old.segment().map(|old| old.identity().plain_kind), !old.live_processes()?.is_empty())
        }
        // There is no telling whose it is.
        Err(shmtimer_linux::Error::WrongFormat { .. }) => return Ok(true),
        Err(_) => return Ok(false),
    };
    if plain_kind != Some(SlotKind::CallerClock) {
        return Err(not_ours(location));
    }
    // A segment of format version 1 has no label.
    Ok(match directory.label() {
        Some(label) if run.succeeds(&label) => false,
        // Its primary may attach later, and expects the timers that its secondaries have left.
        Some(label) if run::has_primary(eal, &label) => true,
        _ => has_processes,
    })
}

fn not_ours(location: &Location) -> Box<dyn Error> {
    let dir = location.dir();
    format!("{dir:?} is in use by another timer service; give DPDK another --file-prefix").into()
}

fn create(eal: &Eal, directory: &Directory) -> Result<Mapping> {
    let (location, (capacity, geometry)) = (directory.location(), capacity()?);
    let choices = page_choices(eal, Segment::size(geometry) as u64)?;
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
    let always = variable(PAGES_VARIABLE).is_some_and(|choice| choice == "always");
    let mounts = mounts.filter(|mount| always || !mount.is_wasteful(size));
    let roomiest = mounts
        .max_by_key(|mount| (mount.available >= size, !mount.is_wasteful(size), mount.available));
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
