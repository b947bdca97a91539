//! Slots and callback IDs.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

use shmtimer::{CallbackId, Client, SlotId, SlotKind};

use crate::args::{self, required};
use crate::client::{CLIENTS, shmtimer_client_t};
use crate::error::{Failure, Result, call};

/// Names a slot in every attached process. Slot 0's id, too, has to be asked for.
pub type shmtimer_slot_id_t = u32;
/// Says what an expiry is for, in every attached process.
pub type shmtimer_callback_id_t = u16;

/// The most bytes in the name of a slot, a callback ID or an adapter, without the NUL.
pub const SHMTIMER_MAX_NAME: usize = 63;
const _: () = assert!(SHMTIMER_MAX_NAME == shmtimer::MAX_NAME);

/// The callback ID named "default", which every segment has.
pub const SHMTIMER_CALLBACK_DEFAULT: shmtimer_callback_id_t = 0;
const _: () = assert!(SHMTIMER_CALLBACK_DEFAULT == CallbackId::DEFAULT.to_bits());

/// Slot kind: the application polls it, with shmtimer_alt_manage().
pub const SHMTIMER_SLOT_POLLED: u32 = 0;
/// Slot kind: the primary polls it, and posts each expiry to the queue of its callback ID.
pub const SHMTIMER_SLOT_SERVED: u32 = 1;
/// Slot kind: the application polls it and says what time it is. Arm it with SHMTIMER_WHEN_AT.
pub const SHMTIMER_SLOT_CALLER_CLOCK: u32 = 2;

fn slot_kind(kind: u32) -> Result<SlotKind> {
    match kind {
        SHMTIMER_SLOT_POLLED => Ok(SlotKind::Polled),
        SHMTIMER_SLOT_SERVED => Ok(SlotKind::Served),
        SHMTIMER_SLOT_CALLER_CLOCK => Ok(SlotKind::CallerClock),
        _ => Err(Failure::unknown("kind", kind)),
    }
}

pub(crate) fn found<T>(thing: Option<T>, what: &str, name: &str) -> Result<T> {
    thing.ok_or_else(|| {
        let why = format_args!("no {what} is named {name:?}; make it first, or check the name");
        Failure::new(libc::ENOENT, why)
    })
}

fn give_slot(
    client: *mut shmtimer_client_t,
    slot: Option<&mut MaybeUninit<shmtimer_slot_id_t>>,
    get: impl FnOnce(&Client) -> Result<SlotId>,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        required(slot, "slot")?.write(get(&client)?.to_bits());
        Ok(0)
    })
}

/// Gives slot 0, which always exists, and serves shmtimer_reset() and shmtimer_manage().
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_plain_slot(
    client: *mut shmtimer_client_t,
    slot: Option<&mut MaybeUninit<shmtimer_slot_id_t>>,
) -> c_int {
    give_slot(client, slot, |client| Ok(client.plain_slot()))
}

/// Gives the served slot named "default", allocated if there is none. The command line uses it.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_served_slot(
    client: *mut shmtimer_client_t,
    slot: Option<&mut MaybeUninit<shmtimer_slot_id_t>>,
) -> c_int {
    give_slot(client, slot, |client| Ok(client.served_slot()?))
}

/// Allocates a slot of a SHMTIMER_SLOT_ kind. It outlives this process, until somebody frees it.
/// `name` may be null. Gives -EEXIST if the name is taken, and -ENOSPC if all 64 slots are.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_alloc_slot(
    client: *mut shmtimer_client_t,
    name: *const c_char,
    kind: u32,
    slot: Option<&mut MaybeUninit<shmtimer_slot_id_t>>,
) -> c_int {
    give_slot(client, slot, |client| {
        // SAFETY: the pointer contract.
        let name = unsafe { args::text(name, "name") }?;
        Ok(client.alloc_slot(name, slot_kind(kind)?)?)
    })
}

/// Gives the slot of this name, or -ENOENT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_find_slot(
    client: *mut shmtimer_client_t,
    name: *const c_char,
    slot: Option<&mut MaybeUninit<shmtimer_slot_id_t>>,
) -> c_int {
    give_slot(client, slot, |client| {
        // SAFETY: the pointer contract.
        let name = unsafe { args::name(name) }?;
        found(client.find_slot(name)?, "slot", name)
    })
}

/// Gives the slot of this name, allocated if there is none. Processes may race to call this.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_find_or_alloc_slot(
    client: *mut shmtimer_client_t,
    name: *const c_char,
    kind: u32,
    slot: Option<&mut MaybeUninit<shmtimer_slot_id_t>>,
) -> c_int {
    give_slot(client, slot, |client| {
        // SAFETY: the pointer contract.
        let name = unsafe { args::name(name) }?;
        Ok(client.find_or_alloc_slot(name, slot_kind(kind)?)?)
    })
}

/// Frees a slot, or gives -EBUSY if a timer is armed in it.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_free_slot(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
) -> c_int {
    call(|| {
        CLIENTS.get(client)?.free_slot(SlotId::from_bits(slot))?;
        Ok(0)
    })
}

/// Gives the callback ID of this name, registered if there is none. A segment has room for 512,
/// and keeps them for as long as it lasts.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_register_callback(
    client: *mut shmtimer_client_t,
    name: *const c_char,
    callback: Option<&mut MaybeUninit<shmtimer_callback_id_t>>,
) -> c_int {
    call(|| {
        // SAFETY: the pointer contract.
        let (client, name) = (CLIENTS.get(client)?, unsafe { args::name(name) }?);
        required(callback, "callback")?.write(client.register_callback(name)?.to_bits());
        Ok(0)
    })
}

/// Gives the callback ID of this name, or -ENOENT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_find_callback(
    client: *mut shmtimer_client_t,
    name: *const c_char,
    callback: Option<&mut MaybeUninit<shmtimer_callback_id_t>>,
) -> c_int {
    call(|| {
        // SAFETY: the pointer contract.
        let (client, name) = (CLIENTS.get(client)?, unsafe { args::name(name) }?);
        let callback = required(callback, "callback")?;
        callback.write(found(client.find_callback(name)?, "callback ID", name)?.to_bits());
        Ok(0)
    })
}

/// Writes the name of `callback` and a NUL into the `size` bytes at `name`, and returns its
/// length. Gives -ERANGE if they are too few; SHMTIMER_MAX_NAME + 1 are enough.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_callback_name(
    client: *mut shmtimer_client_t,
    callback: shmtimer_callback_id_t,
    name: *mut c_char,
    size: usize,
) -> c_int {
    call(|| {
        let text = CLIENTS.get(client)?.callback_name(CallbackId::from_bits(callback))?;
        // SAFETY: the pointer contract.
        unsafe { args::give_bytes(text.as_bytes(), "name", name, size) }
    })
}
