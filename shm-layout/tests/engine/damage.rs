//! Random bytes in a segment give errors, and `repair` makes it sound again.

use fastrand::Rng;
use shmtimer_layout::format::ListId;

use crate::model::{Script, Spread};
use crate::world::{World, assert_sound, furnish};

#[test]
fn damage_never_panics_or_hangs_and_is_repaired() {
    damage(1500, Spread::Random(3000), 400);
}

#[test]
fn nor_does_damage_to_a_list_with_staging_and_bookmarks() {
    damage(12_000, Spread::Fixed(2), 100);
}

fn damage(timers: usize, spread: Spread, rounds: u64) {
    let world = World::new(timers as u32);
    let process = world.join(1);
    let slots = furnish(&process);
    let allocated = || process.segment().free_records.count();
    let mut scripts = [true, false].map(|one_list| Script::new(7, slots, spread, one_list));
    for (script, target) in scripts.iter_mut().zip([timers - 300, timers - 100]) {
        script.target = target;
        for _ in 0..timers * 4 / 3 {
            let op = script.next(allocated(), |_| true);
            let answer = op.run(&process, &mut Vec::new());
            script.note(&answer);
        }
    }
    let bookmarks = &process.segment().list(ListId::new(0)).head.bookmarks;
    assert_eq!(bookmarks[0].width() > 0, matches!(spread, Spread::Fixed(_)));
    let (start, words) = (world.snapshot(), world.storage.words());
    // The header is checked at attach, and this process's own entry is left alone.
    let own = std::ptr::from_ref(&process.segment().tables.processes[0]).addr();
    let in_use: Vec<_> = (8..words.len())
        .filter(|&i| words[i].get() != 0 && std::ptr::from_ref(&words[i]).addr() != own)
        .collect();
    let head = (std::ptr::from_ref(process.segment().list(ListId::new(0))).addr()
        - words.as_ptr().addr())
        / 8;

    let mut noticed = 0;
    for seed in 0..rounds {
        let mut rng = Rng::with_seed(seed);
        for _ in 0..rng.usize(1..20) {
            let near = if rng.u8(..4) == 0 {
                head + rng.usize(..48)
            } else {
                in_use[rng.usize(..in_use.len())]
            };
            let word = &words[near];
            word.set(match rng.u8(..4) {
                0 => rng.u64(..),
                1 => word.get() ^ 1 << rng.u32(..64),
                2 => words[in_use[rng.usize(..in_use.len())]].get(),
                _ => [0, !0][rng.usize(..2)],
            });
        }
        noticed += usize::from(process.recovery().check() != Ok(Vec::new()));
        for script in &mut scripts {
            let (now, ids) = (script.now, script.ids.clone());
            (0..300).for_each(|_| {
                _ = script.next(allocated(), |_| true).run(&process, &mut Vec::new())
            });
            (script.now, script.ids) = (now, ids);
        }
        process.recovery().reclaim();
        // A lock word that names this very process cannot be told from a pause.
        if process.recovery().repair().is_ok() {
            assert_eq!(process.recovery().check(), Ok(Vec::new()), "seed {seed}");
        }
        world.restore(&start);
    }
    assert!(noticed as u64 > rounds * 3 / 4, "check noticed only {noticed}");
    assert_sound(&process);
}
