//! What a callback is told.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use shmtimer::Expiry;

use crate::args::flag;
use crate::keys::SHMTIMER_MAX_KEY;
use crate::names::shmtimer_callback_id_t;
use crate::timer::shmtimer_timer_id_t;

/// Expiry flag: the timer goes on after this.
pub const SHMTIMER_EXPIRY_PERIODIC: u64 = 1;
/// Expiry flag: this is not the first attempt, so it may have been acted on already.
pub const SHMTIMER_EXPIRY_REDELIVERED: u64 = 2;

/// A timer that has come due. It is the library's, and lasts until the callback returns.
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
}

/// Handles an expiry, under no lock. The expiry counts as delivered when this returns, unless it
/// has been given back or held.
pub type shmtimer_expiry_fn =
    Option<unsafe extern "C" fn(expiry: *const shmtimer_expiry_t, context: *mut c_void)>;

/// An expiry that a handler is shown. The struct that C sees cannot grow: programs of the first
/// release compare its `size` with their own.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Shown {
    pub(crate) public: shmtimer_expiry_t,
    pub(crate) attempt: u32,
    /// Only a keyed expiry pays for a copy.
    pub(crate) key: Option<(usize, [u8; SHMTIMER_MAX_KEY])>,
}

/// Writes `expiry` in C's form. Returning that instead would cost a copy.
#[inline(always)]
pub(crate) fn show<'a>(expiry: &Expiry, to: &'a mut MaybeUninit<Shown>) -> &'a Shown {
    let public = shmtimer_expiry_t {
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
    };
    let shown = to.write(Shown { public, attempt: expiry.attempt(), key: None });
    if expiry.key().is_some() {
        // Only a copy has its address taken, so an expiry without a key can stay in registers.
        add_key(&{ *expiry }, shown);
    }
    shown
}

#[cold]
#[inline(never)]
fn add_key(expiry: &Expiry, shown: &mut Shown) {
    let key = expiry.key().unwrap_or_default();
    let (len, bytes) = shown.key.insert((key.len(), [0; SHMTIMER_MAX_KEY]));
    bytes[..*len].copy_from_slice(key);
}
