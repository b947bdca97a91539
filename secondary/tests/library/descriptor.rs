//! A subscription's descriptor under epoll.

use std::thread;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use shmtimer::event::{Adapter, AdapterConfig};
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, AttachOptions, CallbackId, Error, Subscription};
use shmtimer_layout::format::Holder;

use crate::support::*;

const TRIGGERS: [EpollFlags; 2] = [EpollFlags::empty(), EpollFlags::EPOLLET];

struct EventLoop {
    epoll: Epoll,
    subscription: Subscription,
}

impl EventLoop {
    fn new(service: &Service, trigger: EpollFlags) -> Self {
        Self::of(service.subscribe(), trigger)
    }

    fn of(subscription: Subscription, trigger: EpollFlags) -> Self {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).unwrap();
        let interest = EpollEvent::new(EpollFlags::EPOLLIN | trigger, 0);
        epoll.add(subscription.fd().unwrap(), interest).unwrap();
        Self { epoll, subscription }
    }

    fn is_ready(&self, within: Duration) -> bool {
        let timeout = EpollTimeout::try_from(within).unwrap();
        self.epoll.wait(&mut [EpollEvent::empty()], timeout).unwrap() == 1
    }

    /// The arguments of the next `count` expiries, taken only when epoll says so.
    fn receive(&self, count: usize) -> Vec<u64> {
        let mut args = Vec::new();
        while args.len() < count {
            assert!(self.is_ready(PATIENCE), "the descriptor fell silent after {}", args.len());
            while let Some(delivery) = self.subscription.try_recv().unwrap() {
                args.push(delivery.arg());
            }
        }
        args
    }

    /// A wake-up may trail the expiry that it was for, but they do not go on.
    fn settle(&self) {
        eventually(|| self.subscription.try_recv().unwrap().is_none() && !self.is_ready(5 * MS));
    }
}

#[test]
fn it_wakes_for_expiries_queued_before_and_after_it_was_made_and_then_rests() {
    for trigger in TRIGGERS {
        let service = Service::start();
        service.serve(at(1));
        service.await_queued(1);
        let events = EventLoop::new(&service, trigger);
        assert_eq!(events.receive(1), [1]);
        events.settle();
        service.serve(Arm::after(MS).arg(2));
        assert_eq!(events.receive(1), [2]);
        events.settle();
    }
}

#[test]
fn it_stays_readable_until_the_queue_is_drained() {
    let service = Service::start();
    let events = EventLoop::new(&service, EpollFlags::empty());
    (0..3).for_each(|n| _ = service.serve(at(n)));
    service.await_queued(3);
    for _ in 0..3 {
        assert!(events.is_ready(PATIENCE));
        events.subscription.try_recv().unwrap().unwrap();
    }
}

#[test]
fn no_wake_up_is_lost_when_posts_race_the_draining() {
    for trigger in TRIGGERS {
        let service = Service::start();
        let events = EventLoop::new(&service, trigger);
        thread::scope(|scope| {
            scope.spawn(|| {
                for n in 0..3000 {
                    service.serve(Arm::after(Duration::from_micros(n * 20)).arg(n));
                }
            });
            assert_eq!(events.receive(3000).len(), 3000);
        });
    }
}

#[test]
fn it_wakes_for_a_tick_that_falls_due_while_the_last_is_being_handled() {
    for trigger in TRIGGERS {
        let service = Service::start();
        let events = EventLoop::new(&service, trigger);
        service.serve(Arm::periodic(MS).missed_ticks(shmtimer::MissedTicks::CatchUp(HOUR)));
        service.await_queued(1);
        thread::sleep(5 * MS);
        let held = events.subscription.try_recv().unwrap().unwrap();
        events.settle();
        drop(held);
        events.receive(1);
    }
}

#[test]
fn it_goes_on_across_restarts_of_the_primary() {
    for trigger in TRIGGERS {
        let mut service = Service::start();
        let events = EventLoop::new(&service, trigger);
        for round in 0..3 {
            service.stop_primary();
            service.serve(Arm::now().arg(round));
            events.settle();
            service.start_primary();
            assert_eq!(events.receive(1), [round]);
        }
    }
}

#[test]
fn a_call_that_meets_a_locked_queue_uses_up_no_wake_up() {
    let service = Service::start();
    let impatient = AttachOptions::new().lock_timeout(MS);
    let client = impatient.attach(service.client.location()).unwrap();
    let paused = service.client.engine().unwrap();
    let lock = &paused.segment().tables.callbacks[0].queue.head.lock;
    let while_locked = |call: &dyn Fn()| {
        eventually(|| lock.take(Holder::NOBODY, paused.me()));
        call();
        lock.release();
    };
    for trigger in TRIGGERS {
        let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
        while_locked(&|| drop(subscription.fd()));
        let events = EventLoop::of(subscription, trigger);
        service.serve(at(1));
        service.await_queued(1);
        assert!(events.is_ready(PATIENCE));
        // Once with an expiry waiting, and once with none.
        while_locked(&|| assert_fails!(events.subscription.try_recv(), Error::Locked { .. }));
        assert!(events.is_ready(PATIENCE));
        events.subscription.try_recv().unwrap().unwrap();
        while_locked(&|| drop(events.subscription.try_recv()));
        service.serve(at(2));
        service.await_queued(1);
        assert_eq!(events.receive(1), [2]);
    }
}

#[test]
fn the_end_of_an_adapter_makes_its_descriptor_readable_whenever_that_was_asked_for() {
    let service = Service::start();
    for early in [true, false] {
        let adapter = Adapter::create(&service.client, "a", AdapterConfig::new(MS, HOUR, 1));
        let (adapter, epoll) = (adapter.unwrap(), Epoll::new(EpollCreateFlags::empty()).unwrap());
        let events = adapter.subscribe().unwrap();
        if early {
            events.fd().unwrap();
        }
        adapter.free().unwrap();
        epoll.add(events.fd().unwrap(), EpollEvent::new(EpollFlags::EPOLLIN, 0)).unwrap();
        assert_eq!(epoll.wait(&mut [EpollEvent::empty()], EpollTimeout::ZERO), Ok(1));
        assert_fails!(events.try_recv(), Error::StaleSlot);
    }
}
