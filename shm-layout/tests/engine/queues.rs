//! Queues that are long, stale, short of blocks, or locked by a paused process.

use std::cell::RefCell;
use std::num::NonZeroU64;

use shmtimer_layout::format::*;
use shmtimer_layout::{Arming, Found, Limits, Policy, Poster, Schedule};

use crate::common::{Delivery, Take};
use crate::crashes::{VICTIM, each_crash};
use crate::world::{Process, World, assert_sound, furnish, one_shot};

const FIRST: CallbackId = CallbackId(0);
const SECOND: CallbackId = CallbackId(1);
const ALL: Limits = Limits { now: 1 << 40, count: !0, patient: false };

fn post(process: &Process, slot: SlotId) {
    let mut poster = Poster::new(process);
    poster.poll(slot, !0, ALL).unwrap();
    assert!(!poster.is_held_up());
}

/// The argument of each expiry that is waiting, and whether it is marked.
fn receive_all(process: &Process, callback: CallbackId) -> Vec<(u64, bool)> {
    let mut batch = Vec::new();
    process
        .take_batch(
            None,
            callback,
            !0,
            |_| ALL.now,
            |expiry, receipt| batch.push(Delivery::new(process, expiry, receipt)),
        )
        .unwrap();
    batch.iter().map(|delivery| (delivery.expiry().arg, delivery.expiry().attempt > 1)).collect()
}

fn args(process: &Process, callback: CallbackId) -> Vec<u64> {
    receive_all(process, callback).into_iter().map(|(arg, _)| arg).collect()
}

fn blocks_in_use(process: &Process) -> usize {
    process.segment().queue_blocks.iter().filter(|block| block.owner.get() != 0).count()
}

fn arm_many(process: &Process, slot: SlotId, deadlines: std::ops::Range<u64>) -> Vec<TimerId> {
    deadlines.map(|deadline| process.arm_new(&one_shot(slot, deadline)).unwrap()).collect()
}

#[test]
fn a_whole_segment_of_expiries_waits_in_order_across_lists_and_queues() {
    let world = World::new(5000);
    let process = world.join(1);
    let slot = furnish(&process)[1];
    for n in (0..5000).map(|n| n * 7 % 5000) {
        let (lcore, callback) = (n as usize % 3, CallbackId(n as u16 / 5 % 2));
        process.arm_new(&Arming { lcore, callback, ..one_shot(slot, n) }).unwrap();
    }
    post(&process, slot);
    assert_sound(&process);
    for callback in [FIRST, SECOND] {
        assert_eq!(process.segment().callback(callback).queue.len(), 2500);
        let expected = (0..5000).filter(|n| n / 5 % 2 == u64::from(callback.0));
        assert_eq!(args(&process, callback), expected.collect::<Vec<_>>());
    }
    assert_eq!(blocks_in_use(&process), 2);
}

#[test]
fn stale_entries_stay_bounded_and_keep_the_order_while_nobody_receives() {
    let world = World::new(1000);
    let process = world.join(1);
    let slot = furnish(&process)[1];
    let ids = arm_many(&process, slot, 0..1000);
    let (mut rng, mut deadlines) = (fastrand::Rng::with_seed(1), (0..1000).collect::<Vec<u64>>());
    for deadline in 1000..50_000 {
        // A tenth are never touched, and so are carried along by every pass.
        let n = rng.usize(..100) * 10 + rng.usize(1..10);
        process.arm(ids[n], &one_shot(slot, deadline)).unwrap();
        deadlines[n] = deadline;
        if deadline % 20 == 0 {
            post(&process, slot);
            assert!(blocks_in_use(&process) <= 2 * 1000 / QUEUE_BLOCK_ENTRIES + 8);
        }
    }
    post(&process, slot);
    assert_sound(&process);
    assert_eq!(process.segment().callback(FIRST).queue.len(), 1000);
    deadlines.sort_unstable();
    assert_eq!(args(&process, FIRST), deadlines);
}

#[test]
fn queues_that_are_all_stale_give_their_blocks_to_one_that_needs_them() {
    let world = World::new(20_000);
    let process = world.join(1);
    let slot = furnish(&process)[1];
    let ids: Vec<_> = (0..20_000).map(|_| process.allocate(false).unwrap()).collect();
    let (mut poster, mut was_held_up) = (Poster::new(&process), false);
    for round in 0..5 {
        let callback = process.registry().register_callback(&round.to_string()).unwrap();
        (0..).zip(&ids).for_each(|(n, &id)| {
            process.arm(id, &Arming { callback, ..one_shot(slot, n) }).unwrap()
        });
        poster.poll(slot, !0, ALL).unwrap();
        was_held_up |= poster.is_held_up();
        (0..1000).for_each(|_| poster.retry(256).unwrap());
        assert_eq!(process.segment().callback(callback).queue.len(), 20_000);
    }
    assert!(was_held_up);
    assert_sound(&process);
    assert!(
        args(&process, process.registry().find_callback("4").unwrap()).into_iter().eq(0..20_000)
    );
}

#[test]
fn a_paused_subscriber_of_a_stale_queue_loses_nothing_and_cannot_use_up_the_pool() {
    let world = World::new(100);
    let (process, paused) = (world.join(1), world.join(2));
    let slot = furnish(&process)[1];
    let lock = &process.segment().callback(FIRST).queue.head.lock;
    assert!(lock.take(Holder::NOBODY, paused.me()));
    let (ids, mut poster) = (arm_many(&process, slot, 0..99), Poster::new(&process));
    for round in 1..=400 {
        (0..)
            .zip(&ids)
            .for_each(|(n, &id)| process.arm(id, &one_shot(slot, 100 * round + n)).unwrap());
        poster.poll(slot, !0, ALL).unwrap();
        poster.retry(256).unwrap();
    }
    assert!(poster.is_held_up() && blocks_in_use(&process) < 12);
    process.arm_new(&Arming { callback: SECOND, ..one_shot(slot, 7) }).unwrap();
    poster.poll(slot, !0, ALL).unwrap();
    assert_eq!(args(&process, SECOND), [7]);
    assert_eq!(process.cancel(ids[0], None), Ok(Found::Cancelled));

    lock.release();
    (0..10).for_each(|_| poster.retry(256).unwrap());
    let mut received = args(&process, FIRST);
    received.sort_unstable();
    assert!(received.into_iter().eq(40_001..40_099));
    assert_sound(&process);
}

#[test]
fn a_death_at_any_write_of_posting_across_blocks_with_compaction_loses_nothing() {
    let world = World::new(600);
    let (survivor, victim) = (world.join(2), world.join(VICTIM));
    let slot = furnish(&survivor)[1];
    let queued = 8 * QUEUE_BLOCK_ENTRIES as u64 - 3;
    let ids = arm_many(&survivor, slot, 0..queued);
    post(&survivor, slot);
    (0..).zip(ids).filter(|(n, _)| n % 20 != 0).for_each(|(_, id)| _ = survivor.free(id).unwrap());
    arm_many(&survivor, slot, 1000..1006);
    let (before, expected) = (blocks_in_use(&survivor), (0..queued).step_by(20).chain(1000..1006));
    each_crash(
        &world,
        VICTIM,
        || post(&victim, slot),
        |writes| {
            survivor.recovery().reclaim();
            assert_sound(&survivor);
            (0..2).for_each(|_| post(&survivor, slot));
            let received = receive_all(&survivor, FIRST);
            assert!(
                received.iter().copied().eq(expected.clone().map(|n| (n, false))),
                "{writes}: {received:?}"
            );
            assert_eq!(blocks_in_use(&survivor), 2);
        },
    );
    post(&victim, slot);
    assert!(blocks_in_use(&survivor) < before);
}

#[test]
fn a_death_at_any_write_of_a_batch_across_blocks_marks_what_was_taken_and_loses_nothing() {
    let world = World::new(200);
    let (survivor, victim) = (world.join(2), world.join(VICTIM));
    let slot = furnish(&survivor)[1];
    let first = QUEUE_BLOCK_ENTRIES as u64 - 3;
    let ids = arm_many(&survivor, slot, 0..first + 10);
    post(&survivor, slot);
    (0..first).for_each(|_| drop(survivor.take(FIRST, || 99)));
    survivor.cancel(ids[first as usize + 1], None).unwrap();
    let seen = RefCell::new(Vec::new());
    let receive = || {
        seen.borrow_mut().clear();
        let mut batch = Vec::new();
        victim
            .take_batch(
                None,
                FIRST,
                6,
                |_| 99,
                |expiry, receipt| batch.push(Delivery::new(&victim, expiry, receipt)),
            )
            .unwrap();
        seen.borrow_mut().extend(batch.iter().map(|delivery| delivery.expiry().arg));
    };
    each_crash(&world, VICTIM, receive, |writes| {
        survivor.recovery().reclaim();
        assert_sound(&survivor);
        (0..2).for_each(|_| post(&survivor, slot));
        let again = receive_all(&survivor, FIRST);
        for arg in (first..first + 10).filter(|&arg| arg != first + 1) {
            let comes: Vec<_> = again.iter().filter(|expiry| expiry.0 == arg).collect();
            let fine = match seen.borrow().contains(&arg) {
                true => matches!(comes[..], [] | [(_, true)]),
                false => comes.len() == 1,
            };
            assert!(fine, "after {writes} writes, {arg} came as {comes:?}");
        }
        // The counts are right again.
        survivor.arm(ids[0], &one_shot(slot, 5)).unwrap();
        post(&survivor, slot);
        assert_eq!(survivor.segment().callback(FIRST).queue.len(), 1, "after {writes} writes");
    });
}

#[test]
fn a_death_at_any_write_of_giving_back_or_catching_up_loses_nothing() {
    let schedule = Schedule { period: NonZeroU64::new(10).unwrap(), policy: Policy::CatchUp(1000) };
    for schedule in [None, Some(schedule)] {
        let world = World::new(1);
        let (survivor, victim) = (world.join(2), world.join(VICTIM));
        let slot = furnish(&survivor)[1];
        survivor.arm_new(&Arming { schedule, ..one_shot(slot, 5) }).unwrap();
        let post = || Poster::new(&survivor).poll(slot, !0, Limits { now: 30, ..ALL }).unwrap();
        post();
        let handle = || {
            let delivery = victim.take(FIRST, || 30).unwrap().unwrap();
            if schedule.is_none() { delivery.give_back() } else { drop(delivery) }
        };
        let next = || survivor.take(FIRST, || 30).unwrap().map(|delivery| *delivery.expiry());
        each_crash(&world, VICTIM, handle, |writes| {
            survivor.recovery().reclaim();
            assert_sound(&survivor);
            (0..2).for_each(|_| _ = post());
            assert!(next().is_some_and(|expiry| expiry.deadline <= 15), "after {writes} writes");
        });
        handle();
        let expected = if schedule.is_none() { (5, true) } else { (15, false) };
        assert_eq!(next().map(|expiry| (expiry.deadline, expiry.attempt > 1)), Some(expected));
    }
}
