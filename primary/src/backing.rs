//! The file behind a new segment, in huge pages or in ordinary shared memory.
//!
//! Every page is reserved by `fallocate`, which can fail, so a shortage is a message now and never
//! a `SIGBUS` later.

use std::fs::{self, File};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statfs::{HUGETLBFS_MAGIC, statfs};
use nix::unistd::{AccessFlags, eaccess};
use shmtimer_linux::{Paths, io_error};

use crate::directory::Directory;
use crate::{Error, HugePages, Result};

const MORE_HUGE_PAGES: &str = "reserve more huge pages (`shmtimer doctor` shows how)";
const MORE_MEMORY: &str = "enlarge it (in Docker, with --shm-size) or pass --runtime-dir";

/// A directory on hugetlbfs.
#[derive(Clone, Debug)]
pub struct HugeMount {
    /// Where it is.
    pub path: PathBuf,
    /// The size of its pages.
    pub page_size: u64,
    /// How many bytes a new file could have.
    pub available: u64,
    /// Whether this user may make files there.
    pub writable: bool,
}

impl HugeMount {
    fn examine(path: &Path) -> Option<Self> {
        let filesystem = statfs(path).ok().filter(|fs| fs.filesystem_type() == HUGETLBFS_MAGIC)?;
        let page_size = filesystem.block_size() as u64;
        let pool = |name: &str| -> Option<u64> {
            let file = format!("/sys/kernel/mm/hugepages/hugepages-{}kB/{name}", page_size / 1024);
            fs::read_to_string(file).ok()?.trim().parse().ok()
        };
        let pages =
            pool("free_hugepages").unwrap_or(0).saturating_sub(pool("resv_hugepages").unwrap_or(0));
        // A mount without a size limit reports no blocks.
        let allowed = if filesystem.blocks() == 0 { pages } else { filesystem.blocks_available() };
        Some(Self {
            path: std::path::absolute(path).ok()?,
            page_size,
            available: pages.min(allowed) * page_size,
            writable: eaccess(path, AccessFlags::W_OK | AccessFlags::X_OK).is_ok(),
        })
    }
}

/// The hugetlbfs mounts, those with the smallest pages first.
pub fn huge_mounts() -> Vec<HugeMount> {
    let table = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    let mut mounts: Vec<_> = (table.lines())
        .filter_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
            [_, path, "hugetlbfs", ..] => HugeMount::examine(path.replace("\\040", " ").as_ref()),
            _ => None,
        })
        .collect();
    mounts.sort_by_key(|mount| mount.page_size);
    mounts
}

/// Makes a file of at least `size` zeroes at the directory's draft path. On failure none is left.
pub(crate) fn reserve(directory: &Directory, size: u64, huge_pages: &HugePages) -> Result<File> {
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
            for mount in huge_mounts() {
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
    let no_room = |available| Error::NoRoom { path: dir.to_owned(), needed, available, cure };
    // Huge pages may also come from the mount's own reserve, so only trying tells.
    if let Some(available) = available().filter(|&available| available < needed && huge.is_none()) {
        return Err(no_room(available));
    }

    let mut path = draft.clone();
    if huge.is_some() {
        // The link comes first, so that a death leaves no huge pages that nothing names.
        path = dir.join(format!("shmtimer-{}-{:016x}", location.prefix(), fastrand::u64(..)));
        symlink(&path, &draft).map_err(io_error("create", &draft))?;
    }
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path);
    let reserved = file.and_then(|file| allocate(&file, needed).map(|()| file));
    reserved.or_else(|cause| {
        directory.remove_segment_file(&draft)?;
        Err(match cause.raw_os_error().map(Errno::from_raw) {
            Some(Errno::ENOSPC | Errno::ENOMEM) => no_room(available().unwrap_or(0)),
            _ => io_error("create", &path)(cause).into(),
        })
    })
}

/// Piece by piece, because tmpfs undoes the whole of a call that a signal interrupts.
fn allocate(file: &File, size: u64) -> std::io::Result<()> {
    const PIECE: u64 = 2 << 20;
    let mut done = 0;
    while done < size {
        let piece = PIECE.min(size - done);
        match fallocate(file, FallocateFlags::empty(), done as i64, piece as i64) {
            Ok(()) => done += piece,
            Err(Errno::EINTR) => {}
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(())
}
