//! Opening a segment's file, and deciding whether to believe it.

use std::fs::{self, File, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::sys::statfs::{HUGETLBFS_MAGIC, PROC_SUPER_MAGIC, fstatfs, statfs};
use nix::unistd::{Gid, getegid, geteuid, getgroups};
use shmtimer_layout::format::{FINGERPRINT, Geometry, Header, MAGIC, Segment, VERSION};

use crate::error::{Error, Result, io_error};
use crate::memory::{Access, Memory};
use crate::paths::Paths;

/// A segment's file, mapped, with a header that this build understands.
pub struct Mapping {
    memory: Memory,
    geometry: Geometry,
    file: File,
}

impl Mapping {
    /// Opens the segment at `location`.
    pub fn open(location: &impl Paths, access: Access) -> Result<Self> {
        let path = location.segment_path();
        let refused = |cause: std::io::Error| match cause.kind() {
            ErrorKind::NotFound => absent(location),
            ErrorKind::PermissionDenied => Error::PermissionDenied { path: path.clone() },
            _ => io_error("open", &path)(cause),
        };
        let dir = fs::symlink_metadata(location.dir()).map_err(refused)?;
        // Nobody is told that a directory is suspect when the plain truth is that it is private.
        fs::symlink_metadata(&path).map_err(refused)?;
        trust_directory(location.dir(), &dir, access)?;
        let mut options = File::options();
        options.read(true).write(access == Access::ReadWrite).custom_flags(libc::O_NONBLOCK);
        let file = options.open(&path).map_err(refused)?;
        let metadata = file.metadata().map_err(refused)?;
        if !metadata.is_file() || metadata.uid() != dir.uid() || metadata.mode() & 0o002 != 0 {
            let reason = "it is not a private file of the directory's owner".into();
            return Err(Error::Untrusted { path, reason });
        }
        if metadata.len() == 0 {
            return Err(Error::NotReady { path });
        }
        let memory = Memory::map(&file, access).map_err(io_error("map", &path))?;
        let geometry = read_header(&memory, &path)?;
        Ok(Self { memory, geometry, file })
    }

    /// Maps a new file of zeroes, large enough for `geometry`.
    pub fn blank(file: File, path: &Path, geometry: Geometry) -> Result<Self> {
        let memory = Memory::map(&file, Access::ReadWrite).map_err(io_error("map", path))?;
        assert!(Segment::view(memory.words(), geometry).is_some(), "the file is too short");
        Ok(Self { memory, geometry, file })
    }

    /// The segment. With [`Access::ReadOnly`], a write to it kills the process.
    pub fn segment(&self) -> Segment<'_> {
        Segment::view(self.memory.words(), self.geometry).expect("its size was checked")
    }

    /// Fills in the page tables now, so that no arm takes a page fault.
    pub fn prefault(&self) {
        self.memory.prefault();
    }

    /// The file that is mapped.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// The size of its pages, if they are huge.
    pub fn huge_page_size(&self) -> Option<u64> {
        let filesystem = fstatfs(&self.file).ok()?;
        (filesystem.filesystem_type() == HUGETLBFS_MAGIC).then(|| filesystem.block_size() as u64)
    }
}

fn read_header(memory: &Memory, path: &Path) -> Result<Geometry> {
    let (words, path) = (memory.words(), path.to_owned());
    let unusable = |reason: String| Error::Unusable { path: path.clone(), reason };
    let short = |needed| unusable(format!("it has {} bytes of {needed}", size_of_val(words)));
    let header = Segment::header(words).ok_or_else(|| short(size_of::<Header>()))?;
    let (stage, magic) = (header.stage.load(), header.magic.get());
    if stage == Header::LAYING_OUT && [0, MAGIC].contains(&magic) {
        return Err(Error::NotReady { path });
    }
    if magic != MAGIC {
        return Err(unusable("it does not start with shmtimer's mark".into()));
    }
    let format = (header.version.get(), header.fingerprint.get());
    if format != (VERSION, FINGERPRINT) {
        let name = |(version, layout)| format!("format version {version} (layout {layout:016x})");
        let (found, expected) = (name(format), name((VERSION, FINGERPRINT)));
        return Err(Error::WrongFormat { path, found, expected });
    }
    let boot = u128::from(header.boot_id[1].get()) << 64 | u128::from(header.boot_id[0].get());
    let this_boot = boot_id()?;
    if boot != this_boot && boot != 0 && this_boot != 0 {
        return Err(Error::OtherBoot { path });
    }
    let geometry = Geometry::new(header.capacity.get()).filter(|_| stage <= Header::CLOSING);
    let geometry = geometry.ok_or_else(|| unusable("its header is garbled".into()))?;
    Segment::view(words, geometry).map(|_| geometry).ok_or_else(|| short(Segment::size(geometry)))
}

/// Why there is no segment at `location`.
fn absent(location: &impl Paths) -> Error {
    let (path, prefix) = (location.segment_path(), location.prefix().to_owned());
    // The draft may have been renamed since the segment was looked for.
    if location.draft_path().symlink_metadata().is_ok() || path.exists() {
        return Error::NotReady { path };
    }
    let mut others = location.prefixes_nearby();
    let begun = others.contains(&prefix);
    others.truncate(8);
    if begun || others.is_empty() {
        Error::NoSegment { path, prefix }
    } else {
        Error::WrongPrefix { path, prefix, others }
    }
}

/// Believes a directory that is this user's or root's, or is shared with a group of this user.
/// Root may also look into anybody's.
pub fn trust_directory(path: &Path, dir: &Metadata, access: Access) -> Result<()> {
    let (me, group) = (geteuid(), Gid::from_raw(dir.gid()));
    let member = || group == getegid() || getgroups().is_ok_and(|mine| mine.contains(&group));
    let shared = dir.mode() & 0o070 == 0o070 && member();
    let watching = me.is_root() && access == Access::ReadOnly;
    let reason = if !dir.is_dir() {
        "it is not a directory".into()
    } else if dir.mode() & 0o002 != 0 {
        "every user may write to it".into()
    } else if ![me.as_raw(), 0].contains(&dir.uid()) && !shared && !watching {
        format!("it belongs to user {}, who alone should use it", dir.uid())
    } else {
        return Ok(());
    };
    Err(Error::Untrusted { path: path.to_owned(), reason })
}

/// What the kernel calls this boot, or zero where a container shows an id of its own, as
/// systemd-nspawn does at each start.
pub fn boot_id() -> Result<u128> {
    let path = Path::new("/proc/sys/kernel/random/boot_id");
    if statfs(path).map_err(io_error("read", path))?.filesystem_type() != PROC_SUPER_MAGIC {
        return Ok(0);
    }
    let text = fs::read_to_string(path).map_err(io_error("read", path))?;
    let id = u128::from_str_radix(&text.trim().replace('-', ""), 16);
    id.map_err(std::io::Error::other).map_err(io_error("read", path))
}
