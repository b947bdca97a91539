//! The record's protocol, and the pool and the mailboxes beside it.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use shmtimer_layout::format::*;
use shmtimer_layout::{Arming, Fault, Keyed, Limits, Poster, crash};

use crate::common::Take;
use crate::crashes::{VICTIM, each_crash};
use crate::world::{Process, World, assert_sound, furnish, one_shot};

const CALLBACK: CallbackId = CallbackId::DEFAULT;

fn post(process: &Process, slot: SlotId, now: u64) {
    Poster::new(process).poll(slot, !0, Limits { now, count: !0, patient: false }).unwrap();
}

/// An arrow for each pair of phases, with the rules that lead from one to the other.
fn diagram() -> String {
    let group = |phase: &Phase| match phase {
        Phase::Parked | Phase::Queued => "Due".into(),
        Phase::Replacing | Phase::Succeeding => "Claimed".into(),
        phase => format!("{phase:?}"),
    };
    let mut arrows = BTreeMap::<_, BTreeSet<_>>::new();
    for rule in
        RULES.iter().filter(|rule| !["discard", "restore", "supersede"].contains(&rule.name))
    {
        let ends = rule
            .from
            .iter()
            .flat_map(|from| rule.to.iter().map(move |to| (group(from), group(to))));
        ends.filter(|(from, to)| from != to)
            .for_each(|ends| _ = arrows.entry(ends).or_default().insert(rule.name));
    }
    let line = |((from, to), names): (_, BTreeSet<&str>)| {
        format!("    {from} --> {to}: {}\n", Vec::from_iter(names).join(", "))
    };
    arrows.into_iter().map(line).collect()
}

fn table() -> String {
    let phases = |phases: &[Phase]| match phases.len() {
        0 => "The same".into(),
        12.. => "Any".into(),
        _ => Vec::from_iter(phases.iter().map(|phase| format!("{phase:?}"))).join(", "),
    };
    let row = |&Rule { name, from, to, by, after_a_death }| {
        format!("| `{name}` | {} | {} | {by} | {after_a_death} |\n", phases(from), phases(to))
    };
    RULES.iter().map(row).collect()
}

#[test]
fn the_docs_show_the_rules_as_they_are() {
    for (page, text) in [("architecture", diagram()), ("protocol", table())] {
        let path = format!("../docs/{page}.md");
        assert!(std::fs::read_to_string(&path).unwrap().contains(&text), "{path} needs:\n{text}");
    }
}

#[test]
fn a_delivery_that_an_arm_if_absent_supersedes_comes_again_unless_it_is_finished() {
    let world = World::new(8);
    let [armer, consumer] = [1, 2].map(|pid| world.join(pid));
    let slot = furnish(&armer)[1];
    armer.keys().arm(b"job", &one_shot(slot, 5), false).unwrap();
    post(&armer, slot, 10);
    let delivery = consumer.take(CALLBACK, || 10).unwrap().unwrap();
    let outcome = armer.keys().arm(b"job", &one_shot(slot, 900), true).unwrap();
    assert_eq!(armer.state(delivery.expiry().timer), Err(Fault::StaleTimer));
    std::mem::forget(delivery);
    world.kill(2);
    armer.recovery().reclaim();
    assert_sound(&armer);

    post(&armer, slot, 20);
    let again = *armer.take(CALLBACK, || 20).unwrap().unwrap().expiry();
    assert_eq!((again.arg, again.attempt, again.key.unwrap().as_bytes()), (5, 2, &b"job"[..]));
    assert_eq!(armer.keys().find(CALLBACK, b"job").unwrap().map(Keyed::Armed), Some(outcome));
    assert_eq!(armer.segment().free_records.count(), 1);
}

#[test]
fn timers_that_are_freed_on_a_stalled_list_can_be_allocated_again() {
    let world = World::new(1000);
    let [process, staller] = [1, 2].map(|pid| world.join(pid));
    let slot = furnish(&process)[0];
    let mut ids = Vec::from_iter((0..1000).map(|n| process.arm_new(&one_shot(slot, n)).unwrap()));
    let lock = &process.segment().list(slot.list(0)).lock;
    assert!(lock.take(Holder::NOBODY, staller.me()));
    for round in 1..4 {
        assert!(process.free_each(ids.drain(..)));
        let arming = |n: u64| Arming { lcore: n as usize % 2, ..one_shot(slot, 1000 * round + n) };
        ids.extend((0..1000).map(|n| process.arm_new(&arming(n)).unwrap()));
    }
    lock.release();
    let (mut fired, limits) = (Vec::new(), Limits { now: 9000, count: !0, patient: false });
    process.poll(slot, !0, limits, |expiry| fired.push(expiry.arg)).unwrap();
    assert!(fired.into_iter().eq(3000..4000));
    assert_sound(&process);
}

#[test]
fn a_death_at_any_write_of_a_free_hides_no_record_of_a_full_pool() {
    let world = World::new(64 * 64 + 1);
    let [survivor, victim] = [2, VICTIM].map(|pid| world.join(pid));
    // The attempt that fails marks every level of the map as full.
    let ids = Vec::from_iter(std::iter::from_fn(|| survivor.allocate(false).ok()));
    let writes = each_crash(
        &world,
        VICTIM,
        || victim.free(ids[100]),
        |writes| {
            survivor.recovery().reclaim();
            let is_freed = survivor.state(ids[100]).is_err();
            assert_eq!(survivor.allocate(false).is_ok(), is_freed, "after {writes} writes");
        },
    );
    assert!(writes >= 6, "it cleared no upper level");
}

#[test]
fn a_mailbox_does_not_come_back_to_what_a_sleeper_read() {
    let world = World::new(8);
    let process = world.join(1);
    let (slot, queues) = (furnish(&process)[1], process.queues());
    let id = queues.subscribe(CALLBACK).unwrap();
    let (word, value) = queues.await_post(CALLBACK, id, Waiters::THREAD).unwrap();
    process.arm_new(&one_shot(slot, 5)).unwrap();
    post(&process, slot, 10);
    // Another thread of the subscriber asks too, before the first has gone to sleep.
    assert!(queues.await_post(CALLBACK, id, Waiters::THREAD).is_none());
    assert_ne!(word.load(), value);
}

/// A rival that clears out a key's former timers may remove the hint of a new claim in the same record.
#[test]
fn a_key_whose_hint_is_removed_just_after_it_was_entered_is_added_again() {
    thread_local!(static WORLD: &'static World = Box::leak(Box::new(World::new(8))));
    fn remove_hints() {
        let index = WORLD.with(|world| world.storage.chunk_words().nth(1).unwrap());
        REMOVED.set(index.iter().filter(|word| word.get() != 0).map(|word| word.set(0)).count());
    }
    thread_local!(static REMOVED: Cell<usize> = const { Cell::new(0) });

    let process = WORLD.with(|&world| world.join(1));
    let (slot, keys) = (furnish(&process)[0], process.keys());
    keys.arm(b"first", &one_shot(slot, 5), false).unwrap();
    for accesses in (0..1000).take_while(|_| REMOVED.get() == 0) {
        keys.cancel(CALLBACK, if accesses == 0 { b"first" } else { b"later" }).unwrap();
        crash::trap_after_accesses(accesses, remove_hints);
        let outcome = keys.arm(b"later", &one_shot(slot, 5), false).unwrap();
        crash::disarm();
        assert_eq!(keys.find(CALLBACK, b"later").unwrap().map(Keyed::Armed), Some(outcome));
    }
    assert_eq!(REMOVED.get(), 1);
    assert_sound(&process);
}
