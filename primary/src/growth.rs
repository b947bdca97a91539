//! Growing a live segment: reserve the pages, then publish the capacity with one write.

use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use shmtimer::Client;
use shmtimer::internal::ClientInternals;
use shmtimer_layout::format::MAX_TIMERS;
use shmtimer_linux::{Extension, Mapping, Paths, io_error};

use crate::backing;
use crate::error::{Error, Result};
use crate::huge::HugeMount;

/// Grows the segment of `client` to hold `max_timers` timers, while every process goes on using it.
///
/// It needs no primary, and waits for no client. A segment never shrinks, so one that is as large
/// already is left as it is. With too little memory it fails with [`Error::NoRoomToGrow`], and
/// nothing has changed.
///
/// ```no_run
/// let client = shmtimer::Client::attach(&shmtimer::Location::from_env()?)?;
/// shmtimer_primary::resize(&client, 1_000_000)?;
/// assert!(client.capacity() >= 1_000_000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn resize(client: &Client, max_timers: u32) -> Result<()> {
    client.engine()?;
    check_range("--max-timers", max_timers)?;
    grow(client.mapping(), &client.location().segment_path(), max_timers)
}

pub(crate) fn check_range(flag: &str, timers: u32) -> Result<()> {
    if (1..=MAX_TIMERS).contains(&timers) {
        return Ok(());
    }
    Err(Error::Invalid(format!("{flag} must be from 1 to {MAX_TIMERS}, not {timers}")))
}

/// Grows the segment at `path` to at least `timers`, and gives back what a dead grower reserved.
pub(crate) fn grow(mapping: &Mapping, path: &Path, timers: u32) -> Result<()> {
    let segment = mapping.segment();
    let extension = match Extension::begin(mapping, path) {
        Ok(extension) => extension,
        Err(_) if segment.capacity() >= timers as usize => return Ok(()),
        Err(cause) => return Err(io_error("grow", path)(cause).into()),
    };
    let pages = extension.size_for(segment.capacity())..extension.size_for(timers as usize);
    if !pages.is_empty() {
        backing::check_size_limit(pages.end)?;
        let needed = pages.end - pages.start;
        if let Err(cause) = reserve(&extension, mapping, pages.clone()) {
            drop(extension);
            return Err(refusal(mapping, path, timers, needed, cause));
        }
        extension.fill(pages).map_err(io_error("map", path))?;
    }
    segment.publish_capacity(timers);
    Ok(())
}

fn reserve(extension: &Extension, mapping: &Mapping, pages: Range<u64>) -> io::Result<()> {
    let file = extension.file()?;
    // The count of huge pages is an estimate, so for them only trying tells.
    if mapping.huge_page_size().is_none()
        && let Some(available) = backing::available_beside(file)
    {
        // Read second, so that what a rival reserves meanwhile is not missed twice.
        let reserved = file.metadata()?.blocks() * 512;
        if available.saturating_add(reserved) < pages.end {
            return Err(Errno::ENOSPC.into());
        }
    }
    backing::allocate(|| extension.file(), pages)
}

fn refusal(mapping: &Mapping, path: &Path, timers: u32, needed: u64, cause: io::Error) -> Error {
    if !matches!(cause.raw_os_error().map(Errno::from_raw), Some(Errno::ENOSPC | Errno::ENOMEM)) {
        return io_error("grow", path)(cause).into();
    }
    let file = path.canonicalize().unwrap_or(path.to_owned());
    let dir = file.parent().unwrap_or(&file).to_owned();
    let (available, cure) = match mapping.huge_page_size() {
        Some(_) => {
            let mount = HugeMount::examine(&dir);
            (mount.map(|mount| mount.available), backing::MORE_HUGE_PAGES)
        }
        None => (
            mapping.file().ok().and_then(backing::available_beside),
            "enlarge its file system (`mount -o remount,size=`; in Docker, --shm-size)",
        ),
    };
    Error::NoRoomToGrow { path: dir, timers, needed, available: available.unwrap_or(0), cure }
}
