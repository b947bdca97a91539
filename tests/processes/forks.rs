//! A forked child is not its parent.

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use shmtimer::{Arm, CallbackId, Error, StopOutcome};
use shmtimer_primary::Stopped;

use crate::support::*;

/// Returns `None` in the forked child.
pub fn split() -> Option<Pid> {
    // SAFETY: a role has one thread, or else a primary's, which share with the forked child only
    // the allocator, and the C library keeps that usable.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    }
}

pub fn join(child: Pid) {
    assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 0));
}

#[test]
fn inherited_handles_give_an_error_and_dropping_them_harms_nothing() {
    let scene = Scene::new();
    let _primary = scene.primary();
    let parent = scene.spawn(|| {
        let client = attach();
        let (slot, timer) = (client.served_slot().unwrap(), client.timer().unwrap());
        client.alt_reset(slot, timer.id(), Arm::after(HOUR)).unwrap();
        let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
        subscription.fd().unwrap();
        send(&client, Arm::now());
        let delivery = subscription.recv().unwrap();
        let files = || std::fs::read_dir(location().dir()).unwrap().count();
        let before = (Census::of(&client), files());

        let Some(child) = split() else {
            let outcomes = [
                client.timer().map(drop),
                client.alt_reset(slot, timer.id(), Arm::now()).map(drop),
                client.stop(timer.id()).map(drop),
                client.free_timer(timer.id()).map(drop),
                client.manage().map(drop),
                client.register_callback("new").map(drop),
                client.reclaim().map(drop),
                client.messenger().map(drop),
                subscription.try_recv().map(drop),
                subscription.fd().map(drop),
            ];
            return assert!(
                outcomes.iter().all(|o| matches!(o, Err(Error::Forked))),
                "{outcomes:?}"
            );
        };
        join(child);
        assert_eq!(attach().reclaim().unwrap(), 0);
        assert_eq!((Census::of(&client), files()), before);
        drop(delivery);
        assert_eq!(client.stop(timer.id()).unwrap(), StopOutcome::Cancelled);
    });
    parent.finish();
}

#[test]
fn a_process_that_dies_while_its_forked_child_lives_counts_as_dead() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let calm = Census::of(&client);
    let parent = scene.spawn(|| {
        let _timer = attach().timer().unwrap();
        if split().is_some() {
            loop {
                std::thread::park();
            }
        }
        linger();
        assert_served(&attach());
        say("served");
    });
    let mut parent = parent.ready();
    assert_eq!(Census::of(&client).timers, 1);
    parent.kill();
    eventually("it is reclaimed", || Census::of(&client) == calm);
    // The forked child has its parent's end of the line, and can attach for itself.
    parent.tell("go on");
    assert_eq!(parent.last_words::<String>(), ["served"]);
}

#[test]
fn a_forked_child_of_a_primary_can_neither_stop_it_nor_keep_its_successor_out() {
    let scene = Scene::new();
    let parent = scene.spawn(|| {
        let primary = options().start(&location()).unwrap();
        let Some(child) = split() else { return assert_eq!(primary.stop(), Stopped::Kept) };
        join(child);
        if split().is_some() {
            loop {
                std::thread::park();
            }
        }
        linger();
        say("alive");
    });
    let (mut parent, client) = (parent.ready(), scene.attach());
    assert!(client.has_primary().unwrap());
    assert_served(&client);

    parent.kill();
    assert!(!client.has_primary().unwrap());
    let _successor = scene.primary();
    parent.tell("go on");
    assert_eq!(parent.last_words::<String>(), ["alive"]);
    assert_served(&client);
}
