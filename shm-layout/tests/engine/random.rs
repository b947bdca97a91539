//! Seeded random operations, compared with the model.

use shmtimer_layout::format::{CallbackId, Geometry, ListId, MIN_ENTRIES, Phase};
use shmtimer_layout::{Arming, Fault};

use crate::common::Take;
use crate::model::{KEYS, Model, Op, Script, Spread};
use crate::world::{World, assert_sound, furnish, one_shot};

const SPREADS: [Spread; 5] =
    [Spread::Random(200_000), Spread::Equal, Spread::Ascending, Spread::Descending, Spread::Wild];

/// Grows to `peak` timers, churns and shrinks. Returns the most lanes that a list had.
fn run(seed: u64, spread: Spread, one_list: bool, peak: usize, check_every: u64) -> u32 {
    run_in(&World::new(peak as u32 + 1), seed, spread, one_list, peak, check_every)
}

fn run_in(
    world: &World,
    seed: u64,
    spread: Spread,
    one_list: bool,
    peak: usize,
    check_every: u64,
) -> u32 {
    let process = world.join(1);
    let (mut model, mut script) =
        (Model::default(), Script::new(seed, furnish(&process), spread, one_list));
    let mut height = 0;
    for (target, steps) in [(peak, 3 * peak + 600), (0, 3 * peak), (peak / 4, peak)] {
        script.target = target;
        for _ in 0..steps {
            let (op, mut delivered) = (script.next_for(&model), Vec::new());
            let answer = op.run(&process, &mut delivered);
            model.follow(op, &answer, &delivered);
            script.note(&answer);
            if script.serial.is_multiple_of(check_every) {
                assert_sound(&process);
                assert_eq!(process.segment().free_records.count(), model.timers.len());
            }
            height = height.max(process.segment().list(ListId::new(0)).head.height.get());
        }
    }
    height
}

#[test]
fn mixed_timers_on_several_lists_match_the_model_and_are_sound_after_every_step() {
    for (seed, peak, range) in [(1, 12, 300), (2, 60, 1000), (3, 500, 20_000)] {
        run(seed, Spread::Random(range), false, peak, 1);
    }
}

#[test]
fn keys_and_expiries_that_are_given_back_match_the_model() {
    let world = World::new(20 + 2 * u32::from(KEYS) + 2);
    let (process, mut model) = (world.join(1), Model::default());
    let mut script = Script {
        keys: true,
        target: 20,
        ..Script::new(7, furnish(&process), Spread::Random(200), false)
    };
    for step in 0..30_000 {
        let (op, mut delivered) = (script.next_for(&model), Vec::new());
        let answer = op.run(&process, &mut delivered);
        model.follow(op, &answer, &delivered);
        script.note(&answer);
        if step % 17 == 0 {
            assert_sound(&process);
            assert_eq!(process.segment().free_records.count(), model.timers.len());
        }
    }
}

#[test]
fn splits_and_merges_match_the_model_and_are_sound_after_every_step() {
    for spread in SPREADS {
        run(4, spread, true, 350, 1);
    }
}

#[test]
fn lists_with_three_lanes_and_staging_match_the_model() {
    let heights = SPREADS.map(|spread| run(5, spread, true, 16_000, 499));
    assert!(heights.iter().filter(|&&height| height >= 3).count() >= 3, "{heights:?}");
}

#[test]
fn fixed_timeouts_are_bookmarked_and_match_the_model() {
    // Streams that run into one another, and streams so far apart that a block spans hours.
    for factor in [2, 100] {
        let world = World::new(12_001);
        run_in(&world, 6, Spread::Fixed(factor), true, 12_000, 97);
        let bookmarks = &world.storage.segment().list(ListId::new(0)).head.bookmarks;
        assert!(bookmarks.iter().all(|bookmark| bookmark.width() > 0));
    }
}

#[test]
fn the_sparsest_spread_over_every_list_finds_enough_blocks() {
    let world = World::new(40_000);
    let process = world.join(1);
    let kind = shmtimer_layout::format::SlotKind::CallerClock;
    let mut slots = vec![process.segment().tables.slots[0].id().unwrap()];
    slots.extend(
        (1..64).map(|_| process.registry().allocate_slot("", kind, Default::default()).unwrap()),
    );
    let arm = |list: usize, deadline| {
        let (slot, lcore, callback) = (slots[list / 128], list % 128, CallbackId::DEFAULT);
        let (schedule, arg, free_on_delivery) = (None, 0, false);
        process.arm_new(&Arming {
            slot,
            lcore,
            deadline,
            schedule,
            callback,
            arg,
            free_on_delivery,
        })
    };
    // Every list takes its one block, and one list thins each of its blocks to the least.
    (0..8192).for_each(|list| _ = process.free(arm(list, 0).unwrap()).unwrap());
    let mut newest = Vec::new();
    let refusal = (0..).find_map(|deadline| {
        if newest.len() == 128 {
            newest.drain(..64).skip(MIN_ENTRIES).for_each(|id| _ = process.free(id).unwrap());
        }
        arm(0, deadline).map(|id| newest.push(id)).err()
    });
    assert_eq!(refusal, Some(Fault::TimersFull));
    assert_sound(&process);
    let (used, pool) =
        (process.segment().free_blocks.count(), Geometry::new(40_000).unwrap().blocks);
    assert!(used > 8192 + 39_800 / MIN_ENTRIES && used <= pool, "{used} of {pool}");
}

#[test]
fn an_old_delivery_does_not_end_the_next_of_the_same_timer() {
    let world = World::new(1);
    let process = world.join(1);
    let (slot, callback) = (furnish(&process)[1], CallbackId::DEFAULT);
    let arming = Arming {
        slot,
        lcore: 0,
        deadline: 5,
        schedule: None,
        callback,
        arg: 0,
        free_on_delivery: false,
    };
    let id = process.allocate(false).unwrap();
    let [old, _new] = [(); 2].map(|()| {
        process.arm(id, &arming).unwrap();
        Op::Poll { slot, lcores: 1, now: 5, count: 1 }.run(&process, &mut Vec::new());
        process.take(callback, || 5).unwrap().unwrap()
    });
    drop(old);
    assert_eq!(process.state(id).unwrap().phase(), Phase::Running);
}

#[test]
fn a_periodic_timer_that_is_reset_after_a_long_delivery_fires_on_time() {
    let world = World::new(1);
    let process = world.join(1);
    let (slot, period) = (furnish(&process)[1], std::num::NonZeroU64::new(10).unwrap());
    let schedule =
        Some(shmtimer_layout::Schedule { period, policy: shmtimer_layout::Policy::Skip });
    let arming = |deadline| Arming { schedule, arg: 0, ..one_shot(slot, deadline) };
    let post = |now| Op::Poll { slot, lcores: 1, now, count: 1 }.run(&process, &mut Vec::new());
    let id = process.arm_new(&arming(100)).unwrap();
    post(100);
    let delivery = process.take(CallbackId::DEFAULT, || 100).unwrap();
    post(110);
    drop(delivery);
    process.arm(id, &arming(112)).unwrap();
    post(112);
    assert!(process.take(CallbackId::DEFAULT, || 112).unwrap().is_some());
}

#[test]
fn two_lists_that_grow_side_by_side_share_no_cache_line_of_block_headers() {
    let world = World::new(4000);
    let process = world.join(1);
    let slot = furnish(&process)[0];
    for n in 0..4000 {
        process
            .arm_new(&Arming { lcore: n % 2, ..one_shot(slot, n as u64 * 7919 % 4001) })
            .unwrap();
    }
    for line in process.segment().blocks.first_extent().chunks(4) {
        assert!(![1, 2].iter().all(|&tag| line.iter().any(|block| block.owner.get() == tag)));
    }
}
