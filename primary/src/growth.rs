//! Growing a live segment: reserve the pages, then publish the capacity with one write.

use std::io;
use std::path::Path;

use nix::errno::Errno;
use shmtimer::Client;
use shmtimer::internal::ClientInternals;
use shmtimer_linux::{Mapping, Paths, Refusal, available_beside, io_error};

use crate::backing;
use crate::error::{Error, Result};
use crate::huge::HugeMount;
use crate::options::check_range;

/// Grows the segment of `client` to hold `max_timers` timers, while every process goes on using it.
///
/// It needs no primary, and waits for no client. A segment never shrinks, so one that is as large
/// already is left as it is. With too little memory it fails with [`Error::NoRoomToGrow`], and
/// nothing has changed. The added timers take a few more instructions to reach than the first.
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

/// Grows the segment at `path` to at least `timers`, and gives back what a dead grower reserved.
pub(crate) fn grow(mapping: &Mapping, path: &Path, timers: u32) -> Result<()> {
    let segment = mapping.segment();
    let extension = match mapping.extend(path) {
        Ok(extension) => extension,
        Err(_) if segment.capacity() >= timers as usize => return Ok(()),
        Err(cause) => return Err(io_error("grow", path)(cause).into()),
    };
    let chunks = segment.timer_chunks(timers as usize);
    let pages = extension.pages_for(chunks.clone());
    if !pages.is_empty() {
        backing::check_size_limit(pages.end)?;
    }
    match extension.add(chunks) {
        Ok(()) => segment.publish_capacity(timers),
        Err(Refusal::Map(cause)) => return Err(io_error("map", path)(cause).into()),
        Err(Refusal::Reserve(cause)) => {
            drop(extension);
            return Err(refusal(mapping, path, timers, pages.end - pages.start, cause));
        }
    }
    Ok(())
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
            mapping.file().ok().and_then(available_beside),
            "enlarge its file system (`mount -o remount,size=`; in Docker, --shm-size)",
        ),
    };
    Error::NoRoomToGrow { path: dir, timers, needed, available: available.unwrap_or(0), cure }
}
