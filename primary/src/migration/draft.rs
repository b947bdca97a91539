//! Making the copy of an old segment: a file with the same pages, group and mode, and its contents.

use std::fs::Permissions;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use nix::errno::Errno;
use shmtimer_layout::Fault;
use shmtimer_layout::contents::build;
use shmtimer_layout::format::{CHUNK_SIZE, Geometry, Header, Segment};
use shmtimer_linux::{Exclusive, Mapping, OldMapping, Paths, available_beside, io_error};

use crate::backing;
use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::growth::grow;
use crate::huge::HugeMount;
use crate::options::{HugePages, PrimaryOptions};
use crate::store::{Shape, choose_key_secret};

/// Makes a draft that is ready, and says how many timers could not be carried over. After a failure
/// the caller removes it.
pub fn make(
    directory: &Directory,
    old: &OldMapping,
    alone: &Exclusive,
    shape: Shape,
    options: &PrimaryOptions,
) -> Result<(Mapping, usize)> {
    let (path, draft) = (directory.location().segment_path(), directory.location().draft_path());
    let segment = alone.segment().ok_or_else(|| OldMapping::garbled(&path))?;
    let (capacity, items) = segment.describe().ok_or_else(|| OldMapping::garbled(&path))?;
    let room = Room { directory, huge_dir: shape.huge_dir.as_deref(), old_size: alone.size() };

    // What growth added is added by growth again, so that the primary's flags still fit the segment.
    let geometry = Geometry::new(segment.first_capacity().max(options.max_timers.unwrap_or(0)))
        .ok_or_else(|| cannot(&path, "it is larger than a segment can now be"))?;
    let pages = shape.huge_dir.clone().map_or(HugePages::Never, HugePages::In);
    let reserved = backing::reserve(directory, Segment::size(geometry) as u64, &pages);
    let file = reserved.map_err(|error| match error {
        Error::NoRoom { needed, available, .. } => room.lack(needed, available),
        error => error,
    })?;
    fchown(&file, None, shape.group).map_err(|cause| {
        let gid = old.metadata().gid();
        cannot(&path, &format!("{cause}; run the primary as a member of its group, {gid}"))
    })?;
    let mode = Permissions::from_mode(old.metadata().mode() & 0o777);
    file.set_permissions(mode).map_err(io_error("create", &draft))?;

    let mapping = Mapping::blank(file, &draft, geometry)?;
    grow(&mapping, &draft, capacity).map_err(|error| match error {
        Error::NoRoomToGrow { needed, .. } => room.lack_of_more(&mapping, needed),
        error => error,
    })?;
    choose_key_secret(&mapping, &draft)?;
    let dropped =
        build(mapping.segment(), segment.identity(), items).map_err(|fault| match fault {
            Fault::KeysFull(errno)
                if matches!(Errno::from_raw(errno), Errno::ENOSPC | Errno::ENOMEM) =>
            {
                room.lack_of_more(&mapping, CHUNK_SIZE as u64)
            }
            Fault::KeysFull(errno @ 1..) | Fault::Unmapped(errno) => cannot(
                &path,
                &format!("enlarging its copy failed: {}", Errno::from_raw(errno).desc()),
            ),
            fault => cannot(&path, &format!("copying its timers failed ({fault:?})")),
        })?;
    mapping.segment().tables.header.stage.store(Header::READY);
    Ok((mapping, dropped))
}

fn cannot(path: &Path, cause: &str) -> Error {
    Error::Invalid(format!("cannot migrate {path:?}, which is kept as it was: {cause}"))
}

/// Where the draft's pages come from. They are reserved in several steps, but a shortage is reported
/// for the whole draft, so that making room once is enough.
struct Room<'a> {
    directory: &'a Directory,
    huge_dir: Option<&'a Path>,
    /// The copy needs about as much.
    old_size: u64,
}

impl Room<'_> {
    fn lack(&self, needed: u64, available: u64) -> Error {
        let (path, cure) = match self.huge_dir {
            Some(dir) => (dir, backing::MORE_HUGE_PAGES),
            None => (self.directory.location().runtime_dir(), "make room there"),
        };
        let (path, needed) = (path.to_owned(), needed.max(self.old_size));
        Error::NoRoom { path, needed, available, cure, migrating: true }
    }

    /// For a draft that could not have `more` bytes. What it has will be given back.
    fn lack_of_more(&self, draft: &Mapping, more: u64) -> Error {
        let file = draft.file().ok();
        let taken = file.and_then(|file| file.metadata().ok()).map_or(0, |file| file.len());
        let left = match self.huge_dir {
            Some(dir) => HugeMount::examine(dir).map(|mount| mount.available),
            None => file.and_then(available_beside),
        };
        self.lack(taken + more, taken + left.unwrap_or(0))
    }
}
