//! Reading timers without changing them.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::sync::Mutex;

use shmtimer::{
    CallbackId, Client, Deadline, Error, Listing, MissedTicks, SlotId, Stage, TimerId, TimerInfo,
};

use crate::args::{Growing, flag, required};
use crate::arm::{SHMTIMER_MISSED_CATCH_UP, SHMTIMER_MISSED_DELAY, SHMTIMER_MISSED_SKIP};
use crate::client::{CLIENTS, shmtimer_client_t};
use crate::error::{Failure, call};
use crate::handle::{Kind, Table};
use crate::names::{shmtimer_callback_id_t, shmtimer_slot_id_t};
use crate::timer::shmtimer_timer_id_t;

/// A walk through a segment's timers. It holds no lock, so it may be as slow as it likes.
pub struct shmtimer_listing_t;

impl Kind for shmtimer_listing_t {
    const NAME: &str = "listing";
}

static LISTINGS: Table<shmtimer_listing_t, Mutex<Listing>> = Table::new();

/// Stage: it is allocated, but not armed.
pub const SHMTIMER_STAGE_IDLE: u8 = 0;
/// Stage: it is on a list, waiting for its deadline or for a poll.
pub const SHMTIMER_STAGE_WAITING: u8 = 1;
/// Stage: it is due, and waits for a subscriber.
pub const SHMTIMER_STAGE_QUEUED: u8 = 2;
/// Stage: it is being delivered.
pub const SHMTIMER_STAGE_RUNNING: u8 = 3;

/// Info flag: it has never been armed, so `callback` and `arg` say nothing.
pub const SHMTIMER_INFO_NEVER_ARMED: u64 = 1;
/// Info flag: it is freed once it has been delivered.
pub const SHMTIMER_INFO_FREE_ON_DELIVERY: u64 = 2;

/// A timer as it was a moment ago. A field that does not apply is zero.
#[repr(C)]
pub struct shmtimer_timer_info_t {
    /// The sizeof this struct.
    pub size: usize,
    /// Its id.
    pub id: shmtimer_timer_id_t,
    /// The argument of its latest arming.
    pub arg: u64,
    /// When it is or was due, unless it is idle.
    pub deadline_ns: u64,
    /// Its period, if it is periodic.
    pub period_ns: u64,
    /// For SHMTIMER_MISSED_CATCH_UP.
    pub backlog_ns: u64,
    /// SHMTIMER_INFO_ flags.
    pub flags: u64,
    /// The process that it dies with, by its PID in its own namespace. A detached timer has none.
    pub owner: u32,
    /// The slot that it is armed in, unless it is idle.
    pub slot: shmtimer_slot_id_t,
    /// The lcore whose list it is armed on, unless it is idle.
    pub lcore: u32,
    /// The callback ID of its latest arming.
    pub callback: shmtimer_callback_id_t,
    /// A SHMTIMER_STAGE_ constant.
    pub stage: u8,
    /// A SHMTIMER_MISSED_ constant, if it is periodic.
    pub missed_ticks: u8,
    /// Zero.
    pub reserved: u32,
    /// How many bytes its key has, if it has one.
    pub key_len: u32,
    /// Its key, and then NULs.
    pub key: [c_char; 72],
}

// SAFETY: integers with no gaps, the size first.
unsafe impl Growing for shmtimer_timer_info_t {
    const NAME: &str = "info";
    const FIRST_SIZE: usize = 152;
}

impl From<TimerInfo> for shmtimer_timer_info_t {
    fn from(info: TimerInfo) -> Self {
        let bytes = info.key.unwrap_or_default();
        let key = std::array::from_fn(|at| bytes.get(at).map_or(0, |&byte| byte as c_char));
        let (missed_ticks, backlog_ns) = match info.missed_ticks {
            Some(MissedTicks::CatchUp(backlog)) => {
                (SHMTIMER_MISSED_CATCH_UP, backlog.as_nanos() as u64)
            }
            Some(MissedTicks::Delay) => (SHMTIMER_MISSED_DELAY, 0),
            _ => (SHMTIMER_MISSED_SKIP, 0),
        };
        Self {
            size: size_of::<Self>(),
            id: info.id.to_bits(),
            arg: info.arg.unwrap_or(0),
            deadline_ns: info.deadline.map_or(0, Deadline::as_nanos),
            period_ns: info.period.map_or(0, |period| period.as_nanos() as u64),
            backlog_ns,
            flags: flag(info.callback.is_none(), SHMTIMER_INFO_NEVER_ARMED)
                | flag(info.free_on_delivery, SHMTIMER_INFO_FREE_ON_DELIVERY),
            owner: info.owner.unwrap_or(0),
            slot: info.slot.map_or(0, SlotId::to_bits),
            lcore: info.lcore.map_or(0, |lcore| lcore.id().into()),
            callback: info.callback.map_or(0, CallbackId::to_bits),
            stage: match info.stage {
                Stage::Waiting => SHMTIMER_STAGE_WAITING,
                Stage::Queued => SHMTIMER_STAGE_QUEUED,
                Stage::Running => SHMTIMER_STAGE_RUNNING,
                _ => SHMTIMER_STAGE_IDLE,
            },
            missed_ticks,
            reserved: 0,
            key_len: bytes.len() as u32,
            key,
        }
    }
}

/// Says how `timer` is armed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_timer_info(
    client: *mut shmtimer_client_t,
    timer: shmtimer_timer_id_t,
    info: *mut shmtimer_timer_info_t,
) -> c_int {
    call(|| {
        let found = CLIENTS.get(client)?.timer_info(TimerId::from_bits(timer))?;
        let found = shmtimer_timer_info_t::from(found.ok_or(Error::StaleTimer)?);
        // SAFETY: the pointer contract.
        unsafe { found.write(info) }.map(|()| 0)
    })
}

fn open(
    client: *mut shmtimer_client_t,
    listing: Option<&mut MaybeUninit<*mut shmtimer_listing_t>>,
    list: impl FnOnce(&Client) -> shmtimer::Result<Listing>,
) -> c_int {
    call(|| {
        let (client, listing) = (CLIENTS.get(client)?, required(listing, "listing")?);
        listing.write(LISTINGS.open(|| Ok(list(&client)?.into()))?);
        Ok(0)
    })
}

/// Opens a listing of every allocated timer, idle ones included, in no useful order. A timer that
/// exists throughout comes exactly once. One that is allocated or freed meanwhile may come or not.
/// Any of them can be freed along the way.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_list(
    client: *mut shmtimer_client_t,
    listing: Option<&mut MaybeUninit<*mut shmtimer_listing_t>>,
) -> c_int {
    open(client, listing, Client::list)
}

/// shmtimer_list(), for the timers whose latest arming names `callback`. It looks through every
/// timer of the segment.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_list_callback(
    client: *mut shmtimer_client_t,
    callback: shmtimer_callback_id_t,
    listing: Option<&mut MaybeUninit<*mut shmtimer_listing_t>>,
) -> c_int {
    open(client, listing, |client| client.list_callback(CallbackId::from_bits(callback)))
}

/// Gives the next timer and returns 1; 0 at the end. A failure to read the segment ends the
/// listing. Gives -EBUSY while another thread is in this call with the same listing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_listing_next(
    listing: *mut shmtimer_listing_t,
    info: *mut shmtimer_timer_info_t,
) -> c_int {
    call(|| {
        let listing = LISTINGS.get(listing)?;
        // A bad argument must not cost the caller a timer.
        // SAFETY: the pointer contract.
        unsafe { Growing::size_at(info) }?;
        // Waiting would hang a child that was forked while another thread was here.
        let mut listing = listing.try_lock().map_err(|_| {
            Failure::new(libc::EBUSY, "another thread is reading that listing; take turns")
        })?;
        let Some(next) = listing.next().transpose()? else { return Ok(0) };
        // SAFETY: the pointer contract.
        unsafe { shmtimer_timer_info_t::from(next).write(info) }.map(|()| 1)
    })
}

/// Closes the handle, at the listing's end or before.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_listing_close(listing: *mut shmtimer_listing_t) -> c_int {
    call(|| LISTINGS.close(listing).map(|_| 0))
}
