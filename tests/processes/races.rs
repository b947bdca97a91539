//! Live processes at the same timers and lists at the same time.

use std::thread;

use shmtimer::{Arm, CallbackId, Deadline, SlotId, SlotKind, StopOutcome, TimerId};

use crate::support::*;

#[test]
fn each_arming_ends_once_when_others_reset_and_cancel_as_the_poll_starts() {
    const TIMERS: usize = 1000;
    let (scene, client) = Scene::without_primary();
    let same_deadline = Arm::at(Deadline::now());
    let timers: Vec<_> = (0..TIMERS as u64)
        .map(|arg| client.arm_detached(client.plain_slot(), same_deadline.arg(arg)).unwrap())
        .collect();
    // Both rivals stop each even timer, and one of them resets each odd one.
    let mut rivals = [1, 3].map(|share| {
        let mut rival = scene.spawn(|| {
            let (client, share): (_, usize) = (attach(), hear());
            let mut timers: Vec<(_, TimerId)> = (0..TIMERS).map(|index| (index, hear())).collect();
            fastrand::Rng::with_seed(share as u64).shuffle(&mut timers);
            linger();
            let mut cancelled = Vec::new();
            for (turn, (index, timer)) in timers.into_iter().enumerate() {
                if index % 4 == share {
                    let again = Arm::now().on(LCORE_0).arg((TIMERS + index) as u64);
                    client.reset_sync(timer, again).unwrap();
                } else if index % 2 == 0 && client.stop(timer).unwrap() == StopOutcome::Cancelled {
                    cancelled.push(index);
                }
                if turn == 20 {
                    say("ready");
                }
                thread::yield_now();
            }
            cancelled.into_iter().for_each(say);
        });
        rival.tell(share);
        timers.iter().for_each(|timer| rival.tell(timer));
        rival.ready()
    });

    let (mut ends, mut begun) = ([0; 2 * TIMERS], false);
    let poll = |callback: &mut dyn FnMut(usize)| {
        let callback = |expiry: &shmtimer::Expiry| callback(expiry.arg() as usize);
        client.alt_manage(client.plain_slot(), client.lcore(), callback).unwrap();
    };
    poll(&mut |arming| {
        ends[arming] += 1;
        if !std::mem::replace(&mut begun, true) {
            rivals.iter_mut().for_each(|rival| rival.tell("go"));
            rivals.iter_mut().for_each(|rival| assert_eq!(rival.hear::<String>(), "ready"));
        }
        thread::yield_now();
    });
    let cancelled: Vec<usize> = rivals.iter_mut().flat_map(Child::last_words).collect();
    rivals.into_iter().for_each(Child::finish);
    poll(&mut |arming| ends[arming] += 1);

    cancelled.iter().for_each(|&arming| ends[arming] += 1);
    for (index, (first, second)) in ends[..TIMERS].iter().zip(&ends[TIMERS..]).enumerate() {
        let once = matches!((index % 2, first, second), (0, 1, 0) | (1, 0 | 1, 1));
        assert!(once, "timer {index}: its armings ended {first} and {second} times");
    }
    assert_eq!(Census::of(&client).armed, 0);
    assert_sound(&client);
}

#[test]
fn a_very_short_timer_armed_onto_a_list_that_is_being_polled_is_never_lost() {
    const TIMERS: u64 = 5000;
    let (scene, client) = Scene::without_primary();
    let producer = scene.spawn(|| {
        let client = attach();
        for arg in 0..TIMERS {
            let soon = Arm::after(std::time::Duration::from_nanos(arg % 300)).arg(arg);
            let arm = soon.on(LCORE_0).free_on_delivery();
            client.arm_detached(client.plain_slot(), arm).unwrap();
            thread::yield_now();
        }
    });
    let (slot, mut fired, start) = (client.plain_slot(), Vec::new(), std::time::Instant::now());
    while fired.len() < TIMERS as usize {
        assert!(start.elapsed() < PATIENCE, "only {} fired", fired.len());
        client.alt_manage(slot, client.lcore(), |expiry| fired.push(expiry.arg())).unwrap();
    }
    producer.finish();
    fired.sort_unstable();
    assert!(fired.into_iter().eq(0..TIMERS));
}

#[test]
fn two_processes_that_arm_at_once_on_new_lists_of_a_served_slot_are_both_polled() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let subscription = client.subscribe(CallbackId::DEFAULT).unwrap();
    let mut producers = [(); 2].map(|()| {
        scene.spawn(|| {
            let client = attach();
            loop {
                let (slot, together) = (SlotId::from_bits(hear()), Deadline::from_nanos(hear()));
                while Deadline::now() < together {}
                client.arm_detached(slot, Arm::now().free_on_delivery()).unwrap();
            }
        })
    });
    for _ in 1..64 {
        let slot = client.alloc_slot(None, SlotKind::Served).unwrap().to_bits();
        let together = Deadline::now().saturating_add(MS).as_nanos();
        producers.iter_mut().for_each(|producer| producer.tell(format_args!("{slot}\n{together}")));
        assert_ne!(receive(&subscription).lcore(), receive(&subscription).lcore());
    }
}

#[test]
fn ten_thousand_attachments_beside_a_busy_producer_leak_nothing() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let calm = Census::of(&client);
    let mut visitor = scene.spawn(|| {
        let holdings = || {
            let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
            (std::fs::read_dir("/proc/self/fd").unwrap().count(), maps.matches("/segment").count())
        };
        let before = holdings();
        for visit in 1..=10_000 {
            drop(attach());
            if visit % 100 == 0 {
                say(visit);
            }
        }
        assert_eq!(holdings(), before);
    });
    while visitor.hear::<u32>() < 10_000 {
        (0..10).for_each(|_| assert_served(&client));
    }
    visitor.finish();
    eventually("the counts are back", || Census::of(&client) == calm);
}
