//! What a callback is told.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;

use shmtimer::Expiry;

use crate::args::{flag, required};
use crate::error::Result;
use crate::keys::{NO_KEY, copy_key};
use crate::names::shmtimer_callback_id_t;
use crate::timer::shmtimer_timer_id_t;

/// Expiry flag: the timer goes on after this.
pub const SHMTIMER_EXPIRY_PERIODIC: u64 = 1;
/// Expiry flag: this is not the first attempt, so it may have been acted on already.
pub const SHMTIMER_EXPIRY_REDELIVERED: u64 = 2;

/// A timer that has come due. It is the library's, and lasts until the callback returns.
/// It has no pointers, so a copy can be kept.
#[repr(C)]
#[derive(Clone, Copy)]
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

/// Writes `expiry` in C's form. Returning that instead would cost a copy.
#[inline(always)]
pub(crate) fn show<'a>(
    expiry: &Expiry,
    to: &'a mut MaybeUninit<shmtimer_expiry_t>,
) -> &'a shmtimer_expiry_t {
    let shown = to.write(shmtimer_expiry_t {
        size: size_of::<shmtimer_expiry_t>(),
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
        key_len: 0,
        key: NO_KEY,
    });
    if expiry.key().is_some() {
        // Only a copy has its address taken, so an expiry without a key stays in registers.
        add_key(&{ *expiry }, shown);
    }
    shown
}

#[cold]
#[inline(never)]
fn add_key(expiry: &Expiry, shown: &mut shmtimer_expiry_t) {
    shown.key_len = copy_key(expiry.key().unwrap_or_default(), &mut shown.key);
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
        unsafe {
            handler(
                show(expiry, &mut MaybeUninit::uninit()),
                std::ptr::with_exposed_provenance_mut(context),
            )
        }
    })
}
