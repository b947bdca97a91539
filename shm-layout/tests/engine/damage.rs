//! Random bytes in a segment give errors, and `repair` makes it sound again.

use fastrand::Rng;
use shmtimer_layout::format::ListId;

use crate::model::{Script, Spread};
use crate::world::{World, assert_sound, furnish};

#[test]
fn damage_never_panics_or_hangs_and_is_repaired() {
    let world = World::new(1500);
    let process = world.join(1);
    let slots = furnish(&process);
    let allocated = || process.segment().free_records.count();
    let mut scripts =
        [true, false].map(|one_list| Script::new(7, slots, Spread::Random(3000), one_list));
    for (script, target) in scripts.iter_mut().zip([1200, 1400]) {
        script.target = target;
        for _ in 0..2000 {
            let op = script.next(allocated(), |_| true);
            let answer = op.run(&process, &mut Vec::new());
            script.note(&answer);
        }
    }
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
    for seed in 0..400 {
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
        noticed += usize::from(process.check() != Ok(Vec::new()));
        for script in &mut scripts {
            let (now, ids) = (script.now, script.ids.clone());
            (0..300).for_each(|_| {
                _ = script.next(allocated(), |_| true).run(&process, &mut Vec::new())
            });
            (script.now, script.ids) = (now, ids);
        }
        process.reclaim();
        // A lock word that names this very process cannot be told from a pause.
        if process.repair().is_ok() {
            assert_eq!(process.check(), Ok(Vec::new()), "seed {seed}");
        }
        world.restore(&start);
    }
    assert!(noticed > 300, "check noticed only {noticed}");
    assert_sound(&process);
}
