//! Timers: allocating, arming, stopping and asking after them.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use shmtimer::{Arm, Client, Deadline, Error, SlotId, StopOutcome, TimerId};

use crate::args::{Growing, burst, give_if_wanted, required};
use crate::arm::shmtimer_arm_t;
use crate::client::{CLIENTS, lists, shmtimer_client_t, shmtimer_lcores_t};
use crate::error::{Failure, call};
use crate::names::shmtimer_slot_id_t;

/// Names a timer in every attached process, until the timer is freed.
pub type shmtimer_timer_id_t = u64;

/// Told the id and argument of each timer that shmtimer_stop_all() stops.
pub type shmtimer_stopped_fn =
    Option<unsafe extern "C" fn(timer: shmtimer_timer_id_t, arg: u64, context: *mut c_void)>;

/// Stop outcome: it was armed, and nothing more of that arming will be delivered.
pub const SHMTIMER_STOP_CANCELLED: c_int = 0;
/// Stop outcome: it was never armed, was stopped before, or has fired.
pub const SHMTIMER_STOP_NOT_PENDING: c_int = 1;
/// Stop outcome: another thread is delivering it. A stop has changed nothing.
pub const SHMTIMER_STOP_RUNNING: c_int = 2;

/// # Safety
///
/// The pointer contract.
#[inline(never)]
unsafe fn reset_with(
    client: *mut shmtimer_client_t,
    arm: *const shmtimer_arm_t,
    deadline: Option<&mut MaybeUninit<u64>>,
    reset: impl FnOnce(&Client, Arm) -> shmtimer::Result<Deadline>,
) -> c_int {
    CLIENTS.call(client, |client| {
        // SAFETY: as for this function.
        let arm = unsafe { Growing::read(arm) }?;
        give_if_wanted(deadline, reset(client, arm.resolve()?)?.as_nanos());
        Ok(0)
    })
}

/// Resets `timer` in the slot that `slot` picks, with a path of its own for a plain one-shot.
///
/// # Safety
///
/// The pointer contract.
#[inline(always)]
unsafe fn reset_in(
    client: *mut shmtimer_client_t,
    slot: impl Fn(&Client) -> SlotId,
    timer: TimerId,
    arm: *const shmtimer_arm_t,
    deadline: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    // SAFETY: as for this function.
    let Some(plain) = unsafe { Growing::exact(arm) }.and_then(shmtimer_arm_t::resolve_plain) else {
        let reset = move |client: &Client, arm| client.alt_reset(slot(client), timer, arm);
        // SAFETY: as for this function.
        return unsafe { reset_with(client, arm, deadline, reset) };
    };
    CLIENTS.call(client, |client| {
        give_if_wanted(deadline, client.alt_reset(slot(client), timer, plain)?.as_nanos());
        Ok(0)
    })
}

#[inline(always)]
pub(crate) fn stop_with<E>(
    client: *mut shmtimer_client_t,
    stop: impl FnOnce(&Client) -> Result<StopOutcome, E>,
) -> c_int
where
    Failure: From<E>,
{
    CLIENTS.call(client, |client| match stop(client)? {
        StopOutcome::Cancelled => Ok(SHMTIMER_STOP_CANCELLED),
        StopOutcome::NotPending => Ok(SHMTIMER_STOP_NOT_PENDING),
        StopOutcome::Running => Ok(SHMTIMER_STOP_RUNNING),
        StopOutcome::Stale => Err(Error::StaleTimer.into()),
    })
}

#[inline(always)]
fn stop_in(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    timer: shmtimer_timer_id_t,
    stop: impl FnOnce(&Client, SlotId, TimerId) -> shmtimer::Result<StopOutcome>,
) -> c_int {
    stop_with(client, |client| stop(client, SlotId::from_bits(slot), TimerId::from_bits(timer)))
}

/// Writes a deadline if there is one, and returns whether there is.
pub(crate) fn give_deadline(found: Option<Deadline>, deadline: &mut MaybeUninit<u64>) -> c_int {
    found.map(|found| deadline.write(found.as_nanos())).is_some().into()
}

/// Allocates an owned timer, which goes when the client detaches or the process dies.
/// Gives -ENOSPC if the segment is full.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_timer(
    client: *mut shmtimer_client_t,
    timer: Option<&mut MaybeUninit<shmtimer_timer_id_t>>,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        required(timer, "timer")?.write(client.timer()?.into_id().to_bits());
        Ok(0)
    })
}

/// Allocates `count` owned timers, whose ids are `*first`, `*first + 1` and so on. To free them
/// before detaching, call shmtimer_free_timer() for each. Gives -EINVAL for none, and -ENOSPC if the
/// segment has no such row of free timers.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_timer_array(
    client: *mut shmtimer_client_t,
    count: usize,
    first: Option<&mut MaybeUninit<shmtimer_timer_id_t>>,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        required(first, "first")?.write(client.timer_array(count)?.into_first_id().to_bits());
        Ok(0)
    })
}

/// Starts fetching `count` timers into the cache. Call it before resetting or stopping a burst of
/// them, and their cache misses overlap. Any id is harmless.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_prefetch(
    client: *mut shmtimer_client_t,
    timers: *const shmtimer_timer_id_t,
    count: usize,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        // SAFETY: the pointer contract.
        let timers = if count == 0 { &[] } else { unsafe { burst(timers, count) }? };
        timers.iter().for_each(|&timer| client.prefetch(TimerId::from_bits(timer)));
        Ok(0)
    })
}

/// Allocates a detached timer, which outlives this process until somebody frees it. To find a
/// timer again after a restart, use shmtimer_arm_key() instead.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_detached_timer(
    client: *mut shmtimer_client_t,
    timer: Option<&mut MaybeUninit<shmtimer_timer_id_t>>,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        required(timer, "timer")?.write(client.detached_timer()?.to_bits());
        Ok(0)
    })
}

/// Allocates a detached timer and arms it. If this process dies, it has done both or neither.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_arm_detached(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    arm: *const shmtimer_arm_t,
    timer: Option<&mut MaybeUninit<shmtimer_timer_id_t>>,
) -> c_int {
    call(|| {
        // SAFETY: the pointer contract.
        let (client, arm) = (CLIENTS.get(client)?, unsafe { Growing::read(arm) }?);
        let timer = required(timer, "timer")?;
        timer.write(client.arm_detached(SlotId::from_bits(slot), arm.resolve()?)?.to_bits());
        Ok(0)
    })
}

/// Cancels a timer, makes its id stale, and returns a SHMTIMER_STOP_ outcome. It does not wait for
/// a delivery under way, which is then the timer's last.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_free_timer(
    client: *mut shmtimer_client_t,
    timer: shmtimer_timer_id_t,
) -> c_int {
    stop_with(client, |client| client.free_timer(TimerId::from_bits(timer)))
}

/// Arms `timer` in `slot`, in place of any arming that it has, and gives its deadline unless
/// `deadline` is null. Gives -EBUSY while another thread is delivering the timer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_alt_reset(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    timer: shmtimer_timer_id_t,
    arm: *const shmtimer_arm_t,
    deadline: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    let slot = move |_: &Client| SlotId::from_bits(slot);
    // SAFETY: the pointer contract.
    unsafe { reset_in(client, slot, TimerId::from_bits(timer), arm, deadline) }
}

/// shmtimer_alt_reset() in slot 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_reset(
    client: *mut shmtimer_client_t,
    timer: shmtimer_timer_id_t,
    arm: *const shmtimer_arm_t,
    deadline: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    // SAFETY: the pointer contract.
    unsafe { reset_in(client, Client::plain_slot, TimerId::from_bits(timer), arm, deadline) }
}

/// shmtimer_alt_reset(), waiting for a delivery under way to end. It gives up with -EBUSY after
/// the lock time-out, or after 10 ms inside a callback: the two might be waiting for each other.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_alt_reset_sync(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    timer: shmtimer_timer_id_t,
    arm: *const shmtimer_arm_t,
    deadline: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    let reset = |client: &Client, arm| {
        client.alt_reset_sync(SlotId::from_bits(slot), TimerId::from_bits(timer), arm)
    };
    // SAFETY: the pointer contract.
    unsafe { reset_with(client, arm, deadline, reset) }
}

/// shmtimer_alt_reset_sync() in slot 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_reset_sync(
    client: *mut shmtimer_client_t,
    timer: shmtimer_timer_id_t,
    arm: *const shmtimer_arm_t,
    deadline: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    let reset = |client: &Client, arm| client.reset_sync(TimerId::from_bits(timer), arm);
    // SAFETY: the pointer contract.
    unsafe { reset_with(client, arm, deadline, reset) }
}

/// Cancels `timer`, whichever slot it is in, and even if its expiry is waiting in a queue.
/// Returns a SHMTIMER_STOP_ outcome.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_stop(
    client: *mut shmtimer_client_t,
    timer: shmtimer_timer_id_t,
) -> c_int {
    stop_with(client, |client| client.stop(TimerId::from_bits(timer)))
}

/// shmtimer_stop(), refused with -EINVAL if the timer is armed in another slot than `slot`.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_alt_stop(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    timer: shmtimer_timer_id_t,
) -> c_int {
    stop_in(client, slot, timer, Client::alt_stop)
}

/// shmtimer_stop(), waiting for a delivery under way as shmtimer_alt_reset_sync() does.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_stop_sync(
    client: *mut shmtimer_client_t,
    timer: shmtimer_timer_id_t,
) -> c_int {
    stop_with(client, |client| client.stop_sync(TimerId::from_bits(timer)))
}

/// shmtimer_alt_stop(), waiting for a delivery under way as shmtimer_alt_reset_sync() does.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_alt_stop_sync(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    timer: shmtimer_timer_id_t,
) -> c_int {
    stop_in(client, slot, timer, Client::alt_stop_sync)
}

/// Stops every timer on the given lists of `slot`, but those being delivered, and returns how
/// many. `stopped` may be null. It looks through every timer of the segment. The timers stay
/// allocated, so free the detached ones in `stopped` unless you will arm them again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_stop_all(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    lcores: Option<&shmtimer_lcores_t>,
    stopped: shmtimer_stopped_fn,
    context: *mut c_void,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        let count =
            client.stop_all(SlotId::from_bits(slot), lists(&client, lcores), |timer, arg| {
                if let Some(stopped) = stopped {
                    // SAFETY: the caller gave this function for this context.
                    unsafe { stopped(timer.to_bits(), arg, context) };
                }
            })?;
        // No segment has as many timers as an int can count.
        Ok(count as c_int)
    })
}

/// Returns 1 if `timer` is armed and not being delivered, or 0. Compare the result with 1: a stale
/// id gives -ESTALE.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_pending(
    client: *mut shmtimer_client_t,
    timer: shmtimer_timer_id_t,
) -> c_int {
    call(|| {
        let (client, timer) = (CLIENTS.get(client)?, TimerId::from_bits(timer));
        let pending = client.pending(timer)?;
        if !pending {
            // Unlike `pending`, this refuses a stale id.
            client.deadline(timer)?;
        }
        Ok(pending.into())
    })
}

/// Gives when `timer` is due, or was if it is being delivered, and returns 1; 0 if it is not armed.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_deadline(
    client: *mut shmtimer_client_t,
    timer: shmtimer_timer_id_t,
    deadline: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    call(|| {
        let found = CLIENTS.get(client)?.deadline(TimerId::from_bits(timer))?;
        Ok(give_deadline(found, required(deadline, "deadline")?))
    })
}
