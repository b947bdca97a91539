//! Segments that earlier releases left are read, and built again in today's format.

mod census;

use std::collections::HashSet;

use shmtimer_layout::contents::{Item, build};
use shmtimer_layout::format::*;
use shmtimer_layout::old::OldSegment;
use shmtimer_layout::sync::U64;

use self::census::census;
use crate::format::assert_has_every_timer;
use crate::world::{World, assert_sound};

/// What `format.rs` leaves behind, in each old version.
const KEPT: [&str; 2] = [include_str!("../version-1.words"), include_str!("../version-2.words")];
/// What real processes left, and what deaths at every write did. See `tests/releases/`.
const RELEASED: [&str; 2] = [
    include_str!("../../../../tests/releases/version-1.words"),
    include_str!("../../../../tests/releases/version-2.words"),
];
const DEATHS: &str = include_str!("../../../../tests/releases/version-2-deaths.words");

/// The words of an old segment's file.
struct OldFile(Vec<U64>);

impl OldFile {
    /// It has room for a small first extent and three chunks.
    fn empty() -> Self {
        Self(std::iter::repeat_with(U64::default).take((22 << 20) / 8).collect())
    }

    /// From lines that have the index and the value of a word.
    fn load(text: &str) -> Self {
        let file = Self::empty();
        text.lines().filter_map(|line| line.split_once(' ')).for_each(|word| file.set(word));
        file
    }

    fn set(&self, (index, value): (&str, &str)) {
        let hex = |text| u64::from_str_radix(text, 16).unwrap();
        self.0[hex(index) as usize].set(hex(value));
    }

    fn items(&self) -> Vec<Item> {
        OldSegment::view(&self.0).unwrap().describe().unwrap().1.collect()
    }

    /// Its copy and how many timers were dropped, unless it cannot be read.
    fn migrate(&self) -> Option<(World, usize)> {
        let old = OldSegment::view(&self.0)?;
        let (capacity, items) = old.describe()?;
        let world = World::blank(old.first_capacity());
        world.storage.grow(capacity);
        let dropped = build(world.storage.segment(), old.identity(), items).unwrap();
        Some((world, dropped))
    }
}

#[test]
fn a_segment_left_by_an_old_version_is_migrated_with_every_timer() {
    for text in KEPT {
        let (world, dropped) = OldFile::load(text).migrate().unwrap();
        assert_eq!(dropped, 0);
        assert_has_every_timer(&world.join(2));
    }
}

#[test]
fn a_death_at_any_write_of_version_2_is_resolved_as_that_release_would() {
    let (file, mut lines) = (OldFile::empty(), DEATHS.lines().peekable());
    let (mut scene, mut expected, mut deaths) = ("", "", 0);
    let mut given_out = HashSet::new();
    while let Some(line) = lines.next() {
        if let Some(name) = line.strip_prefix("# ") {
            scene = name;
            given_out.clear();
            continue;
        }
        line.split(' ').filter_map(|word| word.split_once(':')).for_each(|word| file.set(word));
        if let Some(line) = lines.next_if(|line| line.starts_with('=')) {
            expected = &line[2..];
        }
        let (world, dropped) = file.migrate().unwrap();
        let process = world.join(1);
        assert_sound(&process);
        assert_eq!((census(&process).as_str(), dropped), (expected, 0), "{scene}: {line}");

        // The ids of this scene's timers stay stale when their records are used again.
        given_out.extend(file.items().into_iter().filter_map(|item| match item {
            Item::Timer(timer) => Some(TimerId(timer.id)),
            _ => None,
        }));
        let mut fresh = (0..4).map(|_| process.allocate(false).unwrap());
        assert!(fresh.all(|id| !given_out.contains(&id)), "{scene}: {line}");
        deaths += 1;
    }
    assert!(deaths > 500);
}

/// The reader works this length out for itself, and finds the queues and the chunks by it.
#[test]
fn the_first_extent_of_version_2_is_as_long_as_that_release_made_it() {
    const CAPACITY_WORD: usize = 5;
    let mut file = OldFile::load(KEPT[1]);
    for (timers, size) in [(1000, 14_807_680), (1_000_000, 139_082_560)] {
        file.0.resize_with(size / 8, U64::default);
        file.0[CAPACITY_WORD].set(timers);
        assert!(OldSegment::view(&file.0).is_some());
        assert!(OldSegment::view(&file.0[..(size - 64) / 8]).is_none());
    }
}

#[test]
fn a_description_names_owners_and_has_each_record_once() {
    for text in RELEASED {
        let number = |name: &str| {
            let digits = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
            u64::from_str_radix(digits.unwrap(), 16).unwrap()
        };
        let (mut records, mut owned) = (Vec::new(), Vec::new());
        for item in OldFile::load(text).items() {
            match item {
                Item::Timer(timer) => {
                    records.push(timer.id as u32);
                    owned.extend(timer.owner.map(|pid| (timer.id, u64::from(pid))));
                }
                Item::Vacant { next_id } => records.push(next_id as u32),
                _ => {}
            }
        }
        records.sort_unstable();
        assert_eq!(records, Vec::from_iter(0..100));
        assert_eq!(owned, [(number("owned"), number("holder"))]);
    }
}

#[test]
fn a_damaged_segment_is_refused_or_migrates_to_a_sound_one() {
    for text in KEPT.into_iter().chain(RELEASED) {
        let (file, mut lost) = (OldFile::load(text), 0);
        let in_use: Vec<_> = file.0.iter().filter(|word| word.get() != 0).collect();
        for seed in 0..60 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let saved = [(); 20].map(|()| {
                let word = in_use[rng.usize(..in_use.len())];
                (word, word.swap(word.get() ^ rng.u64(..) >> rng.u32(..64)))
            });
            if let Some((world, dropped)) = file.migrate() {
                assert_sound(&world.join(2));
                lost += dropped;
            }
            saved.into_iter().rev().for_each(|(word, value)| word.set(value));
        }
        assert!(lost > 0);
    }
}

#[test]
fn of_two_timers_with_one_key_the_second_is_dropped() {
    let file = OldFile::load(RELEASED[1]);
    let mut items = file.items();
    for item in &mut items {
        if let Item::Timer(timer) = item {
            timer.key = timer.key.take().map(|_| b"same".to_vec());
        }
    }
    let (world, identity) = (World::blank(100), OldSegment::view(&file.0).unwrap().identity());
    assert_eq!(build(world.storage.segment(), identity, items), Ok(1));
    assert_sound(&world.join(1));
}
