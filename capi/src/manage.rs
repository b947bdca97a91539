//! Polling slots from the application, and sleeping between polls.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use shmtimer::{CallbackId, Deadline, Poll, SlotId, SlotKind};

use crate::args::{Growing, required, wait_in_slices};
use crate::client::{CLIENTS, lists, shmtimer_client_t, shmtimer_lcores_t};
use crate::error::{Failure, call};
use crate::expiry::shmtimer_expiry_fn;
use crate::frame::closure;
use crate::names::{shmtimer_callback_id_t, shmtimer_slot_id_t};
use crate::timer::give_deadline;

/// The most expiries that the result of a poll can count.
const MOST: usize = c_int::MAX as usize;

/// Which lists a poll covers, and how far it goes.
#[repr(C)]
pub struct shmtimer_poll_t {
    /// The sizeof this struct.
    pub size: usize,
    /// The lists. Default: the caller's.
    pub lcores: *const shmtimer_lcores_t,
    /// The most expiries to deliver. Default: all that are due.
    pub limit: usize,
    /// What time it is, for a slot on its caller's clock. Any other refuses it.
    pub now_ns: u64,
}

// SAFETY: integers and pointers of eight bytes, the size first.
unsafe impl Growing for shmtimer_poll_t {
    const NAME: &str = "poll";
    const FIRST_SIZE: usize = 32;
}

/// Calls `handler` for each due timer of `slot`, in deadline order, and returns how many there
/// were. What the handler arms is left for the next poll. `poll` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_alt_manage(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    poll: *const shmtimer_poll_t,
    handler: shmtimer_expiry_fn,
    context: *mut c_void,
) -> c_int {
    let slot = SlotId::from_bits(slot);
    if !poll.is_null() || slot.kind() == SlotKind::CallerClock {
        // SAFETY: as for this function.
        return unsafe { manage_as_told(client, slot, poll, handler, context) };
    }
    CLIENTS.call(client, |client| {
        // SAFETY: the handler runs only here and now.
        let handler = unsafe { closure(handler, context) }?;
        Ok(client.alt_manage(slot, Poll::new(client.lcore()).limit(MOST), handler)? as c_int)
    })
}

/// [`shmtimer_alt_manage`] in general. It is apart so that a plain idle poll pays for none of it.
#[inline(never)]
unsafe fn manage_as_told(
    client: *mut shmtimer_client_t,
    slot: SlotId,
    poll: *const shmtimer_poll_t,
    handler: shmtimer_expiry_fn,
    context: *mut c_void,
) -> c_int {
    CLIENTS.call(client, |client| {
        // SAFETY: the pointer contract, and the handler runs only here and now.
        let (lcores, given, handler) = unsafe {
            let given = Growing::read_or_zero(poll)?;
            (lists(client, given.lcores.as_ref()), given, closure(handler, context)?)
        };
        let limit = if given.limit == 0 { MOST } else { given.limit.min(MOST) };
        let mut poll = Poll::new(lcores).limit(limit);
        if slot.kind() == SlotKind::CallerClock {
            poll = poll.at(Deadline::from_nanos(given.now_ns));
        } else if given.now_ns != 0 {
            let why = "that slot runs on the host's clock; leave `now_ns` zero";
            return Err(Failure::new(libc::EINVAL, why));
        }
        Ok(client.alt_manage(slot, poll, handler)? as c_int)
    })
}

/// Has shmtimer_manage() on this client call `handler` for the timers of `callback`, in place of
/// any bound before. It runs on whichever thread polls. Keep `context` valid until it has been
/// replaced or the client closed, and the polls then under way have returned.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_bind(
    client: *mut shmtimer_client_t,
    callback: shmtimer_callback_id_t,
    handler: shmtimer_expiry_fn,
    context: *mut c_void,
) -> c_int {
    call(|| {
        // SAFETY: the caller has been told where and for how long the handler can run.
        let (client, handler) = (CLIENTS.get(client)?, unsafe { closure(handler, context) }?);
        client.bind(CallbackId::from_bits(callback), move |_, expiry| handler(expiry))?;
        Ok(0)
    })
}

/// Polls the caller's list in slot 0, calls the handler bound to each due timer's callback ID, and
/// returns how many there were. One with no handler does not stop the poll, which ends in -ENOENT.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_manage(client: *mut shmtimer_client_t) -> c_int {
    CLIENTS.call(client, |client| Ok(client.manage()?.try_into().unwrap_or(c_int::MAX)))
}

/// Gives the earliest deadline on the given lists of `slot` and returns 1; 0 if they are empty.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_next_deadline(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    lcores: Option<&shmtimer_lcores_t>,
    deadline: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        let found = client.next_deadline(SlotId::from_bits(slot), lists(&client, lcores))?;
        Ok(give_deadline(found, required(deadline, "deadline")?))
    })
}

/// Sleeps until a poll of the given lists of a SHMTIMER_SLOT_POLLED slot may have work, and returns
/// 1; 0 after `timeout_ns`. Any process that arms an earlier deadline there cuts the sleep short.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_sleep(
    client: *mut shmtimer_client_t,
    slot: shmtimer_slot_id_t,
    lcores: Option<&shmtimer_lcores_t>,
    timeout_ns: u64,
) -> c_int {
    call(|| {
        let client = CLIENTS.get(client)?;
        let (slot, lcores) = (SlotId::from_bits(slot), lists(&client, lcores));
        let due = wait_in_slices(timeout_ns, |slice| {
            client.check_open()?;
            Ok(client.sleep(slot, lcores, slice)?.then_some(()))
        })?;
        Ok(due.is_some().into())
    })
}
