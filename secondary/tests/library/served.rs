//! Served slots, service cores and subscriptions.

use std::panic::{self, AssertUnwindSafe};
use std::thread;
use std::time::{Duration, Instant};

use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, CoreMap, Error, Lcores, SlotKind, StopOutcome, Subscription};
use shmtimer_primary::PrimaryOptions;

use crate::support::*;

#[test]
fn expiries_wait_in_order_for_an_absent_consumer_and_delay_no_other_queue() {
    let mut service = Service::start();
    let heard = service.client.register_callback("heard").unwrap();
    // A service core that went round this thread while it was preempted would upset the order.
    service.stop_primary();
    (0..3000).for_each(|n| _ = service.serve(at(n).free_on_delivery()));
    service.serve(Arm::after(MS).callback(heard).free_on_delivery());
    service.start_primary();
    next(&service.client.subscribe(heard).unwrap());
    service.await_queued(3000);

    let latecomer = service.attach().subscribe(CallbackId::DEFAULT).unwrap();
    (0..3000).for_each(|n| assert_eq!(next(&latecomer).arg(), n));
    assert!(latecomer.try_recv().unwrap().is_none());
    assert_eq!(service.spare_timers(), service.client.capacity());
}

#[test]
fn a_queued_expiry_can_be_cancelled_freed_or_replaced() {
    let service = Service::start();
    let client = &service.client;
    let [stopped, kept, periodic, replaced, freed] =
        [at(1), at(2), at(3).every(MS), at(4), at(5)].map(|arm| service.serve(arm));
    service.await_queued(5);
    assert!(client.pending(stopped).unwrap());
    assert_eq!(client.stop(stopped).unwrap(), StopOutcome::Cancelled);
    assert_eq!(client.stop(periodic).unwrap(), StopOutcome::Cancelled);
    assert_eq!(client.free_timer(freed).unwrap(), StopOutcome::Cancelled);
    client.alt_reset(client.served_slot().unwrap(), replaced, Arm::after(HOUR)).unwrap();

    let expiries = service.subscribe();
    assert_eq!(next(&expiries).timer(), kept);
    assert!(expiries.recv_timeout(10 * MS).unwrap().is_none());
}

#[test]
fn a_timer_runs_until_its_delivery_is_dropped() {
    let service = Service::start();
    let (expiries, other) = (service.subscribe(), service.attach());
    let timer = service.serve(Arm::now());
    let delivery = expiries.recv().unwrap();
    assert_eq!(other.stop(timer).unwrap(), StopOutcome::Running);
    drop(delivery);
    assert_eq!(other.stop(timer).unwrap(), StopOutcome::NotPending);
}

#[test]
fn deliveries_that_a_panic_drops_come_again_marked_even_with_no_primary() {
    let mut service = Service::start();
    let armings = [at(1), at(2).free_on_delivery(), at(3).every(HOUR)];
    let timers = armings.map(|arm| service.serve(arm));
    service.await_queued(3);
    service.stop_primary();
    let expiries = service.subscribe();
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
        let mut batch = Vec::new();
        assert_eq!(expiries.recv_batch(&mut batch, 3, PATIENCE).unwrap(), 3);
        panic::resume_unwind(Box::new(()));
    }));
    assert!(outcome.is_err());
    let again = timers.map(|_| *expiries.try_recv().unwrap().unwrap());
    assert_eq!(
        again.map(|expiry| (expiry.timer(), expiry.is_redelivered())),
        timers.map(|id| (id, true))
    );
    assert!(expiries.try_recv().unwrap().is_none());
}

#[test]
fn a_destructor_that_drains_a_queue_during_a_panic_finishes_what_it_takes() {
    struct Drain<'a>(&'a Subscription);
    impl Drop for Drain<'_> {
        fn drop(&mut self) {
            next(self.0);
        }
    }
    let service = Service::start();
    let expiries = service.subscribe();
    service.serve(Arm::now());
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
        let _drain = Drain(&expiries);
        panic::resume_unwind(Box::new(()));
    }));
    assert!(outcome.is_err() && expiries.try_recv().unwrap().is_none());
}

#[test]
fn an_unfinished_delivery_goes_to_the_next_subscriber_marked() {
    let service = Service::start();
    let timer = service.serve(Arm::now());
    let quitter = service.attach().subscribe(CallbackId::DEFAULT).unwrap();
    std::mem::forget(quitter.recv().unwrap());
    assert_fails!(service.client.subscribe(CallbackId::DEFAULT), Error::Subscribed { .. });
    drop(quitter);
    let again = next(&service.subscribe());
    assert!(again.timer() == timer && again.is_redelivered());
}

#[test]
fn a_batch_that_meets_damage_returns_what_it_has_taken_and_the_next_fails() {
    let service = Service::start();
    let expiries = service.subscribe();
    (0..100).for_each(|n| _ = service.serve(at(n)));
    service.await_queued(100);
    let link = &service.client.engine().unwrap().segment().queue_blocks[0].next;
    let (next, mut batch) = (link.swap(0), Vec::new());
    let taken = expiries.recv_batch(&mut batch, 100, PATIENCE).unwrap();
    assert!((1..100).contains(&taken) && taken == batch.len());
    assert!(expiries.recv_batch(&mut batch, 100, PATIENCE).is_err());
    link.store(next);
    assert_eq!(expiries.recv_batch(&mut batch, 100, PATIENCE).unwrap(), 100 - taken);
}

#[test]
fn a_batch_takes_what_is_waiting_up_to_its_limit() {
    let service = Service::start();
    let expiries = service.subscribe();
    (0..5).for_each(|n| _ = service.serve(at(n)));
    service.await_queued(5);
    let mut batch = Vec::new();
    assert_eq!(expiries.recv_batch(&mut batch, 3, PATIENCE).unwrap(), 3);
    assert_eq!(expiries.recv_batch(&mut batch, 3, PATIENCE).unwrap(), 2);
    let start = Instant::now();
    assert_eq!(expiries.recv_batch(&mut batch, 3, 10 * MS).unwrap(), 0);
    assert!(start.elapsed() >= 10 * MS);
    assert!(batch.iter().map(|delivery| delivery.arg()).eq(0..5));
}

#[test]
fn an_arm_wakes_the_service_core_and_a_post_wakes_the_subscriber() {
    let service = Service::start();
    let expiries = service.subscribe();
    service.serve(Arm::after(HOUR));
    let round = || {
        thread::sleep(2 * MS);
        let armed = Instant::now();
        service.serve(Arm::after(MS));
        next(&expiries);
        armed.elapsed()
    };
    // Unwoken, they look up every 100 ms and every second, so it is the best round that tells.
    round();
    assert!((0..50).any(|_| round() < 30 * MS));
}

#[test]
fn a_blocked_subscriber_goes_on_across_a_restart_of_the_primary() {
    let mut service = Service::start();
    let expiries = service.subscribe();
    service.stop_primary();
    assert!(!service.client.has_primary().unwrap());
    let timer = service.serve(Arm::now());
    assert!(expiries.recv_timeout(10 * MS).unwrap().is_none());
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(next(&expiries).timer(), timer));
        service.start_primary();
    });
    assert!(service.client.has_primary().unwrap());
}

#[test]
fn several_service_lcores_serve_every_slot_once() {
    let lcores = Lcores::from_bits(0b111 << 8);
    for busy_poll in [false, true] {
        let options = PrimaryOptions::new().max_timers(4096).busy_poll(busy_poll);
        let service = Service::with(options.service_lcores(CoreMap::unpinned(lcores)));
        assert_eq!(service.primary.as_ref().unwrap().service_lcores(), lcores);
        let (client, expiries) = (&service.client, service.subscribe());
        let slots: Vec<_> =
            (1..64).map(|_| client.alloc_slot(None, SlotKind::Served).unwrap()).collect();
        for (arg, &slot) in (0..630).zip(slots.iter().cycle()) {
            let arm = Arm::after(Duration::from_micros(arg * 10)).arg(arg).on_any();
            client.arm_detached(slot, arm).unwrap();
        }
        let mut args: Vec<_> = (0..630).map(|_| next(&expiries).arg()).collect();
        args.sort_unstable();
        assert_eq!(args, Vec::from_iter(0..630));
        assert!(expiries.recv_timeout(5 * MS).unwrap().is_none());
    }
}
