//! Receiving the expiries of served slots.
//!
//! They are handed to a callback rather than returned, so that no delivery can be forgotten, and
//! each ends only when its work is done. `delivery.rs` has the other ways to end one.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::slice;

use shmtimer::{CallbackId, Client, Subscription};

use crate::args::{required, wait_in_slices};
use crate::client::{CLIENTS, shmtimer_client_t};
use crate::error::{Failure, call};
use crate::expiry::{shmtimer_expiry_fn, shmtimer_expiry_t, show};
use crate::frame;
use crate::handle::{Kind, Table};
use crate::names::shmtimer_callback_id_t;

/// The right to take the expiries of one callback ID from its queue.
pub struct shmtimer_subscription_t;

impl Kind for shmtimer_subscription_t {
    const NAME: &str = "subscription";
}

pub(crate) static SUBSCRIPTIONS: Table<shmtimer_subscription_t, Subscription> = Table::new();

/// Handles `count` expiries, at least one. Those not given back or held count as delivered when
/// this returns.
pub type shmtimer_batch_fn = Option<
    unsafe extern "C" fn(
        expiries: *const *const shmtimer_expiry_t,
        count: usize,
        context: *mut c_void,
    ),
>;

fn open(
    client: *mut shmtimer_client_t,
    callback: shmtimer_callback_id_t,
    subscription: Option<&mut MaybeUninit<*mut shmtimer_subscription_t>>,
    subscribe: fn(&Client, CallbackId) -> shmtimer::Result<Subscription>,
) -> c_int {
    call(|| {
        let (client, callback) = (CLIENTS.get(client)?, CallbackId::from_bits(callback));
        let subscription = required(subscription, "subscription")?;
        subscription.write(SUBSCRIPTIONS.open(|| Ok(subscribe(&client, callback)?))?);
        Ok(0)
    })
}

/// Subscribes to `callback`, or gives -EBUSY if any process has. Expiries wait in its queue,
/// however many, whether or not anybody subscribes.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_subscribe(
    client: *mut shmtimer_client_t,
    callback: shmtimer_callback_id_t,
    subscription: Option<&mut MaybeUninit<*mut shmtimer_subscription_t>>,
) -> c_int {
    open(client, callback, subscription, Client::subscribe)
}

/// Becomes one of the subscribers of `callback`, in any processes. Each expiry goes to exactly one
/// of them, and wakes only one. When one dies or leaves, the others get what it had not finished.
/// This and shmtimer_subscribe() refuse each other with -EBUSY. A segment has room for 1,024
/// shared subscriptions, and then gives -ENOSPC.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_subscribe_shared(
    client: *mut shmtimer_client_t,
    callback: shmtimer_callback_id_t,
    subscription: Option<&mut MaybeUninit<*mut shmtimer_subscription_t>>,
) -> c_int {
    open(client, callback, subscription, Client::subscribe_shared)
}

/// Closes the handle. The subscription ends, and its descriptor is closed, once the calls under
/// way have returned. One that is waiting gives -EBADF within about 250 ms.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_unsubscribe(subscription: *mut shmtimer_subscription_t) -> c_int {
    call(|| SUBSCRIPTIONS.close(subscription).map(|_| 0))
}

/// Calls `handler` for the oldest expiry and returns 1; 0 if none came within `timeout_ns`, which
/// is 0 to poll or SHMTIMER_FOREVER to block. If the process dies before the handler has returned,
/// the expiry is delivered again, unless the process owned the timer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_recv(
    subscription: *mut shmtimer_subscription_t,
    timeout_ns: u64,
    handler: shmtimer_expiry_fn,
    context: *mut c_void,
) -> c_int {
    SUBSCRIPTIONS.call(subscription, |subscription| {
        let handler = required(handler, "handler")?;
        let handled = wait_in_slices(timeout_ns, |slice| {
            subscription.check_open()?;
            // A delivery is large, so it stays where it was returned.
            let mut taken = subscription.recv_timeout(slice);
            let Ok(delivery) = &mut taken else { return Ok(taken.map(|_| None)?) };
            let Some(received) = delivery else { return Ok(None) };
            let mut room = MaybeUninit::uninit();
            let shown = show(received, &mut room);
            // SAFETY: the caller gave this function for this context.
            frame::enter(slice::from_ref(shown), Some(slice::from_mut(delivery)), || unsafe {
                handler(&shown.public, context)
            });
            Ok(Some(()))
        })?;
        Ok(handled.is_some().into())
    })
}

/// Waits as shmtimer_recv() does, calls `handler` once with as many expiries as are then waiting,
/// up to `limit`, and returns how many. `limit` is at least 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmtimer_recv_batch(
    subscription: *mut shmtimer_subscription_t,
    limit: usize,
    timeout_ns: u64,
    handler: shmtimer_batch_fn,
    context: *mut c_void,
) -> c_int {
    call(|| {
        let subscription = SUBSCRIPTIONS.get(subscription)?;
        let handler = required(handler, "handler")?;
        if limit == 0 {
            return Err(Failure::new(libc::EINVAL, "`limit` is zero; give at least 1"));
        }
        let mut batch = Vec::new();
        let waited = wait_in_slices(timeout_ns, |slice| {
            subscription.check_open()?;
            Ok((subscription.recv_batch(&mut batch, limit, slice)? != 0).then_some(()))
        });
        if batch.is_empty() {
            return waited.map(|_| 0);
        }
        let mut room = Box::new_uninit_slice(batch.len());
        batch.iter().zip(&mut room).for_each(|(one, room)| _ = show(one, room));
        // SAFETY: each has just been written.
        let expiries = unsafe { room.assume_init() };
        let pointers: Vec<_> = expiries.iter().map(|shown| &raw const shown.public).collect();
        let mut batch: Vec<_> = batch.into_iter().map(Some).collect();
        // SAFETY: the caller gave this function for this context, and the arrays outlast it.
        frame::enter(&expiries, Some(&mut batch), || unsafe {
            handler(pointers.as_ptr(), pointers.len(), context)
        });
        Ok(batch.len() as c_int)
    })
}

/// Returns a descriptor for epoll or poll, which is readable while expiries may be waiting. Do not
/// read from it or close it: call shmtimer_recv() with a timeout of 0 until that returns 0.
#[unsafe(no_mangle)]
pub extern "C" fn shmtimer_subscription_fd(subscription: *mut shmtimer_subscription_t) -> c_int {
    call(|| Ok(SUBSCRIPTIONS.get(subscription)?.fd()?.as_raw_fd()))
}
