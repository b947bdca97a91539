//! The model, across growth.

use shmtimer_layout::format::CHUNK_TIMERS;

use crate::model::{Model, Script, Spread};
use crate::world::{World, assert_sound, furnish, one_shot};

#[test]
fn a_segment_that_grows_between_operations_matches_the_model() {
    for (one_list, peak) in [(false, 600), (true, CHUNK_TIMERS + 1000)] {
        let (world, mut model, mut capacity) = (World::new(50), Model::default(), 50);
        let process = world.join(1);
        let mut script = Script::new(9, furnish(&process), Spread::Random(200_000), one_list);
        for (target, steps) in [(peak, 3 * peak), (0, peak)] {
            script.target = target;
            for _ in 0..steps {
                if model.timers.len() == capacity {
                    capacity += 1 + capacity / 7;
                    world.storage.grow(capacity as u32);
                }
                let (op, mut delivered) = (script.next_for(&model), Vec::new());
                let answer = op.run(&process, &mut delivered);
                model.follow(op, &answer, &delivered);
                script.note(&answer);
            }
            assert_sound(&process);
            assert_eq!(process.segment().free_records.count(), model.timers.len());
        }
        assert!(capacity >= peak - peak / 20, "it grew only to {capacity}");
    }
}

/// A process that has not mapped the new chunk may be in the middle of splitting a block.
#[test]
fn new_timers_leave_the_older_blocks_to_those_who_have_only_them() {
    let world = World::new(50);
    let process = world.join(1);
    let [slot, _] = furnish(&process);
    world.storage.grow(5000);
    (0..5000).for_each(|n| _ = process.arm_new(&one_shot(slot, n * 7919 % 5003)).unwrap());
    let segment = process.segment();
    assert!(segment.blocks.first_extent().iter().all(|block| block.owner.get() == 0));
    assert!(segment.nodes.first_extent().iter().all(|node| node.owner.get() == 0));
    assert_sound(&process);
}
