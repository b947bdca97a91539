//! What postponing puts off is never left for a poll to do all at once, or to wake a sleeper for.

use shmtimer_layout::format::{NEVER, SlotId, TimerId};
use shmtimer_layout::{Arming, Limits};

use crate::world::{Process, World, assert_sound, furnish, one_shot};

fn arm(process: &Process, slot: SlotId, id: TimerId, deadline: u64) {
    process.arm(id, &Arming { arg: 0, ..one_shot(slot, deadline) }).unwrap();
}

/// Postpones 100,000 timers with these deadlines, and returns how many polls, each limited to a
/// thousand or so moves, it takes to reach a timer that is due after them.
fn polls_to_get_past(deadline: impl Fn(u64) -> u64) -> usize {
    const LAST: u64 = 1 << 40;
    let world = World::new(100_001);
    let process = world.join(1);
    let slot = furnish(&process)[0];
    let ids: Vec<_> = (0..100_000).map(|_| process.allocate(false).unwrap()).collect();
    (0..).zip(&ids).for_each(|(n, &id)| arm(&process, slot, id, deadline(n)));
    ids.iter().for_each(|&id| arm(&process, slot, id, 2 * LAST));
    process.arm_new(&one_shot(slot, LAST)).unwrap();
    assert_sound(&process);
    let limits = Limits { now: LAST, count: 1, patient: false };
    (1..).find(|_| process.poll(slot, !0, limits, |_| {}).unwrap().fired == 1).unwrap()
}

#[test]
fn timers_that_are_due_close_together_move_when_they_are_postponed() {
    let crowds: [fn(u64) -> u64; 3] = [|_| 5000, |n| 5000 + 15 * n, |n| 5000 + n * 7919 % 100_000];
    for crowd in crowds {
        assert!(polls_to_get_past(crowd) <= 12);
    }
}

#[test]
fn timers_that_are_due_far_apart_are_left_for_the_poll() {
    assert!(polls_to_get_past(|n| 1000 * n) > 90);
}

#[test]
fn a_sleeper_is_not_woken_for_timers_that_were_postponed_or_cancelled() {
    let world = World::new(1000);
    let process = world.join(1);
    let slot = furnish(&process)[0];
    let ids: Vec<_> = (0..1000).map(|_| process.allocate(false).unwrap()).collect();
    for base in [0, 50_000] {
        (0..).zip(&ids).for_each(|(n, &id)| arm(&process, slot, id, base + n));
    }
    let settle = |mut horizon| {
        let slices =
            (1..).find(|_| !process.lists().settle_before_sleep(&[(slot, !0)], &mut horizon));
        (slices.unwrap(), process.earliest(slot, !0))
    };
    // It goes no further than it was asked to, and holds the lock for a slice at a time.
    assert_eq!(settle(10), (1, 10));
    assert_eq!(settle(NEVER), (16, 50_000));
    process.cancel(ids[0], None).unwrap();
    assert_eq!(settle(NEVER), (1, 50_001));
    assert_sound(&process);
}
