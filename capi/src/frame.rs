//! Calling handlers, and knowing which expiries the calling thread's have been shown.
//!
//! C names an expiry by the pointer that its handler was given. That pointer is never followed: it
//! is looked for among the handlers that the thread is in, so a copy or a stale one is refused.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::{ptr, slice};

use shmtimer::{Delivery, Expiry};

use crate::args::{give_bytes, required};
use crate::error::{Failure, Result, call};
use crate::expiry::{Shown, shmtimer_expiry_fn, shmtimer_expiry_t, show};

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

/// Inside any handler, writes the key of its expiry and a NUL into the `size` bytes at `key`, and
/// returns the key's length; 0 if the timer has none. Gives -ERANGE if they are too few;
/// SHMTIMER_MAX_KEY + 1 are enough. `expiry` is the pointer that the handler was given, not a copy.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_expiry_key(
    expiry: *const shmtimer_expiry_t,
    key: *mut c_char,
    size: usize,
) -> c_int {
    call(|| {
        find(expiry, |shown, _| {
            let bytes = shown.key.as_ref().map_or(&[][..], |(len, bytes)| &bytes[..*len]);
            // SAFETY: the pointer contract.
            unsafe { give_bytes(bytes, "key", key, size) }
        })
    })
}

/// Inside a handler as for shmtimer_expiry_key(), returns which delivery of its expiry this is: 1
/// the first time, and one more each time that it is given back or its receiver dies, up to 65,535.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_expiry_attempt(expiry: *const shmtimer_expiry_t) -> c_int {
    call(|| find(expiry, |shown, _| Ok(shown.attempt as c_int)))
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
    Ok(
        #[inline(always)]
        move |expiry: &Expiry| {
            let (mut room, context) =
                (MaybeUninit::uninit(), std::ptr::with_exposed_provenance_mut(context));
            let shown = show(expiry, &mut room);
            // SAFETY: as for this function.
            enter(slice::from_ref(shown), None, || unsafe { handler(&shown.public, context) });
        },
    )
}
