//! Segments that earlier releases made, for the tests of several crates.
//!
//! `holder.c` says what is in them, and `scripts/check-upgrade --write-fixtures` makes them again.
//! Each file has named numbers, and then the index and value of each word that is not zero, all in
//! hexadecimal.

#![allow(dead_code, reason = "each crate uses a part")]

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

/// A release, and the segment that it made.
#[derive(Clone, Copy)]
pub struct Release {
    pub version: u32,
    /// How many timers the segment was made for. With its growth, it holds 100.
    pub first_capacity: u32,
    /// Where these tables start in the file.
    pub processes: usize,
    pub slots: usize,
    pub records: usize,
    text: &'static str,
}

pub const VERSION_1: Release = Release {
    version: 1,
    first_capacity: 100,
    processes: 704,
    slots: 33_472,
    records: 6_046_400,
    text: include_str!("version-1.words"),
};

pub const VERSION_2: Release = Release {
    version: 2,
    first_capacity: 4,
    processes: 768,
    slots: 33_536,
    records: 5_556_672,
    text: include_str!("version-2.words"),
};

pub const RELEASES: [Release; 2] = [VERSION_1, VERSION_2];

/// Offsets in the header.
pub const STAGE: usize = 12;
pub const BOOT_ID: usize = 24;
/// The place of `holder.c` in the process table.
pub const HOLDER_ENTRY: usize = 1;

fn hex(text: &str) -> u64 {
    u64::from_str_radix(text, 16).unwrap()
}

impl Release {
    /// An id that `holder.c` printed, or its PID as "holder".
    pub fn id(self, name: &str) -> u64 {
        hex(self.text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap())
    }

    /// The segment's bytes, as if it had been made since the last boot.
    pub fn image(self) -> Vec<u8> {
        let mut image = vec![0; self.id("size") as usize];
        for (index, value) in self.text.lines().filter_map(|line| line.split_once(' ')) {
            image[8 * hex(index) as usize..][..8].copy_from_slice(&hex(value).to_ne_bytes());
        }
        image[BOOT_ID..][..16].copy_from_slice(&shmtimer_linux::boot_id().unwrap().to_ne_bytes());
        image
    }

    /// Where the file has the name of `holder.c`.
    pub fn holder_name(self) -> usize {
        self.processes + 128 * HOLDER_ENTRY + 12
    }

    /// How messages name its format.
    pub fn format(self) -> String {
        format!("format version {}", self.version)
    }
}

/// Makes the directory `dir` with `image` as its segment, and returns the segment's path.
pub fn plant(dir: &Path, image: &[u8]) -> PathBuf {
    let path = dir.join("segment");
    DirBuilder::new().mode(0o700).create(dir).unwrap();
    File::options().write(true).create_new(true).mode(0o600).open(&path).unwrap();
    fs::write(&path, image).unwrap();
    path
}

/// Takes the lock by which a process of an earlier release lives, until the file is closed.
pub fn join(segment: &Path, entry: usize) -> Option<File> {
    let file = File::options().read(true).write(true).open(segment).unwrap();
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    let byte = libc::flock { l_type, l_whence, l_start: entry as _, l_len: 1, l_pid: 0 };
    fcntl(&file, FcntlArg::F_OFD_SETLK(&byte)).is_ok().then_some(file)
}
