//! Creating, adopting and removing a segment.

use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use shmtimer::Client;
use shmtimer::internal::ClientInternals;
use shmtimer_layout::format::{Geometry, Header, Segment, SlotKind};
use shmtimer_layout::sync::fence;
use shmtimer_linux::{Access, Mapping, Paths, Relayed, boot_id, io_error};

use crate::backing;
use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::growth::grow;
use crate::options::{HugePages, PrimaryOptions};

/// A segment that is ready to be attached to.
pub struct Store {
    /// The segment.
    pub mapping: Mapping,
    /// Whether it was there already.
    pub adopted: bool,
}

impl Store {
    /// Adopts the segment in `directory`, or creates one whose slot 0 is of kind `plain`.
    pub fn open(directory: &Directory, options: &PrimaryOptions, plain: SlotKind) -> Result<Self> {
        use shmtimer_linux::Error::{NoSegment, NotReady, OtherBoot, WrongPrefix};
        let location = directory.location();
        options.check_capacity()?;
        let geometry = Geometry::new(options.first_capacity()).expect("its range was checked");
        directory.remove_segment_file(&location.draft_path())?;
        match Mapping::open(location, Access::ReadWrite) {
            Ok(mapping) => {
                let store = Self { mapping, adopted: true };
                // Its last primary may have died while closing it.
                store.mapping.segment().tables.header.stage.store(Header::READY);
                store.shape(directory)?.check_against(options, &location.segment_path())?;
                grow(&store.mapping, &location.segment_path(), options.max_timers.unwrap_or(0))?;
                return Ok(store);
            }
            Err(NoSegment { .. } | WrongPrefix { .. }) => {}
            Err(OtherBoot { path, .. }) => {
                log::info!(logger: Relayed, "discarding {path:?}, from before a reboot")
            }
            // A segment gets its name only when it is ready, so this one has been overwritten.
            Err(NotReady { path, .. }) => {
                return Err(Error::Invalid(format!(
                    "{path:?} has lost its header; once no process uses it, delete it with \
                     `shmtimer remove --force`, its --file-prefix and any --runtime-dir"
                )));
            }
            Err(error) => return Err(error.into()),
        }
        directory.clear()?;
        let created = Self::create(directory, options, geometry, plain);
        created.inspect_err(|_| drop(directory.clear()))
    }

    fn create(
        directory: &Directory,
        options: &PrimaryOptions,
        geometry: Geometry,
        plain: SlotKind,
    ) -> Result<Self> {
        let (draft, path) =
            (directory.location().draft_path(), directory.location().segment_path());
        let not_admitted = |cause| {
            let gid = options.group.unwrap_or_default();
            Error::Invalid(format!(
                "cannot admit group {gid}: {cause}; give --group a group of yours"
            ))
        };
        directory.admit(options.group).map_err(not_admitted)?;
        let file =
            backing::reserve(directory, Segment::size(geometry) as u64, &options.huge_pages)?;
        let mode = Permissions::from_mode(options.group.map_or(0o600, |_| 0o660));
        fchown(&file, None, options.group)
            .and_then(|()| file.set_permissions(mode))
            .map_err(not_admitted)?;

        let mapping = Mapping::blank(file, &draft, geometry)?;
        let mut segment = mapping.segment();
        // With a salt of zero, the id 0 would name a timer.
        segment.lay_out(boot_id()?, fastrand::u32(1 << 16..1 << 31), plain);
        choose_key_secret(&mapping, &draft)?;
        segment.tables.header.stage.store(Header::READY);
        // Commit. A death before it leaves a draft, which the next primary removes.
        directory.publish_draft().map_err(io_error("create", &path))?;
        Ok(Self { mapping, adopted: false })
    }

    /// The group that the segment admits.
    pub fn group(&self) -> Option<u32> {
        admitted_group(&self.mapping.file().ok()?.metadata().ok()?)
    }

    fn shape(&self, directory: &Directory) -> Result<Shape> {
        let (path, mapping) = (directory.location().segment_path(), &self.mapping);
        let file = mapping.file().and_then(File::metadata).map_err(io_error("examine", &path))?;
        let (capacity, is_huge) = (mapping.geometry().timers, mapping.huge_page_size().is_some());
        Ok(Shape::new(&path, capacity, &file, is_huge))
    }
}

/// What an adopting primary takes from the segment, and its options must not contradict.
pub(crate) struct Shape {
    /// What it was made for. Growth does not count, so that a restart needs no new flags.
    pub capacity: usize,
    pub group: Option<u32>,
    pub huge_dir: Option<PathBuf>,
}

impl Shape {
    pub fn new(path: &Path, capacity: usize, file: &Metadata, is_huge: bool) -> Self {
        let huge_file = is_huge.then(|| fs::canonicalize(path).ok()).flatten();
        let huge_dir = huge_file.and_then(|file| Some(file.parent()?.to_owned()));
        Self { capacity, group: admitted_group(file), huge_dir }
    }

    pub fn check_against(&self, options: &PrimaryOptions, path: &Path) -> Result<()> {
        let conflict = |found, flag| Err(Error::Conflict { path: path.to_owned(), found, flag });
        let Self { capacity, group, ref huge_dir } = *self;
        if let Some(timers) = options.max_timers.filter(|&timers| (timers as usize) < capacity) {
            return conflict(
                format!("room for {capacity} timers"),
                format!("--max-timers {timers}"),
            );
        }
        if let Some(gid) = options.group.filter(|&gid| group != Some(gid)) {
            let found = group.map_or("no group".into(), |gid| format!("group {gid}"));
            return conflict(found, format!("--group {gid}"));
        }
        let pages =
            huge_dir.as_ref().map_or("ordinary pages".into(), |d| format!("huge pages in {d:?}"));
        match &options.huge_pages {
            HugePages::Never if huge_dir.is_some() => conflict(pages, "--no-huge".into()),
            HugePages::In(dir) if huge_dir.is_none() || fs::canonicalize(dir).ok() != *huge_dir => {
                conflict(pages, format!("--huge-dir {dir:?}"))
            }
            _ => Ok(()),
        }
    }
}

fn admitted_group(file: &Metadata) -> Option<u32> {
    (file.mode() & 0o060 != 0).then(|| file.gid())
}

/// Turns newcomers away from the segment, unless a process other than `client` is attached or a
/// timer exists. Returns whether it did; the caller holds the directory, and then clears it.
pub fn close_if_unused(client: &Client) -> bool {
    let Ok(engine) = client.engine() else { return false };
    let stage = &engine.segment().tables.header.stage;
    let in_use = || {
        engine.has_company() || {
            engine.recovery().reclaim();
            let segment = engine.segment();
            segment.catch_up().is_err() || segment.states().any(|(_, state)| state.is_allocated())
        }
    };
    // Looking first spares a newcomer a needless refusal.
    if in_use() {
        return false;
    }
    stage.store(Header::CLOSING);
    // Pairs with the fence in attaching: we see the newcomer, or it sees the mark.
    fence();
    let unused = !in_use();
    if !unused {
        stage.store(Header::READY);
    }
    unused
}

/// Gives a new segment the secret that its keys are hashed with.
pub(crate) fn choose_key_secret(mapping: &Mapping, path: &Path) -> Result<()> {
    let random = || {
        getrandom::u64()
            .map_err(|cause| io_error("find randomness for", path)(io::Error::from(cause)))
    };
    mapping.segment().set_key_secret([random()?, random()?]);
    Ok(())
}
