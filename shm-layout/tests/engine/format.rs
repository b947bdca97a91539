//! What the format promises.

use std::num::NonZeroU64;

use shmtimer_layout::format::*;
use shmtimer_layout::{Arming, Policy, Schedule, Version1, migrate};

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
const PINNED: (u32, u64, [usize; 2]) = (2, 0x5e18ad202b10839d, [14_807_680, 139_082_560]);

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
fn a_segment_of_this_version_is_kept() {
    let path = format!("tests/engine/version-{VERSION}.words");
    if !std::fs::exists(&path).unwrap() {
        let world = World::new(KEPT_TIMERS);
        leave_behind(&world);
        std::fs::write(&path, dump(&world)).unwrap();
        panic!("{path} was missing; commit it, with a test that opens it");
    }
}

/// The reverse of [`dump`], into the words of a world.
fn load(text: &str) -> World {
    load_into(World::new(KEPT_TIMERS), text)
}

/// Its world only lends its words, of which version 1 needs more.
fn load_version_1() -> World {
    load_into(World::new(10_000), include_str!("version-1.words"))
}

fn load_into(world: World, text: &str) -> World {
    let words = world.storage.words();
    words.iter().for_each(|word| word.set(0));
    for line in text.lines() {
        let hex = |text| u64::from_str_radix(text, 16).unwrap();
        let (index, value) = line.split_once(' ').unwrap();
        words[hex(index) as usize].set(hex(value));
    }
    world
}

#[test]
fn a_segment_left_by_version_1_is_migrated_with_every_timer() {
    let (old, world) = (load_version_1(), load(""));
    assert_eq!(
        migrate(Version1::view(old.storage.words()).unwrap(), world.storage.segment()),
        Ok(0)
    );
    assert_has_every_timer(&world.join(2));
}

#[test]
fn a_segment_left_by_version_2_opens_with_every_timer() {
    let world = load(include_str!("version-2.words"));
    let process = world.join(2);
    assert_eq!(process.reclaim(), [1]);
    assert_has_every_timer(&process);
}

#[test]
fn a_damaged_segment_of_version_1_migrates_to_a_sound_one() {
    let old = load_version_1();
    let in_use: Vec<_> = old.storage.words()[6..].iter().filter(|word| word.get() != 0).collect();
    let mut lost = 0;
    for seed in 0..60 {
        let (mut rng, world) = (fastrand::Rng::with_seed(seed), load(""));
        let word = in_use[rng.usize(..in_use.len())];
        word.set(word.get() ^ rng.u64(..) >> rng.u32(..64));
        lost =
            migrate(Version1::view(old.storage.words()).unwrap(), world.storage.segment()).unwrap();
        assert_sound(&world.join(2));
    }
    assert!(lost > 0);
}

fn assert_has_every_timer(process: &Process) {
    assert_sound(process);
    assert_eq!(process.find_callback("second"), Some(CallbackId(1)));
    let slots = [process.segment().tables.slots[0].id(), process.find_slot("served")];
    let (census, marked) = drain(process, slots.map(Option::unwrap));

    let armed = |deadline, period| Some((deadline, deadline + 1000, CallbackId(1), 127, period));
    let mut expected: Vec<_> = (0..70).map(|n| armed(100 + n * 37 % 70, None)).collect();
    expected.extend([armed(1, None), armed(2, None), armed(3, Some(50)), armed(500, None), None]);
    let id = |index: u64| TimerId(0x5a17_0000 << 32 | index);
    assert_eq!(census, (0..).map(id).zip(expected).collect());
    assert_eq!(marked, [id(70)]);
}
