//! The host's hugetlbfs mounts, and how much a new file could have of each.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::{HUGETLBFS_MAGIC, statfs};
use nix::unistd::{AccessFlags, eaccess};
use shmtimer_linux::{above_stdio, read_text};

/// A directory on hugetlbfs.
#[derive(Clone, Debug)]
pub struct HugeMount {
    /// Where it is.
    pub path: PathBuf,
    /// The size of its pages.
    pub page_size: u64,
    /// How many bytes a new file could have, at most.
    pub available: u64,
    /// Whether this user may make files there.
    pub writable: bool,
}

impl HugeMount {
    pub(crate) fn examine(path: &Path) -> Option<Self> {
        let filesystem = statfs(path).ok().filter(|fs| fs.filesystem_type() == HUGETLBFS_MAGIC)?;
        let page_size = filesystem.block_size() as u64;
        let pool = |name: &str| -> Option<u64> {
            let file = format!("/sys/kernel/mm/hugepages/hugepages-{}kB/{name}", page_size / 1024);
            read_text(file).ok()?.trim().parse().ok()
        };
        let (free, reserved) = pool("free_hugepages").zip(pool("resv_hugepages")).unwrap_or((0, 0));
        // The pool counts the mount's own reserve among the pages that are spoken for.
        let others = reserved.saturating_sub(unused_reserve(path).unwrap_or(0) / page_size);
        let pages = free.saturating_sub(others);
        // A mount without a size limit reports no blocks.
        let allowed = if filesystem.blocks() == 0 { pages } else { filesystem.blocks_available() };
        Some(Self {
            path: std::path::absolute(path).ok()?,
            page_size,
            available: pages.min(allowed) * page_size,
            writable: eaccess(path, AccessFlags::W_OK | AccessFlags::X_OK).is_ok(),
        })
    }

    /// Whether whole pages would add over a quarter to a segment of `size` bytes. Such pages are
    /// used only on request.
    pub fn is_wasteful(&self, size: u64) -> bool {
        size.next_multiple_of(self.page_size) - size > size / 4
    }
}

/// The hugetlbfs mounts, those with the smallest pages first.
pub fn huge_mounts() -> Vec<HugeMount> {
    let mut mounts: Vec<_> =
        mount_table().iter().filter_map(|(path, _)| HugeMount::examine(path)).collect();
    mounts.sort_by_key(|mount| mount.page_size);
    mounts
}

/// The bytes of a mount's `min_size` that the files at its top have not taken.
fn unused_reserve(dir: &Path) -> Option<u64> {
    let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
    let (top, options) = mount_table().into_iter().rfind(|(top, _)| device(top) == device(dir))?;
    let reserve = options.split(',').find_map(|option| option.strip_prefix("min_size="))?;
    let files = above_stdio(|| fs::read_dir(top)).into_iter().flatten().flatten();
    let taken: u64 = files.flat_map(|file| file.metadata()).map(|file| file.blocks() * 512).sum();
    Some(reserve.parse::<u64>().ok()?.saturating_sub(taken))
}

/// Where hugetlbfs is mounted, and with which options.
fn mount_table() -> Vec<(PathBuf, String)> {
    // Not `self`, which has no mounts once the main thread has left.
    let table = above_stdio(|| fs::read("/proc/thread-self/mounts")).unwrap_or_default();
    let entry = |line: &[u8]| match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
        [_, path, b"hugetlbfs", options, ..] => {
            Some((unescape(path), String::from_utf8_lossy(options).into_owned()))
        }
        _ => None,
    };
    table.split(|&byte| byte == b'\n').filter_map(entry).collect()
}

/// The table has a backslash and three octal digits for each space, tab, newline and backslash.
fn unescape(mut text: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let [first, rest @ ..] = text {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|d| u8::from_str_radix(str::from_utf8(d).ok()?, 8).ok());
        path.push(escaped.unwrap_or(*first));
        text = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(path).into()
}
