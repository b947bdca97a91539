//! Replacing a segment in an earlier release's format by a copy in today's format.
//!
//! The copy is a draft until one rename puts it in place, and up to then the old segment's timers are
//! only read. So after a death the next primary finds one whole segment, and perhaps a draft to remove.

use std::ops::ControlFlow;
use std::thread;
use std::time::{Duration, Instant};

use shmtimer_layout::contents::Item;
use shmtimer_layout::format::{SlotKind, VERSION};
use shmtimer_linux::{Access, Exclusive, OldMapping, Paths, Relayed, io_error};

use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::options::PrimaryOptions;
use crate::store::{Shape, Store};

mod draft;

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
    let (version, capacity) = (old.segment().map(|old| (old.version(), old.first_capacity())))
        .ok_or_else(|| replaced(directory))?;
    let shape = Shape::new(&path, capacity as usize, old.metadata(), old.is_huge());
    if let Err(conflict) = shape.check_against(options, &path) {
        let alone = old.try_lock().map_err(io_error("lock", &path))?;
        alone.filter(is_unused).ok_or(conflict)?.retire(|| directory.clear())?;
        drop(old);
        return Store::open(directory, options, SlotKind::Polled);
    }

    let alone = wait_until_alone(directory, &old, version, on_wait)?;
    let draft = directory.location().draft_path();
    let copied = draft::make(directory, &old, &alone, shape, options).and_then(|copied| {
        // Commit. A death after it leaves the old segment's huge pages as a draft.
        alone.retire(|| directory.replace_segment()).map_err(io_error("replace", &path))?;
        Ok(copied)
    });
    let (mapping, dropped) = copied.inspect_err(|_| drop(directory.remove_segment_file(&draft)))?;

    log::info!(logger: Relayed, "migrated {path:?} from format version {version} to {VERSION}");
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

/// Whether it is certain that no timer of the segment outlives its processes.
fn is_unused(alone: &Exclusive) -> bool {
    let outlives = |item| match item {
        Item::Timer(timer) => timer.owner.is_none(),
        item => matches!(item, Item::Damaged { .. }),
    };
    let Some(segment) = alone.segment() else { return false };
    segment.describe().is_some_and(|(_, mut items)| !items.any(outlives))
}

/// It holds no token while it waits, so the old processes go on as they were, and more can attach.
fn wait_until_alone<'a>(
    directory: &Directory,
    old: &'a OldMapping,
    version: u32,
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
                        "waiting to migrate {path:?} from format version {version}, until these \
                         processes of the older release have been stopped: {}",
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

fn replaced(directory: &Directory) -> Error {
    let path = directory.location().segment_path();
    Error::Invalid(format!("{path:?} was deleted or replaced before it was migrated; try again"))
}
