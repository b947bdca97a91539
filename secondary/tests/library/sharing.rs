//! Shared subscriptions within a process. `tests/processes/sharing.rs` has several.

use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use shmtimer::{Arm, CallbackId, Error, Subscription};

use crate::support::*;

fn is_readable(subscription: &Subscription) -> bool {
    poll(&mut [PollFd::new(subscription.fd().unwrap(), PollFlags::POLLIN)], 0_u8).unwrap() == 1
}

#[test]
fn exclusive_and_shared_subscriptions_refuse_each_other_and_the_shared_have_a_limit() {
    let service = Service::start();
    let (client, exclusive) = (&service.client, service.subscribe());
    assert_fails!(client.subscribe_shared(CallbackId::DEFAULT), Error::Subscribed { .. });
    drop(exclusive);
    let mut shared: Vec<_> = (0..1024).map(|_| service.share()).collect();
    assert_fails!(client.subscribe_shared(CallbackId::DEFAULT), Error::SubscribersFull);
    shared.truncate(1);
    assert_fails!(client.subscribe(CallbackId::DEFAULT), Error::Subscribed { .. });
    drop(shared);
    service.serve(Arm::after(MS).arg(7));
    assert_eq!(next(&service.subscribe()).arg(), 7);
}

/// With no primary, nobody makes up for a wake-up that went to the wrong subscriber.
#[test]
fn a_wake_up_goes_to_one_idle_subscriber_and_on_to_the_next_if_that_leaves() {
    let mut service = Service::start();
    let busy = service.share();
    busy.fd().unwrap();
    (0..3).for_each(|nanos| _ = service.serve(at(nanos)));
    service.await_queued(3);
    service.stop_primary();
    let mut batch = Vec::new();
    assert_eq!(busy.recv_batch(&mut batch, 10, Duration::ZERO).unwrap(), 3);

    let mut idle = vec![service.share(), service.share()];
    for delivery in batch {
        assert!(!idle.iter().any(is_readable));
        delivery.give_back(Duration::ZERO);
        eventually(|| idle.iter().any(is_readable));
        idle.sort_by_key(is_readable);
        assert!(!is_readable(&idle[0]), "both were woken");
        idle.pop();
        let heir = &idle[0];
        eventually(|| is_readable(heir));
        assert_eq!(next(heir).attempt(), 2);
        assert!(heir.try_recv().unwrap().is_none());
        idle.push(service.share());
    }
}

#[test]
fn threads_on_the_same_and_on_different_subscriptions_get_each_expiry_once() {
    const COUNT: u64 = 2000;
    let service = Service::start();
    let subscriptions = [service.share(), service.share()];
    let mut args: Vec<u64> = thread::scope(|scope| {
        let consume = |number: usize| {
            let subscription = &subscriptions[number % 2];
            scope.spawn(move || {
                // Time-outs make requests to be woken come and go.
                let hasty = || subscription.recv_timeout(MS / 20).unwrap().map(|d| d.arg());
                let args =
                    std::iter::repeat_with(|| hasty().unwrap_or_else(|| next(subscription).arg()));
                args.take_while(|&arg| arg < COUNT).collect::<Vec<_>>()
            })
        };
        let consumers = [0, 1, 2, 3].map(consume);
        for arg in 0..COUNT + 4 {
            service.serve(Arm::after(MS * arg as u32 / 20).arg(arg));
        }
        consumers.into_iter().flat_map(|consumer| consumer.join().unwrap()).collect()
    });
    args.sort_unstable();
    assert!(args.into_iter().eq(0..COUNT));
}
