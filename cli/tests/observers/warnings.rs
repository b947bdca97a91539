use std::thread;
use std::time::Duration;

use serde_json::Value;
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Deadline, Lcore, SlotKind};
use shmtimer_layout::format::{self, Holder, ListId};

use crate::common::{Sandbox, Signal, eventually};
use crate::{HOUR, status};

fn warnings(sandbox: &Sandbox, kind: &str) -> Vec<Value> {
    let all = status(sandbox)["warnings"].as_array().unwrap().clone();
    all.into_iter().filter(|warning| warning["kind"] == kind).collect()
}

/// Waits for the one warning of this kind, checks its words, and returns the PID that it names.
#[track_caller]
fn warned(sandbox: &Sandbox, kind: &str, words: &str) -> Value {
    eventually(kind, || !warnings(sandbox, kind).is_empty());
    let [warning] = &warnings(sandbox, kind)[..] else { panic!("{}", status(sandbox)) };
    assert!(warning["message"].as_str().unwrap().contains(words), "{warning}");
    assert!(sandbox.run("status").ok().contains(words));
    warning["pid"].clone()
}

#[test]
fn a_killed_primary_is_missed_and_is_no_longer_a_process() {
    let sandbox = Sandbox::new();
    sandbox.primary().stop(Signal::SIGKILL);
    warned(&sandbox, "no_primary", "shmtimer primary --file-prefix test");
    assert_eq!(status(&sandbox)["processes"], Value::Array(vec![]));
    let _successor = sandbox.primary();
    assert!(warnings(&sandbox, "no_primary").is_empty());
}

#[test]
fn only_a_list_that_nobody_polls_is_overdue() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    let slot = |name, kind| client.alloc_slot(Some(name), kind).unwrap();
    // A cancel leaves this list's beacon in the past, and a caller's clock is not ours.
    let emptied = slot("emptied", SlotKind::Polled);
    client.free_timer(client.arm_detached(emptied, Arm::now()).unwrap()).unwrap();
    client.arm_detached(emptied, Arm::after(HOUR)).unwrap();
    let long_ago = Arm::at(Deadline::from_nanos(1));
    client.arm_detached(slot("replay", SlotKind::CallerClock), long_ago).unwrap();

    let forgotten = slot("forgotten", SlotKind::Polled);
    client.arm_detached(forgotten, Arm::now()).unwrap();
    assert_eq!(warned(&sandbox, "overdue_list", "\"forgotten\""), std::process::id());
    client.alt_manage(forgotten, client.lcores(), |_| {}).unwrap();
    assert!(warnings(&sandbox, "overdue_list").is_empty());
}

#[test]
fn a_polled_timer_on_the_primarys_lcore_is_not_blamed_on_the_primary() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    let astray = Arm::now().on(Lcore::new(127).unwrap());
    let id = client.arm_detached(client.plain_slot(), astray).unwrap();
    assert_eq!(warned(&sandbox, "overdue_list", "polls only served slots"), Value::Null);
    warned(&sandbox, "overdue_list", "shmtimer cancel");
    sandbox.run(&format!("cancel {id}")).ok();
    assert!(warnings(&sandbox, "overdue_list").is_empty());
}

#[test]
fn slots_that_crashes_left_are_named_and_can_be_freed() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    client.served_slot().unwrap();
    let unnamed = || client.alloc_slot(None, SlotKind::Polled);
    let (busy, named) = (unnamed().unwrap(), client.alloc_slot(Some("kept"), SlotKind::Polled));
    client.arm_detached(busy, Arm::after(HOUR)).unwrap();
    assert_eq!([busy.index(), named.unwrap().index()], [2, 3]);
    assert!(!sandbox.run("status").ok().contains("free-slot"));
    unnamed().unwrap();
    assert!(sandbox.run("status").ok().contains("`shmtimer free-slot 4`"));
    while unnamed().is_ok() {}
    warned(&sandbox, "slots_full", "`shmtimer free-slot 4 5 6 ");

    sandbox.run("free-slot 0").fails(2, &["1 to 63"]);
    sandbox.run("free-slot 2").fails(1, &["slot 2", "1 timer", "shmtimer list"]);
    sandbox.run("free-slot 3").fails(1, &["\"kept\"", "--force"]);
    assert_eq!(sandbox.run("free-slot 4 63").ok(), "freed slot 4\nfreed slot 63");
    sandbox.run("free-slot 4 5").fails(1, &["slot 4 is not allocated"]);
    sandbox.run("free-slot --force 2 3").fails(1, &["slot 2"]);
    assert!(warnings(&sandbox, "slots_full").is_empty());
    assert_eq!([(); 4].map(|()| unnamed().unwrap().index()), [3, 4, 5, 63]);
}

#[test]
fn a_queue_that_nobody_reads_is_named_and_its_expiries_are_pending() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    client.arm_detached(client.served_slot().unwrap(), Arm::now()).unwrap();
    assert_eq!(warned(&sandbox, "unread_queue", "nobody subscribes"), Value::Null);
    assert_eq!(status(&sandbox)["timers"]["pending"], 1);

    let expiries = client.subscribe(CallbackId::DEFAULT).unwrap();
    assert_eq!(warned(&sandbox, "unread_queue", "not reading"), std::process::id());
    expiries.recv().unwrap();
    assert!(warnings(&sandbox, "unread_queue").is_empty());
}

#[test]
fn the_holder_of_any_lock_is_named_while_it_does_nothing() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    let engine = client.engine().unwrap();
    let segment = engine.segment();
    let locks = [
        (&segment.list(ListId::new(5)).lock, "lcore 5 in slot 0"),
        (&*segment.callback(format::CallbackId::DEFAULT).queue.head.lock, "queue of callback ID 0"),
        (&segment.tables.registry, "tables"),
        (&segment.tables.spares[7].lock, "a timer that it was changing"),
    ];
    for (lock, words) in locks {
        assert!(lock.take(Holder::NOBODY, engine.me()));
        assert_eq!(warned(&sandbox, "paused_holder", words), std::process::id());
        lock.release();
    }
    assert!(warnings(&sandbox, "paused_holder").is_empty());
}

#[test]
fn a_producer_stopped_inside_an_arm_is_named() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    let mut load = sandbox.spawn("load --timers 500 --for 1m");
    assert!(load.line().starts_with("ready"));
    eventually("a stop lands inside a lock", || {
        load.signal(Signal::SIGSTOP);
        let named = warnings(&sandbox, "paused_holder").iter().any(|w| w["pid"] == load.pid());
        load.signal(Signal::SIGCONT);
        named
    });
}

#[test]
fn a_paused_holder_is_named_while_others_go_round_it() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    let (slot, timer) = (client.served_slot().unwrap(), client.timer().unwrap());
    let ticks = client.subscribe(CallbackId::DEFAULT).unwrap();
    let millisecond = Duration::from_millis(1);
    let arm = || client.alt_reset(slot, timer.id(), Arm::after(millisecond)).unwrap();
    arm();
    let engine = client.engine().unwrap();
    let list = format::SlotId(slot.to_bits()).list(client.lcore().id().into());
    let lock = &engine.segment().list(list).lock;
    eventually("the list is free", || lock.take(Holder::NOBODY, engine.me()));
    let named = thread::scope(|scope| {
        let look = scope.spawn(|| warnings(&sandbox, "paused_holder"));
        while !look.is_finished() {
            drop(ticks.recv_timeout(millisecond).unwrap());
            arm();
        }
        look.join().unwrap()
    });
    lock.release();
    assert!(named.iter().any(|warning| warning["pid"] == std::process::id()), "{named:?}");
}

#[test]
fn a_holder_that_gets_work_done_is_not_called_paused() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    let engine = client.engine().unwrap();
    let list = engine.segment().list(ListId::new(5));
    assert!(list.lock.take(Holder::NOBODY, engine.me()));
    // A busy machine may really pause the worker, but not every time.
    let cleared = thread::scope(|scope| {
        let observer =
            scope.spawn(|| (0..20).any(|_| warnings(&sandbox, "paused_holder").is_empty()));
        while !observer.is_finished() {
            list.intent.armed.add(1);
            thread::sleep(Duration::from_millis(1));
        }
        observer.join().unwrap()
    });
    assert!(cleared);
}

#[test]
fn a_lock_taken_from_the_dead_counts_as_a_recovery() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    let gone = sandbox.client().engine().unwrap().me();
    let list = ListId::new(client.lcore().id().into());
    assert!(client.engine().unwrap().segment().list(list).lock.take(Holder::NOBODY, gone));
    assert!(warnings(&sandbox, "paused_holder").is_empty());
    client.arm_detached(client.plain_slot(), Arm::after(HOUR)).unwrap();
    assert_eq!(status(&sandbox)["recoveries"], 1);
}
