//! A segment that the release with format version 1 made, for the tests of several crates.
//!
//! `holder.c` says what is in it, and `scripts/check-upgrade --write-fixture` makes it again. The
//! file has named numbers, and then the index and value of each word that is not zero, all in
//! hexadecimal.

#![allow(dead_code, reason = "each crate uses a part")]

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

const TEXT: &str = include_str!("segment.words");

/// Offsets in the file.
pub const BOOT_ID: usize = 24;
pub const HOLDER_NAME: usize = 704 + 128 * HOLDER_ENTRY + 12;
pub const SLOTS: usize = 33_472;
pub const RECORDS: usize = 6_046_400;
/// The place of `holder.c` in the process table.
pub const HOLDER_ENTRY: usize = 1;

fn hex(text: &str) -> u64 {
    u64::from_str_radix(text, 16).unwrap()
}

/// An id that `holder.c` printed, or its PID as "holder".
pub fn id(name: &str) -> u64 {
    hex(TEXT.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap())
}

/// The segment's bytes, as if it had been made since the last boot.
pub fn image() -> Vec<u8> {
    let mut image = vec![0; id("size") as usize];
    for (index, value) in TEXT.lines().filter_map(|line| line.split_once(' ')) {
        image[8 * hex(index) as usize..][..8].copy_from_slice(&hex(value).to_ne_bytes());
    }
    image[BOOT_ID..][..16].copy_from_slice(&shmtimer_linux::boot_id().unwrap().to_ne_bytes());
    image
}

/// Makes the directory `dir` with `image` as its segment, and returns the segment's path.
pub fn plant(dir: &Path, image: &[u8]) -> PathBuf {
    let path = dir.join("segment");
    DirBuilder::new().mode(0o700).create(dir).unwrap();
    File::options().write(true).create_new(true).mode(0o600).open(&path).unwrap();
    fs::write(&path, image).unwrap();
    path
}

/// Takes the lock by which a process of that release lives, until the file is closed.
pub fn join(segment: &Path, entry: usize) -> Option<File> {
    let file = File::options().read(true).write(true).open(segment).unwrap();
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    let byte = libc::flock { l_type, l_whence, l_start: entry as _, l_len: 1, l_pid: 0 };
    fcntl(&file, FcntlArg::F_OFD_SETLK(&byte)).is_ok().then_some(file)
}
