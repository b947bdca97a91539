//! Ending a delivery otherwise than by returning from its handler.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::time::Duration;

use shmtimer::{Delivery, HeldDelivery, SlotId};

use crate::args::{Growing, give_if_wanted, required};
use crate::arm::shmtimer_arm_t;
use crate::error::{Failure, Result, call};
use crate::expiry::shmtimer_expiry_t;
use crate::frame;
use crate::handle::Kind;
use crate::names::shmtimer_slot_id_t;
use crate::shelf::Shelf;

/// A delivery that belongs to no thread, and may outlive its subscription.
pub struct shmtimer_held_t;

impl Kind for shmtimer_held_t {
    const NAME: &str = "held delivery";
}

static HELD: Shelf<shmtimer_held_t, HeldDelivery> = Shelf::new();

fn take<'a>(delivery: Option<&mut Option<Delivery<'a>>>) -> Result<Delivery<'a>> {
    let why = "only an expiry from shmtimer_recv() or shmtimer_recv_batch() can be given back or \
               held; in a poll, reset its timer instead";
    let delivery = delivery.ok_or_else(|| Failure::new(libc::EINVAL, why))?;
    let why = "that expiry has been given back or held already; do only one of those, once";
    delivery.take().ok_or_else(|| Failure::new(libc::EALREADY, why))
}

/// In a handler of shmtimer_recv() or shmtimer_recv_batch(), ends a delivery with its work not
/// done. `expiry` is the pointer that the handler was given, not a copy. The expiry comes again
/// after `delay_ns`, to any subscriber, as a later attempt; with 0, from the back of its queue.
///
/// After a delay, a one-shot has the end of that delay as its deadline. A periodic timer keeps its
/// deadline and its phase, and the ticks in between count as missed. Nothing comes again of a
/// timer that has been reset, stopped or freed since it was received.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_give_back(expiry: *const shmtimer_expiry_t, delay_ns: u64) -> c_int {
    call(|| {
        frame::find(expiry, |_, delivery| {
            take(delivery)?.give_back(Duration::from_nanos(delay_ns));
            Ok(0)
        })
    })
}

/// In a handler as for shmtimer_give_back(), lets the delivery go on after the handler returns.
/// Copy `*expiry` and its key if you need them then. Any thread ends the delivery, and closes
/// `*held`, with one of the shmtimer_held_ functions. If the process dies first, the expiry is
/// delivered again.
///
/// The timer counts as running meanwhile, so no thread can reset or stop it by its id. Use
/// shmtimer_held_reset(), free it, or arm its key. A process can hold 65,536 deliveries. One more
/// gives -EMFILE, and is still the handler's.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_hold(
    expiry: *const shmtimer_expiry_t,
    held: Option<&mut MaybeUninit<*mut shmtimer_held_t>>,
) -> c_int {
    call(|| {
        let held = required(held, "held")?;
        held.write(frame::find(expiry, |_, delivery| HELD.put(|| Ok(take(delivery)?.hold())))?);
        Ok(0)
    })
}

/// Ends a held delivery, with its work done.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_held_finish(held: *mut shmtimer_held_t) -> c_int {
    call(|| {
        HELD.take(held)?.finish();
        Ok(0)
    })
}

/// Ends a held delivery as shmtimer_give_back() does.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_held_give_back(held: *mut shmtimer_held_t, delay_ns: u64) -> c_int {
    call(|| {
        HELD.take(held)?.give_back(Duration::from_nanos(delay_ns));
        Ok(0)
    })
}

/// Ends a held delivery and arms its timer as shmtimer_alt_reset() does, in one step. If that
/// fails, the expiry is given back. Either way the handle is closed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_held_reset(
    held: *mut shmtimer_held_t,
    slot: shmtimer_slot_id_t,
    arm: *const shmtimer_arm_t,
    deadline: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    call(|| {
        // SAFETY: the pointer contract.
        let (held, arm) = (HELD.take(held)?, unsafe { Growing::read(arm) }?);
        let due = held.reset(SlotId::from_bits(slot), arm.resolve()?)?;
        give_if_wanted(deadline, due.as_nanos());
        Ok(0)
    })
}
