//! How to run a primary.

use std::path::PathBuf;
use std::time::Duration;

use shmtimer::{AttachOptions, CoreMap};
use shmtimer_layout::format::MAX_TIMERS;

use crate::error::{Error, Result};

/// Whether a segment lies in huge pages. Every feature works either way.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum HugePages {
    /// If a hugetlbfs mount has enough free, and they are not far too large. Otherwise
    /// a line is logged that says why not.
    #[default]
    IfAvailable,
    /// In this hugetlbfs directory, or else the primary does not start.
    In(PathBuf),
    /// Ordinary shared memory.
    Never,
}

/// How to run a primary, where the defaults will not do.
///
/// The capacity, pages and group shape a new segment. When one is adopted, those not set here are
/// taken from it, and a larger capacity grows it. If other pages or another group are set, or fewer
/// timers than it was made for, the segment is replaced if no timer exists and no process is
/// attached, and otherwise the primary does not start.
///
/// ```no_run
/// use shmtimer_primary::PrimaryOptions;
///
/// let primary = PrimaryOptions::new()
///     .max_timers(1_000_000)
///     .service_lcores("1".parse()?)
///     .busy_poll(true)
///     .start(&shmtimer::Location::new("gateway")?)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct PrimaryOptions {
    pub(crate) max_timers: Option<u32>,
    pub(crate) grow_to: Option<u32>,
    pub(crate) huge_pages: HugePages,
    pub(crate) group: Option<u32>,
    pub(crate) busy_poll: bool,
    pub(crate) wake_margin: Duration,
    pub(crate) attach: AttachOptions,
}

impl Default for PrimaryOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl PrimaryOptions {
    /// The capacity of a new segment unless one is set. That segment fits in 64 MiB.
    pub const DEFAULT_MAX_TIMERS: u32 = 1 << 18;
    /// The largest capacity.
    pub const MAX_TIMERS_LIMIT: u32 = MAX_TIMERS;

    /// The defaults.
    pub fn new() -> Self {
        Self {
            max_timers: None,
            grow_to: None,
            huge_pages: HugePages::default(),
            group: None,
            busy_poll: false,
            wake_margin: Duration::from_micros(100),
            attach: AttachOptions::new(),
        }
    }

    /// Refuses capacities that are out of range, or contradict each other.
    pub(crate) fn check_capacity(&self) -> Result<()> {
        self.max_timers.map_or(Ok(()), |timers| check_range("--max-timers", timers))?;
        self.grow_to.map_or(Ok(()), |limit| check_range("--grow-to", limit))?;
        match self.max_timers.zip(self.grow_to) {
            Some((timers, limit)) if limit < timers => Err(Error::Invalid(format!(
                "--grow-to {limit} is less than --max-timers {timers}; raise it, or leave it out"
            ))),
            _ => Ok(()),
        }
    }

    /// The capacity of a new segment.
    pub(crate) fn first_capacity(&self) -> u32 {
        self.max_timers.unwrap_or(Self::DEFAULT_MAX_TIMERS.min(self.grow_to.unwrap_or(u32::MAX)))
    }

    /// How many timers the segment holds. Each takes up to 128 bytes, on top of 16 MiB.
    pub fn max_timers(self, max_timers: u32) -> Self {
        Self { max_timers: Some(max_timers), ..self }
    }

    /// Has the primary grow the segment by itself, up to this many timers, when three quarters are
    /// allocated or they are going fast. A burst can still outrun it, and meet a full segment.
    ///
    /// "Fast" means that the rest would last less than a quarter of a second. Each step doubles the
    /// capacity, by at least 16,384 timers and at most about a million. When memory is short it takes
    /// smaller steps, and then logs a warning and tries once a second. Unless a capacity is set, a new
    /// segment starts with no more than `limit`.
    pub fn grow_to(self, limit: u32) -> Self {
        Self { grow_to: Some(limit), ..self }
    }

    /// Whether the segment lies in huge pages.
    pub fn huge_pages(self, huge_pages: HugePages) -> Self {
        Self { huge_pages, ..self }
    }

    /// Admits the members of the group with this id. By default only the owner has access.
    pub fn group(self, gid: u32) -> Self {
        Self { group: Some(gid), ..self }
    }

    /// The service lcores, a thread each, which share the served slots between them. By default
    /// there is one, unpinned: the highest lcore that is free.
    ///
    /// With n of them, slot i belongs to the one of rank (i − 1) mod n. A slot is never split, so it
    /// takes several served slots to use them all.
    pub fn service_lcores(self, cores: CoreMap) -> Self {
        Self { attach: self.attach.lcores(cores), ..self }
    }

    /// Has the service cores spin, rather than sleep until the next deadline.
    pub fn busy_poll(self, busy_poll: bool) -> Self {
        Self { busy_poll, ..self }
    }

    /// How long before a deadline a sleeping service core wakes to spin the rest. The default is
    /// 100 µs.
    pub fn wake_margin(self, wake_margin: Duration) -> Self {
        Self { wake_margin, ..self }
    }
}

pub(crate) fn check_range(flag: &str, timers: u32) -> Result<()> {
    if (1..=MAX_TIMERS).contains(&timers) {
        return Ok(());
    }
    Err(Error::Invalid(format!("{flag} must be from 1 to {MAX_TIMERS}, not {timers}")))
}
