//! What a callback is told.

use std::ffi::{c_char, c_void};

use shmtimer::Expiry;

use crate::args::{flag, required};
use crate::error::Result;
use crate::keys::key_fields;
use crate::names::shmtimer_callback_id_t;
use crate::timer::shmtimer_timer_id_t;

/// Expiry flag: the timer goes on after this.
pub const SHMTIMER_EXPIRY_PERIODIC: u64 = 1;
/// Expiry flag: this is not the first attempt, so it may have been acted on already.
pub const SHMTIMER_EXPIRY_REDELIVERED: u64 = 2;

/// A timer that has come due. It is the library's, and lasts until the callback returns.
/// It has no pointers, so a copy can be kept.
#[repr(C)]
pub struct shmtimer_expiry_t {
    /// How many bytes of this struct the library has.
    pub size: usize,
    /// The timer.
    pub timer: shmtimer_timer_id_t,
    /// The argument that it was armed with.
    pub arg: u64,
    /// When it was due. If ticks were missed, this is the first of them all.
    pub deadline_ns: u64,
    /// How many further ticks of a periodic timer this expiry stands for.
    pub missed: u64,
    /// SHMTIMER_EXPIRY_ flags.
    pub flags: u64,
    /// The lcore on whose list it was.
    pub lcore: u32,
    /// The callback ID that it was armed with.
    pub callback: shmtimer_callback_id_t,
    /// Zero.
    pub reserved: u16,
    /// 1 the first time, and one more each time that it is given back or its receiver dies. It
    /// stops at 65,535.
    pub attempt: u32,
    /// How many bytes the timer's key has, or 0 if it has none.
    pub key_len: u32,
    /// The key, and then NULs.
    pub key: [c_char; 72],
}

/// Handles an expiry, under no lock. The expiry counts as delivered when this returns, unless it
/// has been given back or held.
pub type shmtimer_expiry_fn =
    Option<unsafe extern "C" fn(expiry: *const shmtimer_expiry_t, context: *mut c_void)>;

impl From<&Expiry> for shmtimer_expiry_t {
    #[inline]
    fn from(expiry: &Expiry) -> Self {
        let (key, key_len) = key_fields(expiry.key());
        Self {
            size: size_of::<Self>(),
            timer: expiry.timer().to_bits(),
            arg: expiry.arg(),
            deadline_ns: expiry.deadline().as_nanos(),
            missed: expiry.missed(),
            flags: flag(expiry.is_periodic(), SHMTIMER_EXPIRY_PERIODIC)
                | flag(expiry.is_redelivered(), SHMTIMER_EXPIRY_REDELIVERED),
            lcore: expiry.lcore().id().into(),
            callback: expiry.callback().to_bits(),
            reserved: 0,
            attempt: expiry.attempt(),
            key_len,
            key,
        }
    }
}

/// Makes a closure of a C function and its context.
///
/// # Safety
///
/// `handler` can be called with `context` wherever and whenever the closure is.
#[inline(always)]
pub(crate) unsafe fn closure(
    handler: shmtimer_expiry_fn,
    context: *mut c_void,
) -> Result<impl Fn(&Expiry) + Send + Sync> {
    let (handler, context) = (required(handler, "handler")?, context.expose_provenance());
    Ok(move |expiry: &Expiry| {
        // SAFETY: as for this function.
        unsafe { handler(&expiry.into(), std::ptr::with_exposed_provenance_mut(context)) }
    })
}
