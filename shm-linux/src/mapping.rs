//! Opening a segment's file, and deciding whether to believe it.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use nix::sys::statfs::{HUGETLBFS_MAGIC, PROC_SUPER_MAGIC, fstatfs, statfs};
use shmtimer_layout::Fault;
use shmtimer_layout::format::{Chunks, FINGERPRINT, Geometry, Header, MAGIC, Segment, VERSION};
use shmtimer_layout::old::OldHeader;

use crate::descriptor::{Descriptor, read_text};
use crate::error::{Error, Result, io_error};
use crate::extension::Extension;
use crate::extents::{Extents, Source};
use crate::memory::{Access, Memory};
use crate::paths::Paths;
use crate::segment_file::SegmentFile;
use crate::trust::{describe, obstacle, trust_directory};

/// A segment's file, mapped, with a header that this build understands.
pub struct Mapping {
    extents: Arc<Extents>,
    /// On the heap, so that a segment's borrow of it survives a move of the mapping.
    chunks: Arc<Chunks>,
}

impl Mapping {
    /// Opens the segment at `location`.
    pub fn open(location: &impl Paths, access: Access) -> Result<Self> {
        let (path, file) = (location.segment_path(), open_file(location, access)?);
        let expected = file.get().ok().and_then(peek_geometry);
        let mapping =
            Self::map(file, &path, access, expected, |memory| read_header(memory, &path))?;
        mapping.catch_up(&path).map(|()| mapping)
    }

    /// Maps what the segment at `path` has grown by. An engine does that by itself.
    pub fn catch_up(&self, path: &Path) -> Result<()> {
        self.segment().catch_up().map_err(|fault| match fault {
            Fault::Unmapped(errno) => io_error("map", path)(io::Error::from_raw_os_error(errno)),
            _ => {
                let reason = "it is shorter than its header says".into();
                Error::Unusable { path: path.to_owned(), reason }
            }
        })
    }

    /// Maps a new file of zeroes, large enough for `geometry`.
    pub fn blank(file: File, path: &Path, geometry: Geometry) -> Result<Self> {
        let file = Descriptor::adopt(file).map_err(io_error("map", path))?;
        Self::map(file, path, Access::ReadWrite, Some(geometry), |memory| {
            assert!(
                size_of_val(memory.words()) >= Segment::size(geometry),
                "the file is too short"
            );
            Ok(geometry)
        })
    }

    fn map(
        file: Descriptor,
        path: &Path,
        access: Access,
        expected: Option<Geometry>,
        measure: impl FnOnce(&Memory) -> Result<Geometry>,
    ) -> Result<Self> {
        let examine = |file: &File| io::Result::Ok((file.metadata()?, huge_page_size(file)?));
        let (metadata, huge_page_size) =
            file.get().and_then(examine).map_err(io_error("map", path))?;
        let page_size = huge_page_size.unwrap_or(1) as usize;
        // No more than the first extent: a grower may be about to give back what follows.
        let len = expected.map_or(size_of::<Header>(), Segment::size).next_multiple_of(page_size);
        let map = |file| Memory::map_part(file, access, 0, len.min(metadata.len() as usize));
        let memory = file.get().and_then(map).map_err(io_error("map", path))?;
        let file = SegmentFile::new(file, &metadata, measure(&memory)?, huge_page_size);
        let extents = Arc::new(Extents::new(file, memory, access));
        let chunks = Arc::new(Chunks::new(Source(extents.clone())));
        Ok(Self { extents, chunks })
    }

    /// The sizes of its first extent.
    pub fn geometry(&self) -> Geometry {
        self.extents.file.geometry
    }

    /// Begins to add chunks to the segment, which was mapped from `path`.
    pub fn extend(&self, path: &Path) -> io::Result<Extension<'_>> {
        Extension::begin(&self.extents.file, self.segment(), Some(path))
    }

    /// The segment. With [`Access::ReadOnly`], a write to it kills the process.
    pub fn segment(&self) -> Segment<'_> {
        Segment::view(self.extents.first.words(), self.geometry(), &self.chunks)
            .expect("its size was checked")
    }

    /// Fills in the page tables now, so that no arm takes a page fault.
    pub fn prefault(&self) {
        self.extents.prefault();
    }

    /// The file that is mapped, unless the program has closed it.
    pub fn file(&self) -> io::Result<&File> {
        self.extents.file.descriptor.get()
    }

    /// Whether it is a mapping of this file.
    pub fn is_of(&self, file: &Metadata) -> bool {
        self.extents.file.is(file)
    }

    /// The size of its pages, if they are huge.
    pub fn huge_page_size(&self) -> Option<u64> {
        self.extents.file.huge_page_size
    }
}

/// Opens the segment's file, if it can be trusted and is not empty.
pub(crate) fn open_file(location: &impl Paths, access: Access) -> Result<Descriptor> {
    let path = location.segment_path();
    let refused = |cause: io::Error| match cause.kind() {
        ErrorKind::NotFound => absent(location),
        ErrorKind::PermissionDenied => {
            Error::PermissionDenied { path: path.clone(), obstacle: obstacle(&path) }
        }
        _ => io_error("open", &path)(cause),
    };
    let dir = fs::symlink_metadata(location.dir()).map_err(refused)?;
    // Nobody is told that a directory is suspect when the plain truth is that it is private.
    fs::symlink_metadata(&path).map_err(refused)?;
    trust_directory(location.dir(), &dir, access)?;
    let mut options = File::options();
    options.read(true).write(access == Access::ReadWrite).custom_flags(libc::O_NONBLOCK);
    let file = Descriptor::open(|| options.open(&path)).map_err(refused)?;
    let metadata = file.get().and_then(File::metadata).map_err(refused)?;
    if !metadata.is_file() || metadata.uid() != dir.uid() || metadata.mode() & 0o002 != 0 {
        let reason =
            format!("it is not a private file of the directory's owner ({})", describe(&metadata));
        return Err(Error::Untrusted { path, reason });
    }
    if metadata.len() == 0 {
        return Err(Error::NotReady { path });
    }
    Ok(file)
}

pub(crate) fn huge_page_size(file: &File) -> io::Result<Option<u64>> {
    let filesystem = fstatfs(file)?;
    Ok((filesystem.filesystem_type() == HUGETLBFS_MAGIC).then(|| filesystem.block_size() as u64))
}

/// The first extent, as far as a header that is not checked yet tells.
fn peek_geometry(file: &File) -> Option<Geometry> {
    let mut capacity = [0; size_of::<u32>()];
    file.read_exact_at(&mut capacity, std::mem::offset_of!(Header, capacity) as u64).ok()?;
    Geometry::new(u32::from_ne_bytes(capacity))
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
        let old = OldHeader::read(words);
        old.map_or(Ok(()), |old| check_boot(old.boot_id, &path))?;
        return Err(Error::WrongFormat { path, found, expected, migratable: old.is_some() });
    }
    let boot = u128::from(header.boot_id[1].get()) << 64 | u128::from(header.boot_id[0].get());
    check_boot(boot, &path)?;
    let geometry = Geometry::new(header.capacity.get()).filter(|_| stage <= Header::CLOSING);
    let geometry = geometry.ok_or_else(|| unusable("its header is garbled".into()))?;
    let needed = Segment::size(geometry);
    if size_of_val(words) < needed { Err(short(needed)) } else { Ok(geometry) }
}

pub(crate) fn check_boot(boot: u128, path: &Path) -> Result<()> {
    let this_boot = boot_id()?;
    if boot != this_boot && boot != 0 && this_boot != 0 {
        return Err(Error::OtherBoot { path: path.to_owned() });
    }
    Ok(())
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

/// What the kernel calls this boot, or zero where it is hidden, as by `ProcSubset=pid`, or a
/// container shows an id of its own, as systemd-nspawn does at each start.
pub fn boot_id() -> Result<u128> {
    let path = Path::new("/proc/sys/kernel/random/boot_id");
    let text = match read_text(path) {
        Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {
            return Ok(0);
        }
        text => text.map_err(io_error("read", path))?,
    };
    if statfs(path).map_err(io_error("read", path))?.filesystem_type() != PROC_SUPER_MAGIC {
        return Ok(0);
    }
    let id = u128::from_str_radix(&text.trim().replace('-', ""), 16);
    id.map_err(io::Error::other).map_err(io_error("read", path))
}
