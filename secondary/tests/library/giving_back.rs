//! Expiries that are given back, and deliveries that are held.

use std::thread;
use std::time::Duration;

use shmtimer::{Arm, CallbackId, Deadline, Delivery, Error, StopOutcome, Subscription};

use crate::support::*;

#[track_caller]
fn take(subscription: &Subscription) -> Delivery<'_> {
    subscription.recv_timeout(PATIENCE).unwrap().expect("no expiry came")
}

#[test]
fn an_expiry_that_is_given_back_goes_to_the_back_or_waits_and_counts_its_attempts() {
    let service = Service::start();
    let (client, subscription) = (&service.client, service.subscribe());
    let poison = client.arm_key(client.served_slot().unwrap(), "poison", at(1)).unwrap();
    service.serve(at(2).free_on_delivery());
    service.await_queued(2);
    take(&subscription).give_back(Duration::ZERO);
    let [good, bad] = [(); 2].map(|()| take(&subscription));
    assert_eq!([&good, &bad].map(|d| (d.arg(), d.attempt())), [(2, 1), (1, 2)]);
    drop(good);

    let earliest = Deadline::now().saturating_add(20 * MS);
    bad.give_back(20 * MS);
    let last = next(&subscription);
    assert_eq!((last.timer(), last.attempt(), last.key()), (poison, 3, Some(&b"poison"[..])));
    assert!(last.is_redelivered() && last.deadline() >= earliest);
    assert_eq!(service.spare_timers(), client.capacity());
}

#[test]
fn a_periodic_timer_that_is_given_back_keeps_its_deadline_and_counts_afresh_at_the_next_tick() {
    let service = Service::start();
    let subscription = service.subscribe();
    service.serve(Arm::now().every(2 * MS));
    let first = take(&subscription);
    let deadline = first.deadline();
    first.give_back(10 * MS);
    let [again, later] = [(); 2].map(|()| next(&subscription));
    assert_eq!((again.deadline(), again.attempt(), later.attempt()), (deadline, 2, 1));
    assert_eq!(later.deadline(), deadline.saturating_add(2 * MS * (1 + again.missed() as u32)));
}

#[test]
fn what_waits_to_come_again_can_be_cancelled_and_what_was_ended_does_not_come_again() {
    let service = Service::start();
    let (client, subscription) = (&service.client, service.subscribe());
    for delay in [Duration::ZERO, MS, Duration::MAX] {
        let timer = service.serve(at(1));
        take(&subscription).give_back(delay);
        assert_eq!(client.stop(timer).unwrap(), StopOutcome::Cancelled);

        let slot = client.served_slot().unwrap();
        client.alt_reset(slot, timer, at(1)).unwrap();
        let delivery = take(&subscription);
        client.alt_reset(slot, timer, at(2)).unwrap();
        delivery.give_back(delay);
        let delivery = take(&subscription).hold();
        assert_eq!((delivery.arg(), delivery.attempt()), (2, 1));
        assert_eq!(client.free_timer(timer).unwrap(), StopOutcome::Running);
        delivery.give_back(delay);
        assert_eq!(service.spare_timers(), client.capacity());
    }
}

#[test]
fn a_held_delivery_outlives_its_subscription_and_ends_on_any_thread() {
    let service = Service::start();
    let (client, timer) = (&service.client, service.serve(at(1)));
    let (slot, hold) = (client.served_slot().unwrap(), || take(&service.subscribe()).hold());
    let held = hold();
    assert_eq!(client.stop(timer).unwrap(), StopOutcome::Running);
    thread::spawn(|| drop(held)).join().unwrap();

    let unknown = at(2).callback(CallbackId::from_bits(300));
    assert_fails!(hold().reset(slot, unknown), Error::UnknownCallback);
    let held = hold();
    assert_eq!((held.arg(), held.attempt()), (1, 3));
    thread::spawn(move || held.reset(slot, at(2)).unwrap()).join().unwrap();

    let held = hold();
    assert_eq!((held.arg(), held.attempt()), (2, 1));
    thread::spawn(|| held.finish()).join().unwrap();
    assert_eq!(client.stop(timer).unwrap(), StopOutcome::NotPending);
}
