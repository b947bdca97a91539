//! Ending a delivery otherwise than by returning from its handler.
//!
//! C names a delivery by the pointer that its handler was given. That pointer is never followed:
//! it is looked for among the handlers that the calling thread is in, so a wrong one is refused.

use std::cell::Cell;
use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::ptr;
use std::time::Duration;

use shmtimer::{Delivery, HeldDelivery, SlotId};

use crate::args::{Growing, give_if_wanted, required};
use crate::arm::shmtimer_arm_t;
use crate::error::{Failure, Result, call};
use crate::expiry::shmtimer_expiry_t;
use crate::handle::Kind;
use crate::names::shmtimer_slot_id_t;
use crate::shelf::Shelf;

/// A delivery that belongs to no thread, and may outlive its subscription.
pub struct shmtimer_held_t;

impl Kind for shmtimer_held_t {
    const NAME: &str = "held delivery";
}

static HELD: Shelf<shmtimer_held_t, HeldDelivery> = Shelf::new();

/// What one call of a subscription's handler has been shown.
struct Frame {
    expiries: *const [shmtimer_expiry_t],
    /// The first of as many `Option<Delivery>`, each of which is `None` once it has ended.
    deliveries: *mut (),
    outer: *const Frame,
}

thread_local! {
    static INNERMOST: Cell<*const Frame> = const { Cell::new(ptr::null()) };
}

/// Runs `handler`, which must not unwind, and lets it take the delivery of any of `expiries`.
#[inline(always)]
pub(crate) fn lend(
    expiries: &[shmtimer_expiry_t],
    deliveries: &mut [Option<Delivery>],
    handler: impl FnOnce(),
) {
    assert_eq!(expiries.len(), deliveries.len());
    let frame =
        Frame { expiries, deliveries: deliveries.as_mut_ptr().cast(), outer: INNERMOST.get() };
    INNERMOST.set(&frame);
    handler();
    INNERMOST.set(frame.outer);
}

/// Shows `end` where the delivery of `expiry` is kept.
fn with_delivery<T>(
    expiry: *const shmtimer_expiry_t,
    end: impl FnOnce(&mut Option<Delivery>) -> Result<T>,
) -> Result<T> {
    if expiry.is_null() {
        return Err(Failure::null("expiry"));
    }
    let mut next = INNERMOST.get();
    // SAFETY: a frame is linked only while `lend` runs, further up this thread's stack.
    while let Some(frame) = unsafe { next.as_ref() } {
        let offset = expiry.addr().wrapping_sub(frame.expiries.addr());
        let index = offset / size_of::<shmtimer_expiry_t>();
        if index < frame.expiries.len() {
            // SAFETY: `lend` has given up its borrow of that many, and `end` runs no handler.
            return end(unsafe { &mut *frame.deliveries.cast::<Option<Delivery>>().add(index) });
        }
        next = frame.outer;
    }
    let why = "`expiry` is not one that this thread is receiving; in a handler of shmtimer_recv() \
               or shmtimer_recv_batch(), pass the pointer that it was given";
    Err(Failure::new(libc::EINVAL, why))
}

fn take<'a>(delivery: &mut Option<Delivery<'a>>) -> Result<Delivery<'a>> {
    let why = "that expiry has been given back or held already; do only one of those, once";
    delivery.take().ok_or_else(|| Failure::new(libc::EALREADY, why))
}

/// In a handler of shmtimer_recv() or shmtimer_recv_batch(), ends a delivery with its work not
/// done. `expiry` is the pointer that the handler was given, not a copy. The expiry comes again
/// after `delay_ns`, to any subscriber, with a higher `attempt`; with 0, from the back of its queue.
///
/// After a delay, a one-shot has the end of that delay as its deadline. A periodic timer keeps its
/// deadline and its phase, and the ticks in between count as missed. Nothing comes again of a
/// timer that has been reset, stopped or freed since it was received.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_give_back(expiry: *const shmtimer_expiry_t, delay_ns: u64) -> c_int {
    call(|| {
        with_delivery(expiry, |delivery| {
            take(delivery)?.give_back(Duration::from_nanos(delay_ns));
            Ok(0)
        })
    })
}

/// In a handler as for shmtimer_give_back(), lets the delivery go on after the handler returns.
/// Copy `*expiry` if you need it then. Any thread ends the delivery, and closes `*held`, with one
/// of the shmtimer_held_ functions. If the process dies first, the expiry is delivered again.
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
        held.write(with_delivery(expiry, |delivery| HELD.put(|| Ok(take(delivery)?.hold())))?);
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
