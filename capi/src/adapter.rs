//! Event timer adapters.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::time::Duration;

use shmtimer::event::{Adapter, AdapterConfig, AdapterStats};

use crate::args::{self, Growing, required};
use crate::client::{CLIENTS, shmtimer_client_t};
use crate::error::{Failure, Result, call};
use crate::handle::{Kind, Table};
use crate::names::found;
use crate::subscription::{SUBSCRIPTIONS, shmtimer_subscription_t};

/// A handle on an event timer adapter. The adapter itself outlives every process, until freed.
pub struct shmtimer_adapter_t;

impl Kind for shmtimer_adapter_t {
    const NAME: &str = "adapter";
}

pub(crate) static ADAPTERS: Table<shmtimer_adapter_t, Adapter> = Table::new();

/// Adapter flag: events that nobody has received yet count against the capacity too. An absent
/// consumer then cannot use up the segment's timers. All that waits in a queue which the adapter has
/// delivered to counts, whoever armed it.
pub const SHMTIMER_ADAPTER_COUNT_UNRECEIVED: u64 = 1;

/// An adapter's settings. Only `periodic` has a default.
#[repr(C)]
pub struct shmtimer_adapter_config_t {
    /// The sizeof this struct.
    pub size: usize,
    /// The unit of timeouts. Deadlines are not rounded to it.
    pub tick_ns: u64,
    /// The longest timeout, rounded down to whole ticks.
    pub max_timeout_ns: u64,
    /// How many timers may be counting down at once. They come from the segment's pool.
    pub capacity: u32,
    /// 1 if its timers repeat until they are cancelled, or 0.
    pub periodic: u32,
}

// SAFETY: integers with no gaps, the size first.
unsafe impl Growing for shmtimer_adapter_config_t {
    const NAME: &str = "config";
    const FIRST_SIZE: usize = 32;
}

/// What an adapter has done since it was created.
#[repr(C)]
pub struct shmtimer_adapter_stats_t {
    /// The sizeof this struct.
    pub size: usize,
    /// Timers counting down.
    pub waiting: u64,
    /// Timers that came due.
    pub fired: u64,
    /// Events now waiting in the adapter's queue.
    pub queued: u64,
    /// Events that found their queue locked, and were posted later.
    pub retries: u64,
    /// Ticks elapsed.
    pub ticks: u64,
}

// SAFETY: integers of eight bytes, the size first.
unsafe impl Growing for shmtimer_adapter_stats_t {
    const NAME: &str = "stats";
    const FIRST_SIZE: usize = 48;
}

fn truth(value: u64, name: &str) -> Result<bool> {
    let bad = || Failure::new(libc::EINVAL, format_args!("`{name}` is a truth; give 0 or 1"));
    (value <= 1).then_some(value == 1).ok_or_else(bad)
}

/// Creates an adapter, stopped. It takes a slot, whose name is `name`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_create(
    client: *mut shmtimer_client_t,
    name: *const c_char,
    config: *const shmtimer_adapter_config_t,
    adapter: Option<&mut MaybeUninit<*mut shmtimer_adapter_t>>,
) -> c_int {
    // SAFETY: the pointer contract.
    unsafe { shmtimer_adapter_create_with(client, name, config, 0, adapter) }
}

/// shmtimer_adapter_create(), with SHMTIMER_ADAPTER_ flags.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_create_with(
    client: *mut shmtimer_client_t,
    name: *const c_char,
    config: *const shmtimer_adapter_config_t,
    flags: u64,
    adapter: Option<&mut MaybeUninit<*mut shmtimer_adapter_t>>,
) -> c_int {
    call(|| {
        args::check_flags(flags, SHMTIMER_ADAPTER_COUNT_UNRECEIVED)?;
        let (client, adapter) = (CLIENTS.get(client)?, required(adapter, "adapter")?);
        // SAFETY: the pointer contract.
        let (name, given) = unsafe { (args::name(name)?, Growing::read(config)?) };
        let [tick, max_timeout] = [given.tick_ns, given.max_timeout_ns].map(Duration::from_nanos);
        let mut config = AdapterConfig::new(tick, max_timeout, given.capacity);
        config.periodic = truth(given.periodic.into(), "periodic")?;
        config.count_unreceived = flags & SHMTIMER_ADAPTER_COUNT_UNRECEIVED != 0;
        adapter.write(ADAPTERS.open(|| Ok(Adapter::create(&client, name, config)?))?);
        Ok(0)
    })
}

/// Opens the adapter of this name, whichever process created it, or gives -ENOENT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_lookup(
    client: *mut shmtimer_client_t,
    name: *const c_char,
    adapter: Option<&mut MaybeUninit<*mut shmtimer_adapter_t>>,
) -> c_int {
    call(|| {
        // SAFETY: the pointer contract.
        let (client, name) = (CLIENTS.get(client)?, unsafe { args::name(name) }?);
        let adapter = required(adapter, "adapter")?;
        adapter.write(ADAPTERS.open(|| found(Adapter::lookup(&client, name)?, "adapter", name))?);
        Ok(0)
    })
}

/// Closes the handle, and leaves the adapter as it is.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_adapter_close(adapter: *mut shmtimer_adapter_t) -> c_int {
    call(|| ADAPTERS.close(adapter).map(|_| 0))
}

/// Has the primary turn the adapter's due timers into events.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_adapter_start(adapter: *mut shmtimer_adapter_t) -> c_int {
    call(|| Ok(ADAPTERS.get(adapter)?.start().map(|()| 0)?))
}

/// Has the primary leave the adapter alone. Timers stay armed, and can be armed and cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_adapter_stop(adapter: *mut shmtimer_adapter_t) -> c_int {
    call(|| Ok(ADAPTERS.get(adapter)?.stop().map(|()| 0)?))
}

/// Frees a stopped adapter, with its timers and the events not yet received. If a timer is armed
/// meanwhile, the adapter stays and this gives -EBUSY. The handle has still to be closed.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_adapter_free(adapter: *mut shmtimer_adapter_t) -> c_int {
    call(|| Ok(ADAPTERS.get(adapter)?.free().map(|()| 0)?))
}

/// Subscribes to the adapter's events, as one process at a time may.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_adapter_subscribe(
    adapter: *mut shmtimer_adapter_t,
    subscription: Option<&mut MaybeUninit<*mut shmtimer_subscription_t>>,
) -> c_int {
    call(|| {
        let adapter = ADAPTERS.get(adapter)?;
        let subscription = required(subscription, "subscription")?;
        subscription.write(SUBSCRIPTIONS.open(|| Ok(adapter.subscribe()?))?);
        Ok(0)
    })
}

/// Gives the adapter's settings.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_config(
    adapter: *mut shmtimer_adapter_t,
    config: *mut shmtimer_adapter_config_t,
) -> c_int {
    call(|| {
        let settings = ADAPTERS.get(adapter)?.config();
        let settings = shmtimer_adapter_config_t {
            size: 0,
            tick_ns: settings.tick.as_nanos() as u64,
            max_timeout_ns: settings.max_timeout.as_nanos() as u64,
            capacity: settings.capacity,
            periodic: settings.periodic.into(),
        };
        // SAFETY: the pointer contract.
        unsafe { settings.write(config) }.map(|()| 0)
    })
}

/// Returns the SHMTIMER_ADAPTER_ flags that it was created with.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_adapter_flags(adapter: *mut shmtimer_adapter_t) -> c_int {
    call(|| {
        let counts = ADAPTERS.get(adapter)?.config().count_unreceived;
        Ok(args::flag(counts, SHMTIMER_ADAPTER_COUNT_UNRECEIVED) as c_int)
    })
}

/// Gives the adapter's counters.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_stats(
    adapter: *mut shmtimer_adapter_t,
    stats: *mut shmtimer_adapter_stats_t,
) -> c_int {
    call(|| {
        let AdapterStats { waiting, fired, queued, retries, ticks, .. } =
            ADAPTERS.get(adapter)?.stats()?;
        let counts = shmtimer_adapter_stats_t { size: 0, waiting, fired, queued, retries, ticks };
        // SAFETY: the pointer contract.
        unsafe { counts.write(stats) }.map(|()| 0)
    })
}
