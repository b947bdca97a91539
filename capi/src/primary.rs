//! Embedding a primary, and growing a segment.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::sync::{PoisonError, RwLock};

use shmtimer_primary::{HugePages, Primary, PrimaryOptions, Stopped};

use crate::args::{self, Growing, check_flags, duration_if_set, required};
use crate::client::{CLIENTS, core_map, location, shmtimer_client_t, shmtimer_lcores_t};
use crate::error::{Failure, Result, call};
use crate::handle::{Kind, Table};

/// A primary that runs on threads of this process.
pub struct shmtimer_primary_t;

impl Kind for shmtimer_primary_t {
    const NAME: &str = "primary";
}

/// Stopping takes the primary out, so that it can say what became of the segment.
static PRIMARIES: Table<shmtimer_primary_t, RwLock<Option<Primary>>> = Table::new();

/// Primary flag: the service cores spin, rather than sleep until the next deadline.
pub const SHMTIMER_PRIMARY_BUSY_POLL: u64 = 1;
/// Primary flag: use ordinary shared memory, even if there are huge pages.
pub const SHMTIMER_PRIMARY_NO_HUGE: u64 = 2;
/// Primary flag: admit the members of `group`. Without it, only the owner has access.
pub const SHMTIMER_PRIMARY_GROUP: u64 = 4;

/// How to run a primary. When it adopts a segment, the pages and group must match that segment
/// if they are set, and a larger `max_timers` grows it.
#[repr(C)]
pub struct shmtimer_primary_options_t {
    /// The sizeof this struct.
    pub size: usize,
    /// The segment's name. Default: $SHMTIMER_FILE_PREFIX, or else "default".
    pub file_prefix: *const c_char,
    /// The parent of its directory. Default: $SHMTIMER_RUNTIME_DIR, or else /dev/shm.
    pub runtime_dir: *const c_char,
    /// The service lcores, a thread each, as a core list. Default: the highest free, unpinned.
    pub service_lcores: *const c_char,
    /// A hugetlbfs directory that must be used. Default: huge pages if any mount has enough.
    pub huge_dir: *const c_char,
    /// How long before a deadline a service core wakes to spin the rest. Default: 100 us.
    pub wake_margin_ns: u64,
    /// SHMTIMER_PRIMARY_ flags.
    pub flags: u64,
    /// How many timers the segment holds. Default: 262,144.
    pub max_timers: u32,
    /// A group id, for SHMTIMER_PRIMARY_GROUP.
    pub group: u32,
    /// The primary grows the segment before its timers run out, up to this many. Default: never.
    pub grow_to: u64,
}

// SAFETY: integers and pointers with no gaps, the size first.
unsafe impl Growing for shmtimer_primary_options_t {
    const NAME: &str = "options";
    const FIRST_SIZE: usize = 64;
}

/// Facts about a running primary.
#[repr(C)]
pub struct shmtimer_primary_info_t {
    /// The sizeof this struct.
    pub size: usize,
    /// The lcores of its service cores.
    pub service_lcores: shmtimer_lcores_t,
    /// The size of the segment's pages in bytes if they are huge, or 0.
    pub huge_page_size: u64,
    /// How many timers the segment can hold.
    pub capacity: u32,
    /// 1 if the segment was there already, or 0.
    pub adopted: u32,
}

// SAFETY: integers with no gaps, the size first.
unsafe impl Growing for shmtimer_primary_info_t {
    const NAME: &str = "info";
    const FIRST_SIZE: usize = 40;
}

impl shmtimer_primary_options_t {
    /// # Safety
    ///
    /// The pointer contract, for the fields.
    unsafe fn resolve(&self) -> Result<PrimaryOptions> {
        let known = SHMTIMER_PRIMARY_BUSY_POLL | SHMTIMER_PRIMARY_NO_HUGE | SHMTIMER_PRIMARY_GROUP;
        check_flags(self.flags, known)?;
        let has = |flag| self.flags & flag != 0;
        let invalid = |why| Err(Failure::new(libc::EINVAL, why));
        // SAFETY: as for this function.
        let (cores, huge_dir) = unsafe {
            (core_map(self.service_lcores, "service_lcores")?, args::path(self.huge_dir))
        };
        let pages = match (huge_dir, has(SHMTIMER_PRIMARY_NO_HUGE)) {
            (None, false) => HugePages::IfAvailable,
            (None, true) => HugePages::Never,
            (Some(dir), false) => HugePages::In(dir.into()),
            (Some(_), true) => {
                return invalid("`huge_dir` contradicts SHMTIMER_PRIMARY_NO_HUGE; set only one");
            }
        };
        let mut options =
            PrimaryOptions::new().huge_pages(pages).busy_poll(has(SHMTIMER_PRIMARY_BUSY_POLL));
        if has(SHMTIMER_PRIMARY_GROUP) {
            options = options.group(self.group);
        } else if self.group != 0 {
            return invalid("`group` is set; add SHMTIMER_PRIMARY_GROUP to `flags`");
        }
        if self.max_timers != 0 {
            options = options.max_timers(self.max_timers);
        }
        if self.grow_to != 0 {
            options = options.grow_to(self.grow_to.try_into().unwrap_or(u32::MAX));
        }
        if let Some(cores) = cores {
            options = options.service_lcores(cores);
        }
        if let Some(margin) = duration_if_set(self.wake_margin_ns) {
            options = options.wake_margin(margin);
        }
        Ok(options)
    }
}

fn with<T>(handle: *mut shmtimer_primary_t, work: impl FnOnce(&Primary) -> Result<T>) -> Result<T> {
    let pinned = PRIMARIES.get(handle)?;
    let primary = pinned.read().unwrap_or_else(PoisonError::into_inner);
    pinned.check_open()?;
    work(primary.as_ref().expect("it is taken only after its handle is closed"))
}

/// Creates or adopts a segment and starts its service cores, which inherit the caller's signal
/// mask. `options` may be null. Gives -EEXIST if the prefix has a primary.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_primary_start(
    options: *const shmtimer_primary_options_t,
    primary: Option<&mut MaybeUninit<*mut shmtimer_primary_t>>,
) -> c_int {
    call(|| {
        let primary = required(primary, "primary")?;
        // SAFETY: the pointer contract.
        let (options, location) = unsafe {
            let given = Growing::read_or_zero(options)?;
            (given.resolve()?, location(given.file_prefix, given.runtime_dir)?)
        };
        primary.write(PRIMARIES.open(|| Ok(RwLock::new(Some(options.start(&location)?))))?);
        Ok(0)
    })
}

/// Attaches this process to the primary's segment, as shmtimer_attach() does by default.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_primary_attach(
    primary: *mut shmtimer_primary_t,
    client: Option<&mut MaybeUninit<*mut shmtimer_client_t>>,
) -> c_int {
    call(|| {
        let client = required(client, "client")?;
        client.write(with(primary, |primary| CLIENTS.open(|| Ok(primary.attach()?)))?);
        Ok(0)
    })
}

/// Describes the primary and its segment.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_primary_info(
    primary: *mut shmtimer_primary_t,
    info: *mut shmtimer_primary_info_t,
) -> c_int {
    call(|| {
        with(primary, |primary| {
            let facts = shmtimer_primary_info_t {
                size: 0,
                service_lcores: primary.service_lcores().into(),
                huge_page_size: primary.huge_page_size().unwrap_or(0),
                capacity: primary.capacity() as u32,
                adopted: primary.is_adopted().into(),
            };
            // SAFETY: the pointer contract.
            unsafe { facts.write(info) }.map(|()| 0)
        })
    })
}

/// Grows the client's segment to hold `max_timers` timers, while every process goes on using it.
/// It needs no primary. A segment that is as large already is left as it is. Gives -ENOMEM, having
/// changed nothing, if there is too little shared memory or there are too few huge pages.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_resize(client: *mut shmtimer_client_t, max_timers: u32) -> c_int {
    call(|| Ok(shmtimer_primary::resize(&*CLIENTS.get(client)?, max_timers).map(|()| 0)?))
}

/// Stops the primary and closes the handle. Returns 1 if the segment was removed, as no client
/// was attached and no timer existed, or 0 if it stays for the next primary.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_primary_stop(primary: *mut shmtimer_primary_t) -> c_int {
    call(|| {
        let closed = PRIMARIES.close(primary)?;
        let primary = closed.write().unwrap_or_else(PoisonError::into_inner).take();
        Ok((primary.map(Primary::stop) == Some(Stopped::Removed)).into())
    })
}
