//! Which expiries the calling thread's handlers have been shown.
//!
//! C names an expiry by the pointer that its handler was given. That pointer is never followed: it
//! is looked for among the handlers that the thread is in, so a copy or a stale one is refused.

use std::cell::Cell;
use std::ptr;

use shmtimer::Delivery;

use crate::error::{Failure, Result};
use crate::expiry::{Shown, shmtimer_expiry_t};

/// One call of a handler.
struct Frame {
    shown: *const [Shown],
    /// The first of as many `Option<Delivery>`, each `None` once it has ended. Null in a poll.
    deliveries: *mut (),
    outer: *const Frame,
}

thread_local! {
    static INNERMOST: Cell<*const Frame> = const { Cell::new(ptr::null()) };
}

/// Runs `handler`, which must not unwind, and meanwhile lets [`find`] find these.
#[inline(always)]
pub(crate) fn enter(
    shown: &[Shown],
    deliveries: Option<&mut [Option<Delivery>]>,
    handler: impl FnOnce(),
) {
    assert!(deliveries.as_ref().is_none_or(|all| all.len() == shown.len()));
    let deliveries = deliveries.map_or(ptr::null_mut(), |all| all.as_mut_ptr().cast());
    let frame = Frame { shown, deliveries, outer: INNERMOST.get() };
    INNERMOST.set(&frame);
    handler();
    INNERMOST.set(frame.outer);
}

/// Gives `visit` all that is known of `expiry`, and where its delivery is kept if it was received.
pub(crate) fn find<T>(
    expiry: *const shmtimer_expiry_t,
    visit: impl FnOnce(&Shown, Option<&mut Option<Delivery>>) -> Result<T>,
) -> Result<T> {
    if expiry.is_null() {
        return Err(Failure::null("expiry"));
    }
    let mut next = INNERMOST.get();
    // SAFETY: a frame is linked only while `enter` runs, further up this thread's stack.
    while let Some(frame) = unsafe { next.as_ref() } {
        let offset = expiry.addr().wrapping_sub(frame.shown.addr());
        let index = offset / size_of::<Shown>();
        // SAFETY: as above.
        if let Some(shown) = unsafe { &*frame.shown }.get(index)
            && ptr::eq(&shown.public, expiry)
        {
            let first = frame.deliveries.cast::<Option<Delivery>>();
            // SAFETY: `enter` has given up its borrow of that many, and `visit` runs no handler.
            return visit(shown, (!first.is_null()).then(|| unsafe { &mut *first.add(index) }));
        }
        next = frame.outer;
    }
    let why = "`expiry` is not one that this thread is handling; call this inside the handler, with \
               the pointer that it was given and not a copy";
    Err(Failure::new(libc::EINVAL, why))
}
