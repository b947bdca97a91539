//! A backlog for one callback ID, and the timers of others behind it.

use std::num::NonZeroU64;

use shmtimer_layout::format::*;
use shmtimer_layout::{Arming, Expiry, Limits, Policy, Poster, Schedule};

use crate::common::Take;
use crate::crashes::{VICTIM, each_crash};
use crate::world::{Process, World, assert_sound, furnish, one_shot};

const BUSY: CallbackId = CallbackId(0);
const QUIET: CallbackId = CallbackId(1);
const MILLISECOND: u64 = 1_000_000;
/// When the backlog falls due.
const START: u64 = 10 * MILLISECOND;

fn receive(process: &Process, callback: CallbackId, now: u64) -> Vec<Expiry> {
    let next = || process.take(callback, || now).unwrap().map(|delivery| *delivery.expiry());
    std::iter::from_fn(next).collect()
}

fn limits(now: u64, count: usize) -> Limits {
    Limits { now, count, patient: false }
}

#[test]
fn ticks_pass_a_backlog_on_their_own_list_or_on_one_of_its() {
    // A poll posts 32 timers in this time, so the backlog lasts for 40 ticks.
    const POLL: u64 = 32_000;
    for (tick_lcore, lists) in [(0, 1), (0, 4), (4, 4)] {
        let world = World::new(40_001);
        let process = world.join(1);
        let slot = furnish(&process)[1];
        for n in 0..40_000 {
            process.arm_new(&Arming { lcore: n % lists, ..one_shot(slot, START) }).unwrap();
        }
        let period = NonZeroU64::new(MILLISECOND).unwrap();
        let schedule = Some(Schedule { period, policy: Policy::Skip });
        let tick =
            Arming { lcore: tick_lcore, schedule, callback: QUIET, ..one_shot(slot, START + 1) };
        process.arm_new(&tick).unwrap();

        let (mut poster, mut delays) = (Poster::new(&process), Vec::new());
        for now in (START..START + 35 * MILLISECOND).step_by(POLL as usize) {
            poster.poll(slot, !0, limits(now, 32)).unwrap();
            delays.extend(receive(&process, QUIET, now).iter().map(|tick| now - tick.deadline));
        }
        // A look goes 16 times as fast as the polls, and only along the tick's list.
        let first_look = if tick_lcore < lists { 40 * MILLISECOND / 16 / lists as u64 } else { 0 };
        assert!(delays[0] < first_look + MILLISECOND / 2, "{delays:?}");
        assert!(delays.len() >= 33, "{delays:?}");
        assert!(delays[2..].iter().all(|&delay| delay < MILLISECOND / 3), "{delays:?}");
        assert!(process.segment().callback(BUSY).queue.len() < 40_000);
        assert_sound(&process);
    }
}

#[test]
fn each_queue_stays_in_order_while_timers_pass_a_backlog_that_is_being_changed() {
    for seed in 0..12 {
        let (mut rng, world) = (fastrand::Rng::with_seed(seed), World::new(30_000));
        let process = world.join(1);
        let slot = furnish(&process)[1];
        let (lists, spread) =
            (1 + seed as usize % 3, [1, 1000, 8 * MILLISECOND][seed as usize / 4]);
        let arming = |rng: &mut fastrand::Rng, n: usize, deadline| Arming {
            lcore: rng.usize(..lists),
            callback: if n.is_multiple_of(300) { QUIET } else { BUSY },
            arg: n as u64,
            ..one_shot(slot, deadline)
        };
        let mut deadlines: Vec<_> = (0..30_000).map(|_| Some(START + rng.u64(..spread))).collect();
        let arm = |(n, deadline): (_, &Option<_>)| {
            process.arm_new(&arming(&mut rng, n, deadline.unwrap())).unwrap()
        };
        let ids: Vec<_> = deadlines.iter().enumerate().map(arm).collect();

        let (mut poster, mut latest, mut passed) = (Poster::new(&process), [0; 2], 0);
        let mut now = START;
        while deadlines.iter().any(Option::is_some) {
            now += 40_000;
            assert!(now < START + 100 * MILLISECOND, "seed {seed}: a timer was lost");
            poster.poll(slot, !0, limits(now, 32)).unwrap();
            for expiry in [BUSY, QUIET].into_iter().flat_map(|id| receive(&process, id, now)) {
                assert_eq!(deadlines[expiry.arg as usize].take(), Some(expiry.deadline));
                let latest = &mut latest[expiry.callback.index()];
                assert!((*latest..=now).contains(&expiry.deadline), "seed {seed}: {expiry:?}");
                *latest = expiry.deadline;
            }
            passed += usize::from(latest[1] > latest[0]);
            // Cancels in a row dissolve the blocks that a look is about to come to.
            let first = rng.usize(..ids.len() - 40);
            for n in (first..first + 40).filter(|n| !n.is_multiple_of(300)) {
                process.cancel(ids[n], None).unwrap();
                deadlines[n] = None;
            }
            if now < START + 10 * MILLISECOND {
                let (n, deadline) = (300 * rng.usize(..100), now + rng.u64(1..MILLISECOND));
                process.arm(ids[n], &arming(&mut rng, n, deadline)).unwrap();
                deadlines[n] = Some(deadline);
            }
        }
        assert!(passed > 100, "seed {seed}: the quiet queue was ahead only {passed} times");
        assert_sound(&process);
    }
}

#[test]
fn a_death_at_any_write_of_passing_a_backlog_loses_nothing() {
    let world = World::new(80);
    let (survivor, victim) = (world.join(2), world.join(VICTIM));
    let slot = furnish(&survivor)[1];
    for n in 0..73 {
        let callback = if n < 70 { BUSY } else { QUIET };
        let lcore = n as usize % 2;
        survivor.arm_new(&Arming { lcore, callback, ..one_shot(slot, START + n) }).unwrap();
    }
    let now = 2 * START;
    let pass = || {
        let mut poster = Poster::new(&victim);
        (0..5).for_each(|_| _ = poster.poll(slot, !0, limits(now, 1)).unwrap());
    };
    each_crash(&world, VICTIM, pass, |writes| {
        survivor.recovery().reclaim();
        assert_sound(&survivor);
        (0..2).for_each(|_| _ = Poster::new(&survivor).poll(slot, !0, limits(now, !0)).unwrap());
        let all = [BUSY, QUIET].into_iter().flat_map(|id| receive(&survivor, id, now));
        assert!(all.map(|expiry| expiry.arg).eq(START..START + 73), "after {writes} writes");
    });
    pass();
    let queued = [BUSY, QUIET].map(|id| survivor.segment().callback(id).queue.len());
    assert_eq!(queued, [5, 3]);
}

#[test]
fn a_tick_that_is_given_back_with_a_delay_keeps_it_behind_a_backlog() {
    let world = World::new(10_001);
    let process = world.join(1);
    let slot = furnish(&process)[1];
    (0..10_000).for_each(|_| _ = process.arm_new(&one_shot(slot, START)).unwrap());
    let schedule =
        NonZeroU64::new(MILLISECOND).map(|period| Schedule { period, policy: Policy::Skip });
    process.arm_new(&Arming { schedule, callback: QUIET, ..one_shot(slot, START + 1) }).unwrap();
    let (mut poster, mut deliveries) = (Poster::new(&process), 0);
    for now in (START..START + 20 * MILLISECOND).step_by(100_000) {
        poster.poll(slot, !0, limits(now, 32)).unwrap();
        if let Some(delivery) = process.take(QUIET, || now).unwrap() {
            process.give_back_until(delivery.receipt(), 100 * START);
            deliveries += 1;
        }
    }
    assert_eq!(deliveries, 1);
}
