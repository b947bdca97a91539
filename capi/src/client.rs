//! Attaching, and lcores.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::time::Duration;

use shmtimer::{AttachOptions, Client, CoreMap, Deadline, Error, Lcore, Lcores, Location};

use crate::args::{self, Growing, check_flags, duration_if_set, required};
use crate::error::{Failure, Result, call};
use crate::handle::{Kind, Table};

/// This process's attachment to a segment.
pub struct shmtimer_client_t;

impl Kind for shmtimer_client_t {
    const NAME: &str = "client";
}

pub(crate) static CLIENTS: Table<shmtimer_client_t, Client> = Table::new();

/// Attach flag: map every page now, so that no later call takes a page fault.
pub const SHMTIMER_ATTACH_PREFAULT: u64 = 1;

/// How to attach.
#[repr(C)]
pub struct shmtimer_attach_options_t {
    /// The sizeof this struct.
    pub size: usize,
    /// The segment's name. Default: $SHMTIMER_FILE_PREFIX, or else "default".
    pub file_prefix: *const c_char,
    /// The parent of its directory. Default: $SHMTIMER_RUNTIME_DIR, or else /dev/shm.
    pub runtime_dir: *const c_char,
    /// The lcores to hold, as for DPDK's -l or --lcores: "2-3", "8@(0,1)". The calling thread
    /// enters the lowest. Default: one that is free, unpinned.
    pub lcores: *const c_char,
    /// How long to wait for a primary to make the segment. Default: not at all.
    pub wait_ns: u64,
    /// How long a call waits for a paused process before it fails. Default: 10 s. Few calls wait:
    /// a reset or a stop does only if that process is at work on the same timer, or frees the slot.
    pub lock_timeout_ns: u64,
    /// How long before a deadline shmtimer_sleep() wakes to spin the rest. Default: 100 us.
    pub wake_margin_ns: u64,
    /// SHMTIMER_ATTACH_ flags.
    pub flags: u64,
    /// Holds this many free lcores, up to 128, and spreads over them the threads that enter none.
    /// Each thread keeps the one that it first gets. In a polled slot, poll shmtimer_lcores()
    /// rather than the caller's own. It excludes `lcores`. Default: those threads share one list.
    pub threads: usize,
}

// SAFETY: integers and pointers of eight bytes, the size first.
unsafe impl Growing for shmtimer_attach_options_t {
    const NAME: &str = "options";
    const FIRST_SIZE: usize = 64;
}

/// A set of lcores. Where a function takes a pointer to one, null means the caller's lcore.
#[repr(C)]
pub struct shmtimer_lcores_t {
    /// Lcore n is bit n % 64 of bits[n / 64].
    pub bits: [u64; 2],
}

impl From<Lcores> for shmtimer_lcores_t {
    fn from(lcores: Lcores) -> Self {
        Self { bits: [lcores.to_bits() as u64, (lcores.to_bits() >> 64) as u64] }
    }
}

#[inline]
pub(crate) fn lists(client: &Client, lcores: Option<&shmtimer_lcores_t>) -> Lcores {
    match lcores.map(|lcores| lcores.bits.map(u128::from)) {
        Some([low, high]) => Lcores::from_bits(high << 64 | low),
        None => client.lcore().into(),
    }
}

#[inline]
pub(crate) fn lcore(id: u32) -> Result<Lcore> {
    u8::try_from(id).ok().and_then(Lcore::new).ok_or_else(|| {
        Failure::new(libc::EINVAL, format_args!("there is no lcore {id}; choose from 0 to 127"))
    })
}

/// # Safety
///
/// The pointer contract.
pub(crate) unsafe fn location(prefix: *const c_char, dir: *const c_char) -> Result<Location> {
    // SAFETY: as for this function.
    let (prefix, dir) = unsafe { (args::text(prefix, "file_prefix")?, args::path(dir)) };
    let inherited = std::env::var_os("SHMTIMER_FILE_PREFIX").filter(|prefix| !prefix.is_empty());
    let inherited = inherited.as_ref().map(|prefix| prefix.to_string_lossy());
    let prefix = prefix.or(inherited.as_deref()).unwrap_or(Location::DEFAULT_PREFIX);
    Ok(dir.map_or_else(|| Location::new(prefix), |dir| Location::in_dir(dir, prefix))?)
}

/// # Safety
///
/// The pointer contract.
pub(crate) unsafe fn core_map(list: *const c_char, name: &str) -> Result<Option<CoreMap>> {
    // SAFETY: as for this function.
    let list = unsafe { args::text(list, name) }?;
    Ok(list.map(str::parse).transpose().map_err(Error::Cores)?)
}

/// The present, on the host's CLOCK_MONOTONIC. Attaching corrects it for the time namespace.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_now() -> u64 {
    Deadline::now().as_nanos()
}

/// Attaches to a segment, whose primary need not be running. `options` may be null.
/// Gives -ENOENT if there is no segment, and -EBUSY if another process holds one of the lcores.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_attach(
    options: *const shmtimer_attach_options_t,
    client: Option<&mut MaybeUninit<*mut shmtimer_client_t>>,
) -> c_int {
    call(|| {
        let client = required(client, "client")?;
        // SAFETY: the pointer contract.
        let (given, location, cores) = unsafe {
            let given = Growing::read_or_zero(options)?;
            let location = location(given.file_prefix, given.runtime_dir)?;
            let cores = core_map(given.lcores, "lcores")?;
            (given, location, cores)
        };
        check_flags(given.flags, SHMTIMER_ATTACH_PREFAULT)?;
        let mut options = AttachOptions::new()
            .wait(Duration::from_nanos(given.wait_ns))
            .prefault(given.flags & SHMTIMER_ATTACH_PREFAULT != 0);
        if let Some(cores) = cores {
            options = options.lcores(cores);
        }
        if given.threads != 0 {
            options = options.threads(given.threads);
        }
        if let Some(timeout) = duration_if_set(given.lock_timeout_ns) {
            options = options.lock_timeout(timeout);
        }
        if let Some(margin) = duration_if_set(given.wake_margin_ns) {
            options = options.wake_margin(margin);
        }
        client.write(CLIENTS.open(|| Ok(options.attach(&location)?))?);
        Ok(0)
    })
}

/// Closes the handle. The process detaches, and its owned timers go, once the client's
/// subscriptions, adapters, listings and held deliveries are closed too, and the calls under way
/// have returned.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_detach(client: *mut shmtimer_client_t) -> c_int {
    call(|| CLIENTS.close(client).map(|_| 0))
}

/// Returns how many timers the segment can hold.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_capacity(client: *mut shmtimer_client_t) -> c_int {
    call(|| Ok(CLIENTS.get(client)?.capacity().try_into().unwrap_or(c_int::MAX)))
}

/// Gives the lcores that the client holds.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_lcores(
    client: *mut shmtimer_client_t,
    held: Option<&mut MaybeUninit<shmtimer_lcores_t>>,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        required(held, "held")?.write(client.lcores().into());
        Ok(0)
    })
}

/// Returns the caller's lcore: the one that this thread has entered, or else the client's lowest,
/// or the one that the `threads` option has spread it to.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_lcore(client: *mut shmtimer_client_t) -> c_int {
    call(|| Ok(CLIENTS.get(client)?.lcore().id().into()))
}

/// Makes one of the client's lcores the calling thread's, and pins the thread to its CPUs if the
/// core list gave any. A thread is in one lcore, of one client, at a time.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_enter(client: *mut shmtimer_client_t, lcore: u32) -> c_int {
    call(|| {
        CLIENTS.get(client)?.enter(self::lcore(lcore)?)?;
        Ok(0)
    })
}

/// Returns 1 if a primary is running, or 0. Without one, served slots deliver nothing.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_has_primary(client: *mut shmtimer_client_t) -> c_int {
    call(|| Ok(CLIENTS.get(client)?.has_primary()?.into()))
}

/// Takes back what dead processes held, as a running primary and every attach do, and returns how
/// many there were.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_reclaim(client: *mut shmtimer_client_t) -> c_int {
    call(|| Ok(CLIENTS.get(client)?.reclaim()? as c_int))
}
