//! The counters of lists and callback IDs.

use std::ffi::c_int;

use shmtimer::{CallbackId, SlotId, Stats};

use crate::args::Growing;
use crate::client::{CLIENTS, lists, shmtimer_client_t, shmtimer_lcores_t};
use crate::error::call;
use crate::names::{shmtimer_callback_id_t, shmtimer_slot_id_t};

/// Counts for some lists, since their slot was allocated, or for a callback ID.
#[repr(C)]
pub struct shmtimer_stats_t {
    /// The sizeof this struct.
    pub size: usize,
    /// Armings, those that replaced another included.
    pub armed: u64,
    /// Armings ended by a stop or a free.
    pub cancelled: u64,
    /// Expiries taken from the lists, or delivered for the callback ID.
    pub fired: u64,
    /// Ticks of periodic timers that had no expiry of their own.
    pub missed: u64,
    /// Timers now on the lists. Zero for a callback ID.
    pub waiting: u64,
    /// Expiries now in the callback ID's queue. Zero for lists.
    pub queued: u64,
}

// SAFETY: integers of eight bytes, the size first.
unsafe impl Growing for shmtimer_stats_t {
    const NAME: &str = "stats";
    const FIRST_SIZE: usize = 56;
}

impl From<Stats> for shmtimer_stats_t {
    fn from(Stats { armed, cancelled, fired, missed, waiting, queued, .. }: Stats) -> Self {
        Self { size: 0, armed, cancelled, fired, missed, waiting, queued }
    }
}

/// Gives the sums for the given lists of `slot`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_stats(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    lcores: Option<&shmtimer_lcores_t>,
    stats: *mut shmtimer_stats_t,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        let sums = client.stats(SlotId::from_bits(slot), lists(&client, lcores))?;
        // SAFETY: the pointer contract.
        unsafe { shmtimer_stats_t::from(sums).write(stats) }.map(|()| 0)
    })
}

/// Gives the sums for one callback ID, over every slot and process.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_callback_stats(
    client: *mut shmtimer_client_t,
    callback: shmtimer_callback_id_t,
    stats: *mut shmtimer_stats_t,
) -> c_int {
    call(|| {
        let sums = CLIENTS.get(client)?.callback_stats(CallbackId::from_bits(callback))?;
        // SAFETY: the pointer contract.
        unsafe { shmtimer_stats_t::from(sums).write(stats) }.map(|()| 0)
    })
}
