//! Timers that are named by a key.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::slice;

use shmtimer::{CallbackId, SlotId};

use crate::args::{Growing, give_if_wanted, required};
use crate::arm::shmtimer_arm_t;
use crate::client::{CLIENTS, shmtimer_client_t};
use crate::error::{Failure, Result, call};
use crate::names::{shmtimer_callback_id_t, shmtimer_slot_id_t};
use crate::timer::{shmtimer_timer_id_t, stop_with};

/// The most bytes in a key.
pub const SHMTIMER_MAX_KEY: usize = 64;
const _: () = assert!(SHMTIMER_MAX_KEY == shmtimer::MAX_KEY);

/// # Safety
///
/// The pointer contract, with `len` bytes at `key`, for all of `'a`.
#[inline(always)]
unsafe fn bytes<'a>(key: *const c_void, len: usize) -> Result<&'a [u8]> {
    if key.is_null() {
        return Err(Failure::null("key"));
    }
    if !(1..=SHMTIMER_MAX_KEY).contains(&len) {
        let why = format_args!("`key_len` is {len}; give 1 to 64 bytes, or hash a longer key");
        return Err(Failure::new(libc::EINVAL, why));
    }
    // SAFETY: as for this function.
    Ok(unsafe { slice::from_raw_parts(key.cast(), len) })
}

/// Arms the timer of a key, which is made if there is none, and gives its id unless `timer` is
/// null. If this process dies during the call, the call happens whole or not at all.
///
/// A key is any 1 to 64 bytes, and names a detached timer within the arming's callback ID. A
/// one-shot is freed once it has been delivered, unless its key was armed again meanwhile. Any
/// thread may do that. The key then gets a new id, unless that thread is the one delivering it.
/// Gives -ENOSPC if there is no free timer, or no memory for another key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_arm_key(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    key: *const c_void,
    key_len: usize,
    arm: *const shmtimer_arm_t,
    timer: Option<&mut MaybeUninit<shmtimer_timer_id_t>>,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        // SAFETY: the pointer contract.
        let (key, arm) = unsafe { (bytes(key, key_len)?, Growing::read(arm)?) };
        let id = client.arm_key(SlotId::from_bits(slot), key, arm.resolve()?)?;
        give_if_wanted(timer, id.to_bits());
        Ok(0)
    })
}

/// As shmtimer_arm_key(), returning 1; but a key that still has an expiry to come is left as it
/// is, and the result is 0. Of any number of processes that race to do this, exactly one gets 1.
/// A one-shot that is being delivered has no expiry to come.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_arm_key_if_absent(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    key: *const c_void,
    key_len: usize,
    arm: *const shmtimer_arm_t,
    timer: Option<&mut MaybeUninit<shmtimer_timer_id_t>>,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        // SAFETY: the pointer contract.
        let (key, arm) = unsafe { (bytes(key, key_len)?, Growing::read(arm)?) };
        let outcome = client.arm_key_if_absent(SlotId::from_bits(slot), key, arm.resolve()?)?;
        give_if_wanted(timer, outcome.timer.to_bits());
        Ok(outcome.armed.into())
    })
}

/// Gives the timer of a key within `callback`, or -ENOENT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_find_key(
    client: *mut shmtimer_client_t,
    callback: shmtimer_callback_id_t,
    key: *const c_void,
    key_len: usize,
    timer: Option<&mut MaybeUninit<shmtimer_timer_id_t>>,
) -> c_int {
    call(|| {
        // SAFETY: the pointer contract.
        let (client, key) = (CLIENTS.get(client)?, unsafe { bytes(key, key_len) }?);
        let timer = required(timer, "timer")?;
        let found = client.find_key(CallbackId::from_bits(callback), key)?;
        let absent = || Failure::new(libc::ENOENT, "no timer has that key; arm the key first");
        timer.write(found.ok_or_else(absent)?.to_bits());
        Ok(0)
    })
}

/// Cancels and frees the timer of a key, as shmtimer_free_timer() does. If there is none, the
/// outcome is SHMTIMER_STOP_NOT_PENDING.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_cancel_key(
    client: *mut shmtimer_client_t,
    callback: shmtimer_callback_id_t,
    key: *const c_void,
    key_len: usize,
) -> c_int {
    stop_with(client, |client| {
        // SAFETY: the pointer contract.
        let key = unsafe { bytes(key, key_len) }?;
        Ok::<_, Failure>(client.cancel_key(CallbackId::from_bits(callback), key)?)
    })
}
