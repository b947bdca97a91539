//! Event timers, and arming and cancelling them in bursts.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::slice;

use shmtimer::CallbackId;
use shmtimer::event::{Adapter, BurstOutcome, EventState, EventTimer, Refusal};

use crate::adapter::{ADAPTERS, shmtimer_adapter_t};
use crate::args::{self, required};
use crate::error::{Failure, Result, call};
use crate::names::shmtimer_callback_id_t;

/// A timeout to arm on an adapter, in the application's own memory. Zero it before its first use.
/// One thread may arm it and another cancel it. Its event comes even if this memory has gone.
#[repr(C)]
pub struct shmtimer_event_timer_t {
    /// The library's.
    pub opaque: [u64; 8],
}

const _: () = assert!(size_of::<EventTimer>() <= size_of::<shmtimer_event_timer_t>());
const _: () = assert!(align_of::<EventTimer>() <= align_of::<shmtimer_event_timer_t>());

/// The destination that is the adapter's own queue.
pub const SHMTIMER_DESTINATION_ADAPTER: shmtimer_callback_id_t = 65535;

/// Event state: it is new, or its event has been received.
pub const SHMTIMER_EVENT_NOT_ARMED: c_int = 0;
/// Event state: its event is still to be received.
pub const SHMTIMER_EVENT_ARMED: c_int = 1;
/// Event state: it was cancelled.
pub const SHMTIMER_EVENT_CANCELLED: c_int = 2;
/// Event state: arming was refused, as its timeout is zero ticks.
pub const SHMTIMER_EVENT_TOO_EARLY: c_int = 3;
/// Event state: arming was refused, as its timeout is beyond the adapter's longest.
pub const SHMTIMER_EVENT_TOO_LATE: c_int = 4;
/// Event state: arming was refused, as its destination is not a registered callback ID.
pub const SHMTIMER_EVENT_BAD_DESTINATION: c_int = 5;

/// # Safety
///
/// The pointer contract, for all of `'a`.
unsafe fn view<'a>(timer: *const shmtimer_event_timer_t) -> Result<&'a EventTimer> {
    // SAFETY: an `EventTimer` fits, and is all atomics, for which any bytes are valid.
    required(unsafe { timer.cast::<EventTimer>().as_ref() }, "timer")
}

/// # Safety
///
/// The pointer contract, with `count` pointers at `timers`.
unsafe fn burst(
    adapter: *mut shmtimer_adapter_t,
    timers: *const *mut shmtimer_event_timer_t,
    count: usize,
    done: Option<&mut MaybeUninit<usize>>,
    run: impl FnOnce(&Adapter, &[&EventTimer]) -> shmtimer::Result<BurstOutcome>,
) -> c_int {
    call(|| {
        let done = required(done, "done")?.write(0);
        let adapter = ADAPTERS.get(adapter)?;
        // SAFETY: as for this function. A pointer that passes `view` is a valid reference.
        let timers = unsafe {
            for &timer in args::burst(timers, count)? {
                view(timer)?;
            }
            slice::from_raw_parts(timers.cast(), count)
        };
        let outcome = run(&adapter, timers)?;
        *done = outcome.done;
        let Some(refusal) = outcome.refusal else { return Ok(0) };
        let errno = match refusal {
            Refusal::AlreadyArmed | Refusal::AlreadyCancelled => libc::EALREADY,
            Refusal::NotArmed | Refusal::BadDestination => libc::ENOENT,
            Refusal::Expiring => libc::EBUSY,
            Refusal::NoSpace => libc::ENOSPC,
            Refusal::TooEarly | Refusal::TooLate => libc::ERANGE,
            _ => libc::EINVAL,
        };
        Err(Failure::new(errno, refusal))
    })
}

/// Sets the timeout, the argument and the queue for the timer's next arming. `destination` is a
/// callback ID or SHMTIMER_DESTINATION_ADAPTER.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_event_timer_set(
    timer: *mut shmtimer_event_timer_t,
    timeout_ticks: u64,
    arg: u64,
    destination: shmtimer_callback_id_t,
) -> c_int {
    call(|| {
        // SAFETY: the pointer contract.
        let timer = unsafe { view(timer) }?;
        let elsewhere = destination != SHMTIMER_DESTINATION_ADAPTER;
        timer.set_timeout_ticks(timeout_ticks);
        timer.set_arg(arg);
        timer.set_destination(elsewhere.then_some(CallbackId::from_bits(destination)));
        Ok(0)
    })
}

/// Arms each timer for its own timeout, and counts them in `done`. It stops at one that is armed
/// (-EALREADY), does not fit (-ENOSPC), or has a bad timeout (-ERANGE)
/// or destination (-ENOENT). After any other failure `done` is 0, and the states tell.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_arm_burst(
    adapter: *mut shmtimer_adapter_t,
    timers: *const *mut shmtimer_event_timer_t,
    count: usize,
    done: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    // SAFETY: the pointer contract.
    unsafe { burst(adapter, timers, count, done, |adapter, timers| adapter.arm_burst(timers)) }
}

/// shmtimer_adapter_arm_burst(), with one timeout for all.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_arm_tmo_tick_burst(
    adapter: *mut shmtimer_adapter_t,
    timers: *const *mut shmtimer_event_timer_t,
    count: usize,
    ticks: u64,
    done: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    // SAFETY: the pointer contract.
    unsafe {
        burst(adapter, timers, count, done, |adapter, timers| {
            adapter.arm_tmo_tick_burst(timers, ticks)
        })
    }
}

/// Cancels each timer, even one whose event is waiting in a queue, and counts them in `done`. It
/// stops at one that is cancelled (-EALREADY), not armed (-ENOENT) or being handled (-EBUSY).
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_cancel_burst(
    adapter: *mut shmtimer_adapter_t,
    timers: *const *mut shmtimer_event_timer_t,
    count: usize,
    done: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    // SAFETY: the pointer contract.
    unsafe { burst(adapter, timers, count, done, |adapter, timers| adapter.cancel_burst(timers)) }
}

/// Returns the SHMTIMER_EVENT_ state of one of the adapter's timers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_state(
    adapter: *mut shmtimer_adapter_t,
    timer: *const shmtimer_event_timer_t,
) -> c_int {
    // SAFETY: the pointer contract.
    call(|| match ADAPTERS.get(adapter)?.state(unsafe { view(timer) }?)? {
        EventState::Armed => Ok(SHMTIMER_EVENT_ARMED),
        EventState::Cancelled => Ok(SHMTIMER_EVENT_CANCELLED),
        EventState::TooEarly => Ok(SHMTIMER_EVENT_TOO_EARLY),
        EventState::TooLate => Ok(SHMTIMER_EVENT_TOO_LATE),
        EventState::BadDestination => Ok(SHMTIMER_EVENT_BAD_DESTINATION),
        _ => Ok(SHMTIMER_EVENT_NOT_ARMED),
    })
}

/// Gives the ticks until `timer` is due, rounded up, and returns 1; 0 if it is not armed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_adapter_remaining_ticks(
    adapter: *mut shmtimer_adapter_t,
    timer: *const shmtimer_event_timer_t,
    ticks: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    call(|| {
        // SAFETY: the pointer contract.
        let (adapter, timer) = (ADAPTERS.get(adapter)?, unsafe { view(timer) }?);
        let ticks = required(ticks, "ticks")?;
        Ok(adapter.remaining_ticks(timer)?.map(|left| ticks.write(left)).is_some().into())
    })
}
