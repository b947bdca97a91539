//! Replacing a segment of format version 1 by a copy in today's format.
//!
//! The copy is a draft until one rename puts it in place, and up to then the old segment is only
//! read. So after a death the next primary finds one whole segment, and perhaps a draft to remove.

use std::fs::Permissions;
use std::ops::ControlFlow;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::thread;
use std::time::{Duration, Instant};

use shmtimer_layout::format::{Geometry, Segment, SlotKind, VERSION};
use shmtimer_layout::{Version1, migrate};
use shmtimer_linux::{Access, Exclusive, Mapping, OldMapping, Paths, Relayed, io_error};

use crate::backing;
use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::options::{HugePages, PrimaryOptions};
use crate::store::{Shape, Store, finish_layout};

const RETRY_INTERVAL: Duration = Duration::from_millis(20);
/// The least time between two reports of who is being waited for.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// Called again and again while old processes are waited for, and may break off the wait. It gets
/// a line that says who they are, whenever that is news.
pub type OnWait<'a> = &'a mut dyn FnMut(Option<&str>) -> ControlFlow<()>;

/// Migrates the segment in `directory`, once its processes have gone. If it is unused and `options`
/// conflict with it, it is replaced by an empty one instead.
pub fn adopt(directory: &Directory, options: &PrimaryOptions, on_wait: OnWait) -> Result<Store> {
    let path = directory.location().segment_path();
    let old = OldMapping::open(directory.location(), Access::ReadWrite)?;
    let segment = old.segment().ok_or_else(|| replaced(directory))?;
    let shape = Shape::new(&path, segment.capacity() as usize, old.metadata(), old.is_huge());
    if let Err(conflict) = shape.check_against(options, &path) {
        let alone = old.try_lock().map_err(io_error("lock", &path))?;
        let alone = alone.filter(|_| !segment.has_timers()).ok_or(conflict)?;
        directory.clear()?;
        alone.close();
        drop(old);
        return Store::open(directory, options, SlotKind::Polled);
    }

    let alone = wait_until_alone(directory, &old, on_wait)?;
    let draft = directory.location().draft_path();
    let copied = copy(directory, &old, segment, shape, options).and_then(|copied| {
        // Commit. A death after it leaves the old segment's huge pages as a draft.
        directory.replace_segment().map_err(io_error("replace", &path))?;
        Ok(copied)
    });
    let (mapping, dropped) = copied.inspect_err(|_| drop(directory.remove_segment_file(&draft)))?;
    alone.close();

    log::info!(logger: Relayed, "migrated {path:?} from format version 1 to {VERSION}");
    if dropped > 0 {
        log::warn!(logger: Relayed, "dropped {dropped} of its timers, whose records were damaged");
    }
    if let Err(error) = directory.remove_segment_file(&draft) {
        log::warn!(logger: Relayed, "{error}; the old segment's pages stay until the next start");
    }
    // They are the sockets of processes that have gone, and do no harm if they stay.
    let _ = directory.remove_side_files();
    Ok(Store { mapping, adopted: true })
}

/// It holds no token while it waits, so the old processes go on as they were, and more can attach.
fn wait_until_alone<'a>(
    directory: &Directory,
    old: &'a OldMapping,
    on_wait: OnWait,
) -> Result<Exclusive<'a>> {
    let path = directory.location().segment_path();
    let (mut reported, mut next_report) = (Vec::new(), Instant::now());
    loop {
        if directory.is_displaced() || !path.metadata().is_ok_and(|file| old.is_of(&file)) {
            return Err(replaced(directory));
        }
        if let Some(alone) = old.try_lock().map_err(io_error("lock", &path))? {
            return Ok(alone);
        }
        let mut news = None;
        if Instant::now() >= next_report {
            let live = old.live_processes().map_err(io_error("examine", &path))?;
            if live != reported {
                let names = live.iter().map(|(pid, name)| format!("{pid} ({name:?})"));
                news = (!live.is_empty()).then(|| {
                    format!(
                        "waiting to migrate {path:?} from format version 1, until these processes \
                         of the older release have been stopped: {}",
                        names.collect::<Vec<_>>().join(", ")
                    )
                });
                (reported, next_report) = (live, Instant::now() + REPORT_INTERVAL);
            }
        }
        if let Some(line) = &news {
            log::warn!(logger: Relayed, "{line}");
        }
        if on_wait(news.as_deref()).is_break() {
            return Err(Error::Invalid(format!("stopped without migrating {path:?}")));
        }
        thread::sleep(RETRY_INTERVAL);
    }
}

/// Makes a draft that is ready, and says how many records could not be carried over.
fn copy(
    directory: &Directory,
    old: &OldMapping,
    segment: Version1,
    shape: Shape,
    options: &PrimaryOptions,
) -> Result<(Mapping, usize)> {
    let (path, draft) = (directory.location().segment_path(), directory.location().draft_path());
    let cannot = |cause: String| {
        Error::Invalid(format!("cannot migrate {path:?}, which is kept as it was: {cause}"))
    };
    let geometry = Geometry::new(segment.capacity().max(options.max_timers.unwrap_or(0)))
        .ok_or_else(|| cannot("it is larger than a segment can now be".into()))?;
    let pages = shape.huge_dir.map_or(HugePages::Never, HugePages::In);
    let reserved = backing::reserve(directory, Segment::size(geometry) as u64, &pages);
    let file = reserved.map_err(|error| match error {
        Error::NoRoom { path, needed, available, .. } => {
            let cure = if old.is_huge() { backing::MORE_HUGE_PAGES } else { "make room there" };
            Error::NoRoom { path, needed, available, cure, migrating: true }
        }
        error => error,
    })?;
    fchown(&file, None, shape.group).map_err(|cause| {
        let gid = old.metadata().gid();
        cannot(format!("{cause}; run the primary as a member of its group, {gid}"))
    })?;
    let mode = Permissions::from_mode(old.metadata().mode() & 0o777);
    file.set_permissions(mode).map_err(io_error("create", &draft))?;

    let mapping = Mapping::blank(file, &draft, geometry)?;
    let dropped = migrate(segment, mapping.segment())
        .map_err(|fault| cannot(format!("copying its timers failed ({fault:?})")))?;
    finish_layout(&mapping, &draft)?;
    Ok((mapping, dropped))
}

fn replaced(directory: &Directory) -> Error {
    let path = directory.location().segment_path();
    Error::Invalid(format!("{path:?} was deleted or replaced before it was migrated; try again"))
}
