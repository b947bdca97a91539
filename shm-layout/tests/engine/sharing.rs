//! Shared subscriptions, and expiries that are given back.

use std::cell::RefCell;
use std::num::NonZeroU64;

use shmtimer_layout::format::*;
use shmtimer_layout::{Arming, Expiry, Fault, Limits, Policy, Poster, Schedule, crash};

use crate::common::{Delivery, Take};
use crate::crashes::{VICTIM, each_crash};
use crate::model::Op;
use crate::world::{Process, TestHost, World, assert_sound, furnish, one_shot};

const CALLBACK: CallbackId = CallbackId::DEFAULT;
const TICKS: Schedule = Schedule { period: NonZeroU64::new(1000).unwrap(), policy: Policy::Skip };

fn post(process: &Process, slot: SlotId, now: u64) {
    Op::Poll { slot, lcores: !0, now, count: !0 }.run(process, &mut Vec::new());
}

fn receive_all(process: &Process, now: u64) -> Vec<Expiry> {
    std::iter::from_fn(|| Some(*process.take(CALLBACK, || now).unwrap()?.expiry())).collect()
}

#[test]
fn exclusive_and_shared_subscriptions_refuse_each_other_until_they_end() {
    let world = World::new(1);
    let [a, b] = [1, 2].map(|pid| world.join(pid));
    let exclusive = a.queues().subscribe(CALLBACK).unwrap();
    assert_eq!(b.queues().subscribe_shared(CALLBACK), Err(Fault::Taken(a.me())));
    a.queues().unsubscribe(CALLBACK, exclusive);
    let shares = [&a, &b].map(|process| process.queues().subscribe_shared(CALLBACK).unwrap());
    b.queues().unsubscribe(CALLBACK, shares[1]);
    assert_eq!(b.queues().subscribe(CALLBACK), Err(Fault::Taken(a.me())));
    assert_eq!(
        std::iter::from_fn(|| a.queues().subscribe_shared(CALLBACK).ok()).count(),
        SHARES - 1
    );
    assert_eq!(b.queues().subscribe_shared(CALLBACK), Err(Fault::SubscribersFull));
    world.kill(1);
    b.recovery().reclaim();
    b.queues().subscribe(CALLBACK).unwrap();
}

#[test]
fn each_post_wakes_one_subscriber_that_is_waiting_and_they_take_turns() {
    let world = World::new(1);
    let process = world.join(1);
    let slot = furnish(&process)[1];
    let ids = [(); 3].map(|()| process.queues().subscribe_shared(CALLBACK).unwrap());
    let wait =
        |id| assert!(process.queues().await_post(CALLBACK, id, Waiters::DESCRIPTOR).is_some());
    let woken_by_a_post = || {
        process.arm_new(&Arming { free_on_delivery: true, ..one_shot(slot, 5) }).unwrap();
        post(&process, slot, 5);
        assert_eq!(receive_all(&process, 5).len(), 1);
        world.woken.take()
    };
    ids.into_iter().for_each(wait);
    for id in ids.into_iter().cycle().take(6) {
        assert_eq!(woken_by_a_post(), [id]);
        wait(id);
    }
    assert!(process.queues().stop_waiting(ids[0], Waiters::DESCRIPTOR));
    assert_eq!(woken_by_a_post(), [ids[1]]);
}

#[test]
fn a_subscriber_that_is_woken_and_never_looks_costs_the_others_one_round() {
    let world = World::new(1);
    let process = world.join(1);
    let slot = furnish(&process)[1];
    let ids = [(); 3].map(|()| process.queues().subscribe_shared(CALLBACK).unwrap());
    ids.into_iter().for_each(|id| _ = process.queues().await_post(CALLBACK, id, Waiters::THREAD));
    process.queues().pass_on_all();
    process.arm_new(&one_shot(slot, 5)).unwrap();
    post(&process, slot, 5);
    process.queues().pass_on_all();
    process.queues().unsubscribe(CALLBACK, ids[1]);
    assert_eq!(world.woken.take(), ids);
}

#[test]
fn a_poster_that_dies_at_any_write_leaves_no_shared_subscriber_deaf() {
    let world = World::new(1);
    let (survivor, victim) = (world.join(2), world.join(VICTIM));
    let slot = furnish(&survivor)[1];
    let (timer, id) = (
        survivor.arm_new(&one_shot(slot, 5)).unwrap(),
        survivor.queues().subscribe_shared(CALLBACK).unwrap(),
    );
    survivor.queues().await_post(CALLBACK, id, Waiters::DESCRIPTOR).unwrap();
    each_crash(
        &world,
        VICTIM,
        || post(&victim, slot, 5),
        |writes| {
            world.woken.take();
            world.descriptor_woken.set(false);
            survivor.cancel(timer, None).unwrap();
            survivor.recovery().reclaim();
            survivor.arm(timer, &one_shot(slot, 5)).unwrap();
            post(&survivor, slot, 5);
            assert!(world.descriptor_woken.get(), "after {writes} writes");
        },
    );
}

thread_local!(static MEANWHILE: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) });

/// So many fall due meanwhile that the queue stops growing, and the service core holds them.
#[test]
fn a_shared_subscriber_paused_at_any_access_keeps_at_most_one_expiry_from_the_others() {
    const TIMERS: u64 = 500;
    let world = &*Box::leak(Box::new(World::new(TIMERS as u32)));
    let [other, victim] = [2, VICTIM].map(|pid| &*Box::leak(Box::new(world.join(pid))));
    let slot = furnish(other)[1];
    let [id, _] =
        [other, victim].map(|process| process.queues().subscribe_shared(CALLBACK).unwrap());
    (0..TIMERS).for_each(|n| _ = other.arm_new(&one_shot(slot, n)).unwrap());
    post(other, slot, 1);
    let (start, mut bypassed) = (world.snapshot(), 0);
    for accesses in 0.. {
        let (seen, killed) = (&*Box::leak(Box::new(RefCell::new(Vec::new()))), accesses % 2 == 1);
        MEANWHILE.set(Some(Box::new(move || {
            let mut poster = Poster::new(other);
            for now in (0..=TIMERS).step_by(20) {
                poster.poll(slot, !0, Limits { now, count: !0, patient: false }).unwrap();
                assert!(
                    now == 0 || other.queues().await_post(CALLBACK, id, Waiters::THREAD).is_none()
                );
                seen.borrow_mut().extend(receive_all(other, now));
                assert!(
                    other.queues().await_post(CALLBACK, id, Waiters::THREAD).is_some(),
                    "it would spin"
                );
            }
            assert!(seen.borrow().len() as u64 >= TIMERS - 1);
            if killed {
                crash::die();
            }
        })));
        crash::trap_after_accesses(accesses, || MEANWHILE.take().unwrap()());
        let own =
            crash::unless_killed(|| victim.take(CALLBACK, || 1).unwrap().map(|d| *d.expiry()));
        if MEANWHILE.take().is_some() {
            break;
        }
        bypassed += u32::from(other.segment().callback(CALLBACK).queue.parked.get() > 0);
        if killed {
            world.kill(VICTIM);
            other.recovery().reclaim();
        }
        post(other, slot, TIMERS);
        let all = seen.take().into_iter().chain(own.flatten()).chain(receive_all(other, TIMERS));
        let mut args: Vec<_> = all.map(|expiry| expiry.arg).collect();
        args.sort_unstable();
        // One that is killed just after it has finished takes its word with it.
        assert!(args.is_sorted_by(|a, b| a < b) && args.len() as u64 >= TIMERS - u64::from(killed));
        assert!(other.segment().states().all(|(_, state)| state.is(Phase::Idle)));
        assert_sound(other);
        world.restore(&start);
    }
    assert!(bypassed > 10, "the head was locked in only {bypassed} trials");
}

#[test]
fn attempts_count_every_delivery_that_began_and_start_again_with_the_next_arming() {
    let world = World::new(1);
    let process = world.join(1);
    let slot = furnish(&process)[1];
    let id = process.arm_new(&one_shot(slot, 5)).unwrap();
    fn take<'p, 'w>(
        process: &'p Process<'w>,
        slot: SlotId,
        now: u64,
        attempt: u16,
    ) -> Delivery<'p, 'w, TestHost<'w>> {
        post(process, slot, now);
        let delivery = process.take(CALLBACK, || now).unwrap().unwrap();
        assert_eq!(delivery.expiry().attempt, attempt);
        delivery
    }
    for _ in 0..2 {
        take(&process, slot, 5, 1).give_back();
        process.give_back_until(take(&process, slot, 5, 2).receipt(), 50);
        post(&process, slot, 49);
        assert_eq!(receive_all(&process, 49), []);
        std::mem::forget(take(&world.join(2), slot, 50, 3));
        world.kill(2);
        process.recovery().reclaim();
        take(&process, slot, 50, 4);
        process.arm(id, &one_shot(slot, 5)).unwrap();
    }
}

#[test]
fn a_periodic_timer_that_is_given_back_keeps_its_phase_and_counts_every_tick() {
    let world = World::new(1);
    let process = world.join(1);
    let slot = furnish(&process)[1];
    process.arm_new(&Arming { schedule: Some(TICKS), ..one_shot(slot, 100) }).unwrap();
    post(&process, slot, 100);
    process.give_back_until(process.take(CALLBACK, || 100).unwrap().unwrap().receipt(), 2500);
    assert_sound(&process);
    let at = |now| {
        post(&process, slot, now);
        receive_all(&process, now)
            .iter()
            .map(|e| (e.deadline, e.missed, e.attempt))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [2499, 2500, 3099, 3100].map(at),
        [vec![], vec![(100, 2, 2)], vec![], vec![(3100, 0, 1)]]
    );
}

#[test]
fn giving_back_loses_nothing_after_a_death_at_any_write_or_beside_a_stalled_list() {
    for (schedule, stalled) in
        [(None, false), (None, true), (Some(TICKS), false), (Some(TICKS), true)]
    {
        let world = World::new(1);
        let [survivor, victim, third] = [2, VICTIM, 3].map(|pid| world.join(pid));
        let slot = furnish(&survivor)[1];
        survivor.arm_new(&Arming { schedule, ..one_shot(slot, 100) }).unwrap();
        post(&survivor, slot, 100);
        let delivery = std::mem::ManuallyDrop::new(victim.take(CALLBACK, || 100).unwrap().unwrap());
        let (ticket, lock) =
            (victim.hold(*delivery.receipt()), &survivor.segment().list(slot.list(0)).lock);
        assert!(!stalled || lock.take(Holder::NOBODY, third.me()));
        let give_back = || victim.give_back_until(&victim.resume(ticket), 500);
        let comes_again = |writes| {
            if stalled {
                lock.release();
            }
            survivor.recovery().reclaim();
            assert_sound(&survivor);
            post(&survivor, slot, 500);
            let attempts: Vec<_> =
                receive_all(&survivor, 500).iter().map(|expiry| expiry.attempt).collect();
            assert_eq!(attempts, [2], "after {writes} writes");
        };
        let writes = each_crash(&world, VICTIM, give_back, comes_again);
        give_back();
        comes_again(writes);
    }
}

#[test]
fn a_held_delivery_is_no_thread_s_until_it_is_resumed() {
    let world = World::new(1);
    let process = world.join(1);
    let slot = furnish(&process)[1];
    let id = process.arm_new(&one_shot(slot, 5)).unwrap();
    post(&process, slot, 5);
    let ticket = process.hold(*process.take(CALLBACK, || 5).unwrap().unwrap().receipt());
    assert_eq!(process.arm(id, &one_shot(slot, 9)), Err(Fault::Running(process.me())));
    process.finish(&process.resume(ticket));
    assert_eq!(process.state(id).map(State::phase), Ok(Phase::Idle));
}

/// It may be paused with the tail's lock, or with the other's request to be woken in its hand.
#[test]
fn a_shared_subscriber_paused_at_any_access_of_giving_back_delays_no_other_expiry() {
    let world = &*Box::leak(Box::new(World::new(2)));
    let [other, victim] = [2, VICTIM].map(|pid| &*Box::leak(Box::new(world.join(pid))));
    let slot = furnish(other)[1];
    let [id, _] =
        [other, victim].map(|process| process.queues().subscribe_shared(CALLBACK).unwrap());
    for accesses in 0.. {
        for deadline in [5, 9] {
            other.arm_new(&Arming { free_on_delivery: true, ..one_shot(slot, deadline) }).unwrap();
        }
        post(other, slot, 5);
        let delivery = victim.take(CALLBACK, || 5).unwrap().unwrap();
        other.queues().await_post(CALLBACK, id, Waiters::DESCRIPTOR).unwrap();
        world.woken.take();
        let seen = &*Box::leak(Box::new(RefCell::new(Vec::new())));
        MEANWHILE.set(Some(Box::new(move || {
            let mut poster = Poster::new(other);
            poster.poll(slot, !0, Limits { now: 9, count: !0, patient: false }).unwrap();
            for _ in 0..2 {
                world.clock.set(world.clock.get() + 20_000_000);
                other.queues().pass_on_all();
            }
            assert!(world.woken.take().contains(&id), "deaf after {accesses} accesses");
            seen.borrow_mut().extend(receive_all(other, 9));
            assert!(seen.borrow().iter().any(|e| e.arg == 9), "held up after {accesses} accesses");
            assert!(
                other.queues().await_post(CALLBACK, id, Waiters::THREAD).is_some(),
                "it would spin"
            );
            poster.retry(1).unwrap();
            assert_eq!(world.woken.take(), [], "woken for nothing");
        })));
        crash::trap_after_accesses(accesses, || MEANWHILE.take().unwrap()());
        delivery.give_back();
        if crash::disarm() {
            return assert!(accesses > 20);
        }
        let all = seen.take().into_iter().chain(receive_all(other, 9));
        let mut all: Vec<_> = all.map(|expiry| (expiry.arg, expiry.attempt)).collect();
        all.sort_unstable();
        assert_eq!(all, [(5, 2), (9, 1)], "after {accesses} accesses");
        assert_eq!(other.segment().free_records.count(), 0);
    }
}

#[test]
fn an_expiry_can_be_given_back_to_a_list_that_has_never_had_an_entry() {
    let world = World::new(1);
    let [process, paused] = [1, 2].map(|pid| world.join(pid));
    let slot = furnish(&process)[1];
    let lock = &process.segment().list(slot.list(0)).lock;
    assert!(lock.take(Holder::NOBODY, paused.me()));
    process.arm_new(&one_shot(slot, 5)).unwrap();
    post(&process, slot, 5);
    let delivery = process.take(CALLBACK, || 5).unwrap().unwrap();
    lock.release();
    process.give_back_until(delivery.receipt(), 50);
    assert_sound(&process);
    post(&process, slot, 50);
    assert_eq!(receive_all(&process, 50).len(), 1);
}

/// After a sweep, the take that empties a queue works out its length afresh.
#[test]
fn a_queue_keeps_its_length_if_others_take_from_it_while_its_head_is_paused() {
    let world = &*Box::leak(Box::new(World::new(3)));
    let [other, victim] = [2, VICTIM].map(|pid| &*Box::leak(Box::new(world.join(pid))));
    let (slot, queue) = (furnish(other)[1], &other.segment().callback(CALLBACK).queue);
    other.queues().subscribe_shared(CALLBACK).unwrap();
    let send = move || {
        other.arm_new(&Arming { free_on_delivery: true, ..one_shot(slot, 5) }).unwrap();
        post(other, slot, 5);
    };
    for accesses in 0.. {
        send();
        assert_eq!(queue.len(), 1, "before the pause after {accesses} accesses");
        queue.miscounted.set(1);
        MEANWHILE.set(Some(Box::new(move || {
            send();
            receive_all(other, 5);
        })));
        crash::trap_after_accesses(accesses, || MEANWHILE.take().unwrap()());
        victim.take(CALLBACK, || 5).unwrap();
        if crash::disarm() {
            break;
        }
        receive_all(other, 5);
    }
}
