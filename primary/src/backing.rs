//! The file behind a segment, in huge pages or in ordinary shared memory.
//!
//! Every page is reserved by `fallocate`, which can fail, so a shortage is a message now and never
//! a `SIGBUS` later.

use std::fs::File;

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statfs::statfs;
use shmtimer_linux::{Paths, Relayed, allocate, io_error};

use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::huge::{HugeMount, huge_mounts};
use crate::options::HugePages;

pub(crate) const MORE_HUGE_PAGES: &str = "reserve more huge pages (`shmtimer doctor` shows how)";
const MORE_MEMORY: &str = "enlarge it (in Docker, with --shm-size) or pass --runtime-dir";

/// Makes a file of at least `size` zeroes at the directory's draft path. On failure none is left.
pub(crate) fn reserve(directory: &Directory, size: u64, huge_pages: &HugePages) -> Result<File> {
    check_size_limit(size)?;
    match huge_pages {
        HugePages::Never => {}
        HugePages::In(dir) => {
            let mount = HugeMount::examine(dir).ok_or_else(|| {
                Error::Invalid(format!(
                    "{dir:?} is not on hugetlbfs; mount it (`shmtimer doctor` shows how), or \
                     leave --huge-dir out"
                ))
            })?;
            return reserve_in(directory, size, Some(&mount));
        }
        HugePages::IfAvailable => {
            let mut why = "no hugetlbfs is mounted".to_owned();
            for (rank, mount) in huge_mounts().into_iter().enumerate() {
                if mount.is_wasteful(size) {
                    // What went wrong with smaller pages is the better reason.
                    if rank == 0 {
                        why = format!(
                            "the pages of {:?} have {} bytes, too many for a segment of {size} \
                             (--huge-dir takes them even so)",
                            mount.path, mount.page_size
                        );
                    }
                    continue;
                }
                // A try that failed would take every free page from others for a moment.
                if mount.available < size {
                    why = format!(
                        "{size} bytes are needed and {:?} has {}",
                        mount.path, mount.available
                    );
                    continue;
                }
                why = match reserve_in(directory, size, Some(&mount)) {
                    Ok(file) => return Ok(file),
                    Err(_) if !mount.writable => format!("you may not write to {:?}", mount.path),
                    Err(error) => error.to_string(),
                };
            }
            log::warn!(
                logger: Relayed,
                "using ordinary shared memory, not huge pages: {why}; `shmtimer doctor` shows \
                 how to get them, and --no-huge declines them"
            );
        }
    }
    reserve_in(directory, size, None)
}

fn reserve_in(directory: &Directory, size: u64, huge: Option<&HugeMount>) -> Result<File> {
    let (location, draft) = (directory.location(), directory.location().draft_path());
    let needed = size.next_multiple_of(huge.map_or(4096, |mount| mount.page_size));
    let (dir, cure) =
        huge.map_or((location.runtime_dir(), MORE_MEMORY), |m| (&m.path, MORE_HUGE_PAGES));
    let available = || match huge {
        Some(_) => HugeMount::examine(dir).map(|mount| mount.available),
        None => statfs(dir)
            .ok()
            .filter(|fs| fs.blocks() != 0)
            .map(|fs| fs.blocks_available() * fs.block_size() as u64),
    };
    let no_room = |available| Error::NoRoom {
        path: dir.to_owned(),
        needed,
        available,
        cure,
        migrating: false,
    };
    check_size_limit(needed)?;
    // The count of huge pages is an estimate, so for them only trying tells.
    if let Some(available) = available().filter(|&available| available < needed && huge.is_none()) {
        return Err(no_room(available));
    }

    let name = || format!("shmtimer-{}-{:016x}", location.prefix(), fastrand::u64(..));
    let target = huge.map(|_| dir.join(name()));
    let file = directory.create_draft(target.as_deref());
    let path = target.unwrap_or(draft.clone());
    let reserved = file.and_then(|file| allocate(|| Ok(&file), 0..needed).map(|()| file));
    reserved.or_else(|cause| {
        directory.remove_segment_file(&draft)?;
        Err(match cause.raw_os_error().map(Errno::from_raw) {
            Some(Errno::ENOSPC | Errno::ENOMEM) => no_room(available().unwrap_or(0)),
            _ => io_error("create", &path)(cause).into(),
        })
    })
}

/// The kernel's answer to a file over the limit is `SIGXFSZ`, which would kill the host program.
pub(crate) fn check_size_limit(size: u64) -> Result<()> {
    match getrlimit(Resource::RLIMIT_FSIZE) {
        Ok((limit, _)) if limit < size => Err(Error::Invalid(format!(
            "the segment needs {size} bytes, and this process may make files of {limit} at most; \
             raise `ulimit -f` (LimitFSIZE= in a systemd unit)"
        ))),
        _ => Ok(()),
    }
}
