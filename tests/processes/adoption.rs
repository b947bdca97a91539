//! The segment outlives its primary.

use std::fs;

use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Client, Error, StopOutcome};
use shmtimer_primary::{HugePages, Primary, Stopped};

use crate::support::*;

fn secondaries_work_on_and_a_successor_adopts_after(end: fn(Child)) {
    let scene = Scene::new();
    let first = scene.spawn(serve).ready();
    let client = scene.attach();
    let slot = client.served_slot().unwrap();
    let [kept, cancelled] = [(); 2].map(|()| client.arm_detached(slot, Arm::after(HOUR)).unwrap());
    let deadline = client.deadline(kept).unwrap();
    let consumer = scene.spawn(|| {
        let subscription = attach().subscribe(CallbackId::DEFAULT).unwrap();
        say("ready");
        let mut args: Vec<_> = (0..100).map(|_| subscription.recv().unwrap().arg()).collect();
        args.sort_unstable();
        assert!(args.into_iter().eq(0..100));
    });
    let consumer = consumer.ready();
    assert!(client.has_primary().unwrap());

    end(first);
    assert!(!client.has_primary().unwrap());
    let newcomer = scene.attach();
    (0..100).for_each(|arg| send(&newcomer, Arm::now().arg(arg)));
    assert_eq!(newcomer.stop(cancelled).unwrap(), StopOutcome::Cancelled);
    assert_eq!(Census::of(&client).armed, 101);

    let second = scene.primary();
    assert!(second.is_adopted() && client.has_primary().unwrap());
    consumer.finish();
    assert_eq!(client.deadline(kept).unwrap(), deadline);
    assert_eq!(Census::of(&client).armed, 1);
    assert_sound(&client);
}

#[test]
fn a_killed_primary_is_succeeded_with_nothing_to_clean_up() {
    secondaries_work_on_and_a_successor_adopts_after(|mut primary| primary.kill());
}

#[test]
fn a_stopped_primary_is_succeeded_with_nothing_lost() {
    secondaries_work_on_and_a_successor_adopts_after(Child::release);
}

#[test]
fn a_primary_killed_at_any_write_of_starting_or_stopping_is_succeeded() {
    let scene = Scene::new();
    for writes in 0.. {
        let mut child = scene.spawn(|| {
            shmtimer_layout::crash::trap_after(hear(), die);
            drop(options().start(&location()).unwrap());
        });
        child.tell(writes);
        let died = child.meets_trap();
        let successor = scene.primary();
        assert_served(&scene.attach());
        assert_eq!(successor.stop(), Stopped::Removed, "after {writes} writes");
        assert_eq!(fs::read_dir(scene.location.runtime_dir()).unwrap().count(), 0);
        if !died {
            return assert!(writes > 0);
        }
    }
}

#[test]
fn a_clean_stop_keeps_the_segment_for_a_live_process_or_a_timer_but_not_for_the_dead() {
    let scene = Scene::new();
    let primary = scene.primary();
    let child = scene.spawn(|| {
        let _timer = attach().timer().unwrap();
        linger();
    });
    let mut child = child.ready();
    assert_eq!(primary.stop(), Stopped::Kept);
    let timer = scene.attach().detached_timer().unwrap();
    child.kill();
    assert_eq!(scene.primary().stop(), Stopped::Kept);
    scene.attach().free_timer(timer).unwrap();
    assert_eq!(scene.primary().stop(), Stopped::Removed);
    assert!(!scene.location.dir().exists());
}

#[test]
fn a_segment_whose_primary_died_while_closing_it_is_opened_again() {
    let (scene, client) = Scene::without_primary();
    client.mapping().segment().tables.header.stage.store(shmtimer_layout::format::Header::CLOSING);
    assert!(matches!(Client::attach(&scene.location), Err(Error::NotReady { .. })));
    let primary = scene.primary();
    assert!(primary.is_adopted() && scene.attach().has_primary().unwrap());
}

#[test]
fn options_that_conflict_with_a_segment_are_refused_and_it_is_kept() {
    let (scene, client) = Scene::without_primary();
    send(&client, Arm::now().arg(7));
    drop(client);
    let gid = nix::unistd::getegid().as_raw();
    for (options, flag) in [
        (options().max_timers(100), "--max-timers 100"),
        (options().group(gid), "--group"),
        (options().huge_pages(HugePages::In(scene.location.runtime_dir().into())), "--huge-dir"),
    ] {
        assert_refused(options.start(&scene.location), &["conflicts", flag, "shmtimer remove"]);
    }
    let primary = Primary::start(&scene.location).unwrap();
    assert_eq!((primary.is_adopted(), primary.capacity()), (true, 8192));
    assert_eq!(receive(&scene.attach().subscribe(CallbackId::DEFAULT).unwrap()).arg(), 7);
}

#[test]
fn a_segment_from_another_boot_is_refused_by_secondaries_and_discarded_by_the_primary() {
    let (scene, client) = Scene::without_primary();
    let timer = client.arm_detached(client.served_slot().unwrap(), Arm::now()).unwrap();
    let boot_id = &client.engine().unwrap().segment().tables.header.boot_id[0];
    boot_id.set(!boot_id.get());
    drop(client);
    assert!(matches!(Client::attach(&scene.location), Err(Error::OtherBoot { .. })));

    let (primary, client) = (scene.primary(), scene.attach());
    assert!(!primary.is_adopted());
    assert_eq!(Census::of(&client).timers, 0);
    assert_eq!(client.stop(timer).unwrap(), StopOutcome::Stale);
}
