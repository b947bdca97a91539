//! What the format promises.

use std::num::NonZeroU64;

use shmtimer_layout::format::*;
use shmtimer_layout::{Arming, Policy, Schedule};

use crate::common::Take;
use crate::crashes::drain;
use crate::model::Op;
use crate::world::{Process, World, assert_sound, furnish};

#[test]
fn a_segment_takes_at_most_128_bytes_a_timer_and_16_mib_even_in_whole_huge_pages() {
    let large = (0..=26).flat_map(|log| [1 << log, (1 << log) / 3 * 2 + 1]);
    for timers in (1..100_000).chain(large) {
        let size = Segment::size(Geometry::new(timers).unwrap()).next_multiple_of(2 << 20);
        assert!(size <= 128 * timers as usize + (16 << 20), "{size} bytes for {timers} timers");
    }
    assert_eq!((Geometry::new(0), Geometry::new(MAX_TIMERS + 1)), (None, None));
}

/// This version, its fingerprint, and its size for a thousand and a million timers.
const PINNED: (u32, u64, [usize; 2]) = (3, 0x88753100d5f258f1, [14_808_640, 139_962_944]);

#[test]
fn the_layout_does_not_change_without_the_version() {
    let sizes = [1000, 1_000_000].map(|timers| Segment::size(Geometry::new(timers).unwrap()));
    assert_eq!(PINNED, (VERSION, FINGERPRINT, sizes), "see docs/format.md");
}

const KEPT_TIMERS: u32 = 100;

/// Leaves timers in every state, across two blocks, as a killed process would.
fn leave_behind(world: &World) {
    let process = world.join(1);
    let [plain, served] = furnish(&process);
    let arm = |slot, deadline, period| {
        let policy = Policy::CatchUp(7);
        let schedule = NonZeroU64::new(period).map(|period| Schedule { period, policy });
        let (lcore, callback, arg) = (127, CallbackId(1), deadline + 1000);
        let arming =
            Arming { slot, lcore, deadline, schedule, callback, arg, free_on_delivery: false };
        process.arm_new(&arming).unwrap()
    };
    (0..70).for_each(|n| _ = arm(plain, 100 + n * 37 % 70, 0));
    for (deadline, period) in [(1, 0), (2, 0), (3, 50), (500, 0)] {
        arm(served, deadline, period);
    }
    process.allocate(false).unwrap();
    process.allocate(true).unwrap();
    Op::Poll { slot: served, lcores: !0, now: 5, count: !0 }.run(&process, &mut Vec::new());
    std::mem::forget(process.take(CallbackId(1), || 5));
}

/// The index and value of each word that is not zero, in hexadecimal.
fn dump(world: &World) -> String {
    let words = world.storage.words().iter().enumerate().filter(|(_, word)| word.get() != 0);
    words.map(|(index, word)| format!("{index:x} {:x}\n", word.get())).collect()
}

#[test]
fn a_segment_left_by_this_version_opens_with_every_timer() {
    let path = format!("tests/engine/version-{VERSION}.words");
    if !std::fs::exists(&path).unwrap() {
        let world = World::new(KEPT_TIMERS);
        leave_behind(&world);
        std::fs::write(&path, dump(&world)).unwrap();
        panic!("{path} was missing; commit it");
    }
    let world = load(&std::fs::read_to_string(path).unwrap());
    let process = world.join(2);
    assert_eq!(process.recovery().reclaim(), [1]);
    assert_has_every_timer(&process);
}

/// The reverse of [`dump`].
fn load(text: &str) -> World {
    let world = World::new(KEPT_TIMERS);
    let words = world.storage.words();
    words.iter().for_each(|word| word.set(0));
    for line in text.lines() {
        let hex = |text| u64::from_str_radix(text, 16).unwrap();
        let (index, value) = line.split_once(' ').unwrap();
        words[hex(index) as usize].set(hex(value));
    }
    world
}

/// Asserts that a process which has just joined finds what [`leave_behind`] left.
pub fn assert_has_every_timer(process: &Process) {
    assert_sound(process);
    assert_eq!(process.registry().find_callback("second"), Some(CallbackId(1)));
    let slots = [process.segment().tables.slots[0].id(), process.registry().find_slot("served")];
    let (census, marked) = drain(process, slots.map(Option::unwrap));

    let armed = |deadline, period| Some((deadline, deadline + 1000, CallbackId(1), 127, period));
    let mut expected: Vec<_> = (0..70).map(|n| armed(100 + n * 37 % 70, None)).collect();
    expected.extend([armed(1, None), armed(2, None), armed(3, Some(50)), armed(500, None), None]);
    let id = |index: u64| TimerId(0x5a17_0000 << 32 | index);
    assert_eq!(census, (0..).map(id).zip(expected).collect());
    assert_eq!(marked, [id(70)]);
}
