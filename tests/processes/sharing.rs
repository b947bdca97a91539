//! Shared subscriptions in several processes, which come, go, die and are paused.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Client, Delivery, Subscription};
use shmtimer_layout::{crash, format};

use crate::support::habits::{await_through_descriptor, is_readable, settle};
use crate::support::*;

const DEFAULT: CallbackId = CallbackId::DEFAULT;
const BLOCKING: Role = || consume(|subscription| subscription.recv().unwrap());
/// It looks only when its descriptor says so, so a lost wake-up leaves it deaf.
const BY_DESCRIPTOR: Role = || {
    consume(|subscription| {
        loop {
            assert!(is_readable(subscription, PATIENCE));
            if let Some(delivery) = subscription.try_recv().unwrap() {
                return delivery;
            }
        }
    });
};

/// In a child: writes as many expiries in the journal as the parent says, and leaves.
fn consume(next: fn(&Subscription) -> Delivery) {
    let subscription = attach().subscribe_shared(DEFAULT).unwrap();
    let path = location().runtime_dir().join("journal");
    let mut journal = File::options().append(true).create(true).open(path).unwrap();
    let name: u64 = hear();
    say("ready");
    for _ in 0..hear::<u64>() {
        let delivery = next(&subscription);
        let line = format!("{} {} {name}\n", delivery.arg(), delivery.attempt());
        journal.write_all(line.as_bytes()).unwrap();
    }
}

fn hire(mut consumer: Child, name: u64, quota: u64) -> Child {
    consumer.tell(format_args!("{name}\n{quota}"));
    consumer.ready()
}

/// Each delivery's argument, attempt and consumer, once every timer has gone.
fn journal(client: &Client) -> Vec<[u64; 3]> {
    eventually("all are delivered", || Census::of(client).timers == 0);
    let text = fs::read_to_string(client.location().runtime_dir().join("journal")).unwrap();
    let numbers: Vec<u64> = text.split_whitespace().map(|word| word.parse().unwrap()).collect();
    numbers.as_chunks().0.to_vec()
}

fn await_waiting(client: &Client, count: usize) {
    let segment = client.engine().unwrap().segment();
    let waiting = || {
        let sharers = segment.sharers(format::CallbackId::DEFAULT);
        sharers.filter(|&(id, _)| segment.mailbox(id).requests().0 != 0).count()
    };
    eventually("all are waiting", || waiting() == count);
}

/// How often the main thread of `child` has gone to sleep.
fn sleeps(child: &Child) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", child.pid())).unwrap();
    let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    count.unwrap().trim().parse().unwrap()
}

fn assert_they_take_turns(spawn: fn(&Scene) -> Child) {
    const CONSUMERS: u64 = 6;
    const EXPIRIES: u64 = 60;
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let consumers: Vec<_> = (0..CONSUMERS).map(|name| hire(spawn(&scene), name, !0)).collect();
    await_waiting(&client, consumers.len());
    let before: u64 = consumers.iter().map(sleeps).sum();
    for arg in 0..EXPIRIES {
        await_waiting(&client, consumers.len());
        send(&client, Arm::now().arg(arg));
        assert_eq!(journal(&client)[arg as usize..].len(), 1);
    }
    let journal = journal(&client);
    assert!((0..CONSUMERS).all(|name| journal.iter().any(|line| line[2] == name)), "{journal:?}");
    // On a loaded machine, one that is slow to wake has the primary wake another.
    let woken = consumers.iter().map(sleeps).sum::<u64>() - before;
    assert!(woken < EXPIRIES * CONSUMERS / 2, "{EXPIRIES} expiries woke {woken}");
}

#[test]
fn blocked_subscribers_take_turns_and_an_expiry_wakes_one() {
    assert_they_take_turns(|scene| scene.spawn(BLOCKING));
}

#[test]
fn so_do_those_with_descriptors() {
    assert_they_take_turns(|scene| scene.spawn(BY_DESCRIPTOR));
}

#[test]
#[ignore = "needs root and unshare(1)"]
fn so_do_those_that_no_socket_reaches() {
    assert_they_take_turns(|scene| {
        scene.spawn(|| {
            nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
            BY_DESCRIPTOR();
        })
    });
}

#[test]
fn a_rolling_upgrade_drops_nothing_whether_the_old_leave_or_are_killed() {
    const BURST: u64 = 200;
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let (mut sent, mut killed) = (0, Vec::new());
    let mut burst = || {
        (sent..sent + BURST).for_each(|n| send(&client, Arm::after(MS * n as u32 / 200).arg(n)));
        sent += BURST;
    };
    let quota = |name: u64| if name.is_multiple_of(2) { 20 } else { !0 };
    let mut old = hire(scene.spawn(BLOCKING), 0, quota(0));
    for name in 1..8 {
        let role = if name & 2 == 0 { BLOCKING } else { BY_DESCRIPTOR };
        let new = hire(scene.spawn(role), name, quota(name));
        burst();
        if quota(name - 1) == !0 {
            old.kill();
            killed.push(name - 1);
        } else {
            // The newcomer may take all of a burst.
            while !within(20 * MS, || old.is_done()) {
                burst();
            }
        }
        old = new;
    }
    let mut latest = BTreeMap::new();
    for [arg, attempt, name] in journal(&client) {
        if let Some((earlier, by)) = latest.insert(arg, (attempt, name)) {
            assert!(attempt > earlier && killed.contains(&by), "{arg} came twice");
        }
    }
    assert!(latest.into_keys().eq(0..sent));
    assert_sound(&client);
}

#[test]
fn what_a_killed_subscriber_had_in_hand_wakes_another() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    send(&client, Arm::now().arg(7));
    let victim = scene.spawn(|| {
        let _held = attach().subscribe_shared(DEFAULT).unwrap().recv().unwrap().hold();
        linger();
    });
    let mut victim = victim.ready();
    let _heir = hire(scene.spawn(BY_DESCRIPTOR), 1, !0);
    await_waiting(&client, 1);
    victim.kill();
    assert_eq!(journal(&client), [[7, 2, 1]]);
}

#[test]
fn subscribers_that_are_paused_while_they_wait_keep_nothing_from_the_last_one() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let mut paused = [BLOCKING, BY_DESCRIPTOR].map(|role| hire(scene.spawn(role), 0, !0));
    let _last = hire(scene.spawn(BY_DESCRIPTOR), 1, !0);
    await_waiting(&client, 3);
    paused.iter_mut().for_each(Child::pause);
    for arg in 0..4 {
        send(&client, Arm::now().arg(arg));
        assert_eq!(journal(&client).last(), Some(&[arg, 1, 1]));
    }
}

#[test]
fn a_subscriber_paused_at_any_write_of_receiving_or_giving_back_delays_no_other_expiry() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let subscription = client.subscribe_shared(DEFAULT).unwrap();
    let mut child = scene.spawn(|| {
        let subscription = attach().subscribe_shared(DEFAULT).unwrap();
        loop {
            crash::trap_after(hear(), pause);
            if let Some(delivery) = subscription.try_recv().unwrap() {
                say("taken");
                hear::<String>();
                delivery.give_back(Duration::ZERO);
            }
            if crash::disarm() {
                return;
            }
            say("done");
        }
    });
    let mut in_a_lock = 0;
    for writes in 0.. {
        settle(&subscription);
        send(&client, Arm::now().arg(0));
        eventually("it is queued", || client.callback_stats(DEFAULT).unwrap().queued == 1);
        child.tell(writes);
        eventually("it pauses or takes the expiry", || child.is_paused() || child.has_spoken());
        let has_taken = !child.is_paused();
        if has_taken {
            // So that giving back finds a request to be woken.
            settle(&subscription);
            assert_eq!(child.hear::<String>(), "taken");
            child.tell("go on");
        }
        if !child.meets_trap() {
            break;
        }
        in_a_lock += u32::from(holds_a_lock(&client, &child));
        send(&client, Arm::now().arg(1));
        while await_through_descriptor(&subscription) != 1 {}
        child.resume();
        while child.hear::<String>() != "done" {
            child.tell("go on");
        }
        eventually("both are delivered", || {
            subscription.try_recv().unwrap().is_none() && Census::of(&client).timers == 0
        });
    }
    assert!(in_a_lock > 5, "it was paused in a lock only {in_a_lock} times");
    assert_sound(&client);
}
