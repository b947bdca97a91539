//! A damaged segment gives errors, and its indexes can be rebuilt.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use fastrand::Rng;
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, AttachOptions, CallbackId, Client, Deadline, Error, Lcores, TimerId};
use shmtimer_layout::format::Header;
use shmtimer_linux::Paths;

use crate::support::*;

fn segment_file(scene: &Scene) -> File {
    File::options().write(true).open(scene.location.segment_path()).unwrap()
}

/// Arms `count` timers in slot 0 that are due, in the order of their arguments.
fn arm_due(client: &Client, count: u64) -> Vec<TimerId> {
    let mut args: Vec<_> = (0..count).collect();
    Rng::with_seed(0).shuffle(&mut args);
    let due = |arg| Arm::at(Deadline::from_nanos(arg)).arg(arg);
    args.into_iter()
        .map(|arg| client.arm_detached(client.plain_slot(), due(arg)).unwrap())
        .collect()
}

#[test]
fn repair_rebuilds_overwritten_indexes_and_every_timer_then_fires_in_order() {
    let (scene, client) = Scene::without_primary();
    let (file, engine) = (segment_file(&scene), client.engine().unwrap());
    let start = std::ptr::from_ref(engine.segment().tables).addr();
    // Blocks, their entries, lanes and free maps: all that follows the timers' records.
    let indexes = engine.segment().blocks.first_extent().as_ptr().addr() - start;
    let len =
        shmtimer_layout::format::Geometry::new(8192).map(shmtimer_layout::format::Segment::size);
    let mut bytes = vec![0; len.unwrap() - indexes];
    let fills: [fn(&mut [u8]); 3] = [|b| b.fill(0), |b| b.fill(!0), |b| Rng::with_seed(1).fill(b)];
    for fill in fills {
        let timers = arm_due(&client, 3000);
        fill(&mut bytes);
        file.write_all_at(&bytes, indexes as u64).unwrap();
        assert_ne!(engine.recovery().check().unwrap(), []);

        engine.recovery().repair().unwrap();
        assert_sound(&client);
        let mut fired = Vec::new();
        client.alt_manage(client.plain_slot(), Lcores::ALL, |e| fired.push(e.arg())).unwrap();
        assert!(fired.into_iter().eq(0..3000));
        for timer in timers {
            client.free_timer(timer).unwrap();
        }
    }
}

#[test]
fn a_damaged_queue_gives_an_error_that_names_the_cure_and_the_cure_works() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
    (0..3).for_each(|arg| send(&client, Arm::at(Deadline::from_nanos(arg)).arg(arg)));
    eventually("all are queued", || {
        client.callback_stats(CallbackId::DEFAULT).unwrap().queued == 3
    });
    let engine = client.engine().unwrap();
    engine.segment().queue_blocks[0].owner.set(0);
    assert_refused(subscription.try_recv(), &["damaged", "shmtimer check --repair"]);
    assert_served(&client);

    engine.recovery().repair().unwrap();
    assert_eq!([(); 3].map(|()| receive(&subscription).arg()), [0, 1, 2]);
    assert_sound(&client);
}

/// Does a bit of everything, with a primary, and says how many calls failed. Then repairs.
fn work_on_whatever_is_there() {
    let primary = options().start(&location());
    let Ok(client) = AttachOptions::new().lock_timeout(MS).attach(&location()) else {
        return say(1);
    };
    let engine = client.engine().unwrap();
    let mut errors = engine.recovery().check().map_or(1, |findings| findings.len());
    let mut note = |outcome: Result<(), Error>| errors += usize::from(outcome.is_err());
    for (index, _) in engine.segment().states().take(400).step_by(3) {
        let timer = TimerId::from_bits(engine.segment().timer_id(index).0);
        note(match index % 4 {
            0 => client.stop(timer).map(drop),
            1 => client.free_timer(timer).map(drop),
            2 => client.reset(timer, Arm::now()).map(drop),
            _ => client.served_slot().and_then(|s| client.arm_detached(s, Arm::now())).map(drop),
        });
    }
    note(client.alt_manage(client.plain_slot(), Lcores::ALL, |_| {}).map(drop));
    note(
        client
            .subscribe(CallbackId::DEFAULT)
            .and_then(|subscription| (0..100).try_for_each(|_| subscription.try_recv().map(drop))),
    );
    note(client.stop_all(client.plain_slot(), Lcores::ALL, |_, _| {}).map(drop));
    drop(primary);
    if engine.recovery().repair().is_ok() {
        assert_sound(&client);
    }
    say(errors);
}

#[test]
fn random_bytes_in_the_segment_give_errors_and_never_a_crash_or_a_hang() {
    let scene = Scene::new();
    let (primary, client) = (scene.primary(), scene.attach());
    arm_due(&client, 300);
    for arm in [Arm::now(), Arm::periodic(MS), Arm::after(HOUR)].repeat(20) {
        client.arm_detached(client.served_slot().unwrap(), arm).unwrap();
    }
    assert_served(&client);
    drop((client, primary));
    let (file, sound) = (segment_file(&scene), fs::read(scene.location.segment_path()).unwrap());
    // Most of a segment is unused, so the damage is aimed at the lines that hold something.
    let lines = (0..).step_by(64).zip(sound.chunks(64)).skip(size_of::<Header>() / 64);
    let used: Vec<u64> = lines.filter(|(_, line)| *line != [0; 64]).map(|(at, _)| at).collect();

    let mut noticed = 0;
    for seed in 0..60 {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        file.write_all_at(&sound, 0).unwrap();
        for _ in 0..1 << (seed % 8) {
            let bytes: Vec<_> = (0..rng.usize(1..=16)).map(|_| rng.u8(..)).collect();
            file.write_all_at(&bytes, rng.choice(&used).unwrap() + rng.u64(..=48)).unwrap();
        }
        let mut child = scene.spawn(work_on_whatever_is_there);
        noticed += child.hear::<usize>().min(1);
        child.finish();
    }
    assert!(noticed > 30, "only {noticed} of the damaged segments gave an error");
}

#[test]
fn a_short_file_is_refused_by_secondary_and_primary_and_left_as_it_is() {
    let (scene, _) = Scene::without_primary();
    let file = segment_file(&scene);
    for len in [file.metadata().unwrap().len() - 4096, 4096, 10] {
        file.set_len(len).unwrap();
        let parts = [&format!("it has {} bytes", len / 8 * 8), "shmtimer remove --force"];
        assert_refused(Client::attach(&scene.location), &parts);
        assert_refused(options().start(&scene.location), &parts);
        assert_eq!(fs::metadata(scene.location.segment_path()).unwrap().len(), len);
    }
}
