//! A real process is killed before each write of an operation in turn, beside a bystander.

use std::time::Duration;

use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Client, Deadline, Poll, SlotId, SlotKind, Timer};
use shmtimer_layout::crash;

use crate::growth::unserved;
use crate::support::*;

/// The bystander's timers have the arguments below this, and are due at 100 times their own.
const BYSTANDERS: u64 = 6;

/// In a child: runs `operation`, and dies in it after as many writes as the parent says.
fn at_risk<T>(operation: impl FnOnce() -> T) -> T {
    crash::trap_after(hear(), die);
    let outcome = operation();
    crash::disarm();
    outcome
}

/// Runs `trial` with 0, 1, 2, … writes allowed, until it reports that the victim got through.
fn until_it_survives(mut trial: impl FnMut(u64) -> bool) {
    let fatal = (0..).take_while(|&writes| trial(writes)).count();
    assert!(fatal > 1, "the operation met no trap");
}

/// Asserts that the victim or else the heir got each of the bystander's timers, and that the heir
/// was warned of those that both got.
fn assert_each_fired(victim: &[u64], heir: &[(u64, bool)], writes: u64) {
    for arg in 0..BYSTANDERS {
        let marks: Vec<_> = heir.iter().filter(|got| got.0 == arg).map(|got| got.1).collect();
        let right = if victim.contains(&arg) {
            marks.is_empty() || marks == [true]
        } else {
            marks.len() == 1
        };
        assert!(right, "after {writes} writes, the victim got {victim:?} and the heir {heir:?}");
    }
}

/// The bystander's list, as any process sees it.
struct Stage {
    client: Client,
    slot: SlotId,
}

impl Stage {
    fn new(client: Client) -> Self {
        Self { slot: client.find_or_alloc_slot("stage", SlotKind::CallerClock).unwrap(), client }
    }

    fn arm(&self, timer: &Timer, nanos: u64) {
        let arm = Arm::at(Deadline::from_nanos(nanos)).on(LCORE_0).arg(BYSTANDERS);
        self.client.alt_reset(self.slot, timer.id(), arm).unwrap();
    }

    fn armed(&self, nanos: u64) -> Timer {
        let timer = self.client.timer().unwrap();
        self.arm(&timer, nanos);
        timer
    }

    fn poll(&self, nanos: u64, callback: impl FnMut(&shmtimer::Expiry)) {
        let poll = Poll::new(LCORE_0).at(Deadline::from_nanos(nanos));
        self.client.alt_manage(self.slot, poll, callback).unwrap();
    }

    fn blocks(&self) -> u32 {
        let list = shmtimer_layout::format::SlotId(self.slot.to_bits()).list(0);
        self.client.engine().unwrap().segment().list(list).head.blocks.get()
    }

    /// Arms timers among the bystander's until a block splits.
    fn fill(&self) -> Vec<Timer> {
        let before = self.blocks();
        (1..).map_while(|n| (self.blocks() == before).then(|| self.armed(n * 37 % 500))).collect()
    }

    /// Frees `timers` until blocks merge, and returns how many that took.
    fn thin(&self, timers: &mut Vec<Timer>) -> usize {
        let before = self.blocks();
        (0..).take_while(|_| self.blocks() == before && timers.pop().is_some()).count()
    }
}

/// Kills `victim` at each write in turn, with no primary to help. `prelude` runs before each.
fn kill_at_each_write_after(prelude: fn(&Scene, &Client), victim: Role) {
    let (scene, client) = Scene::without_primary();
    let (stage, calm) = (Stage::new(client.clone()), Census::of(&client));
    until_it_survives(|writes| {
        for arg in 0..BYSTANDERS {
            let arm = Arm::at(Deadline::from_nanos(100 * arg)).arg(arg).free_on_delivery();
            client.arm_detached(stage.slot, arm).unwrap();
        }
        prelude(&scene, &client);
        let mut child = scene.spawn(victim);
        child.tell(writes);
        let (said, died) = (child.last_words(), child.meets_trap());

        let mut got = Vec::new();
        client.reclaim().unwrap();
        assert_sound(&client);
        stage.poll(1 << 20, |expiry| got.push((expiry.arg(), expiry.is_redelivered())));
        assert_each_fired(&said, &got, writes);
        assert!(got.is_sorted() && got.iter().all(|got| got.0 < BYSTANDERS), "{writes}: {got:?}");
        assert_eq!(Census::of(&client), calm, "after {writes} writes");
        died
    });
}

fn kill_at_each_write(victim: Role) {
    kill_at_each_write_after(|_, _| {}, victim);
}

#[test]
fn a_death_anywhere_in_arming_harms_no_bystander() {
    kill_at_each_write(|| {
        let stage = Stage::new(attach());
        let timer = stage.client.timer().unwrap();
        at_risk(|| [250, 50].map(|nanos| stage.arm(&timer, nanos)));
    });
}

#[test]
fn a_death_anywhere_in_cancelling_harms_no_bystander() {
    kill_at_each_write(|| {
        let stage = Stage::new(attach());
        let timer = stage.armed(250);
        at_risk(|| stage.client.stop(timer.id()).unwrap());
    });
}

#[test]
fn a_death_anywhere_in_a_split_harms_no_bystander() {
    kill_at_each_write(|| {
        let stage = Stage::new(attach());
        // A rehearsal shows which arm splits the block.
        let needed = stage.fill().len() as u64;
        let _padding: Vec<_> = (1..needed).map(|n| stage.armed(n * 37 % 500)).collect();
        let (timer, before) = (stage.client.timer().unwrap(), stage.blocks());
        at_risk(|| stage.arm(&timer, needed * 37 % 500));
        assert!(stage.blocks() > before);
    });
}

#[test]
fn a_death_anywhere_in_a_merge_harms_no_bystander() {
    kill_at_each_write(|| {
        let stage = Stage::new(attach());
        // A rehearsal shows which free merges the blocks.
        let needed = stage.thin(&mut stage.fill());
        let mut timers = stage.fill();
        (1..needed).for_each(|_| drop(timers.pop()));
        let before = stage.blocks();
        at_risk(|| drop(timers.pop()));
        assert!(stage.blocks() < before);
    });
}

#[test]
fn a_death_anywhere_in_allocating_or_freeing_leaks_nothing() {
    let free_the_slot = |_: &Scene, client: &Client| {
        if let Some(slot) = client.find_slot("new").unwrap() {
            client.free_slot(slot).unwrap();
        }
    };
    kill_at_each_write_after(free_the_slot, || {
        let client = attach();
        at_risk(|| {
            drop(client.timer().unwrap());
            client.alloc_slot(Some("new"), SlotKind::Polled).unwrap();
            client.register_callback("new").unwrap();
        });
    });
}

#[test]
fn a_death_anywhere_in_attaching_or_detaching_leaks_nothing() {
    kill_at_each_write(|| at_risk(|| drop(attach().subscribe(CallbackId::DEFAULT).unwrap())));
}

#[test]
fn a_death_anywhere_in_joining_or_leaving_a_shared_subscription_leaks_nothing() {
    kill_at_each_write(|| {
        let client = attach();
        at_risk(|| {
            let subscription = client.subscribe_shared(CallbackId::DEFAULT).unwrap();
            subscription.fd().unwrap();
        });
    });
}

#[test]
fn a_death_anywhere_in_a_poll_loses_no_expiry() {
    kill_at_each_write(|| {
        let stage = Stage::new(attach());
        at_risk(|| stage.poll(100, |expiry| say(expiry.arg())));
    });
}

#[test]
fn a_death_anywhere_in_a_repair_is_repaired_in_turn() {
    let leave_a_lock = |scene: &Scene, client: &Client| {
        let mut first = scene.spawn(|| {
            let stage = Stage::new(attach());
            let timer = stage.armed(250);
            at_risk(|| stage.arm(&timer, 50));
        });
        first.tell(8);
        assert!(first.meets_trap() && holds_a_lock(client, &first));
    };
    // Attaching reclaims the dead.
    kill_at_each_write_after(leave_a_lock, || drop(at_risk(attach)));
}

#[test]
fn a_death_anywhere_in_receiving_loses_no_expiry() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let calm = Census::of(&client);
    until_it_survives(|writes| {
        (0..BYSTANDERS).for_each(|arg| send(&client, Arm::now().arg(arg)));
        let queued = || client.callback_stats(CallbackId::DEFAULT).unwrap().queued;
        eventually("all are queued", || queued() == BYSTANDERS);
        let mut child = scene.spawn(|| {
            let subscription = attach().subscribe(CallbackId::DEFAULT).unwrap();
            at_risk(|| (0..2).for_each(|_| say(subscription.recv().unwrap().arg())));
        });
        child.tell(writes);
        let (said, died) = (child.last_words(), child.meets_trap());

        let (heir, mut got) = (client.subscribe(CallbackId::DEFAULT).unwrap(), Vec::new());
        while Census::of(&client).armed > 0 {
            let expiry = receive(&heir);
            got.push((expiry.arg(), expiry.is_redelivered()));
        }
        drop(heir);
        assert_each_fired(&said, &got, writes);
        assert_sound(&client);
        assert_eq!(Census::of(&client), calm, "after {writes} writes");
        died
    });
}

const KEY: &str = "a key of several words";

fn arm_key(client: &Client, arg: u64) {
    let stage = Stage::new(client.clone());
    let arm = Arm::at(Deadline::from_nanos(arg)).on(LCORE_0).arg(arg);
    client.arm_key(stage.slot, KEY, arm).unwrap();
}

/// Kills `victim` at each write in turn, and returns the arguments that this left the key with, in
/// order. `around` prepares each trial, and runs it.
fn fates_of_the_key(around: fn(&Stage, &mut dyn FnMut()), victim: Role) -> Vec<Option<u64>> {
    let (scene, client) = unserved();
    let (stage, calm, mut fates) = (Stage::new(client.clone()), Census::of(&client), Vec::new());
    until_it_survives(|writes| {
        let mut died = false;
        around(&stage, &mut || {
            let mut child = scene.spawn(victim);
            child.tell(writes);
            died = child.meets_trap();
            client.reclaim().unwrap();
        });
        assert_sound(&client);
        let found = client.find_key(CallbackId::DEFAULT, KEY).unwrap();
        let mut fired = Vec::new();
        stage.poll(1 << 20, |expiry| fired.push(*expiry));
        assert!(fired.iter().map(|expiry| expiry.timer()).eq(found), "{writes}: {fired:?}");
        fates.push(fired.pop().map(|expiry| {
            assert_eq!(expiry.key(), Some(KEY.as_bytes()));
            assert_eq!(expiry.deadline().as_nanos(), expiry.arg());
            expiry.arg()
        }));
        assert_eq!(Census::of(&client), calm, "after {writes} writes");
        died
    });
    fates.dedup();
    fates
}

#[test]
fn a_death_anywhere_in_arming_or_cancelling_a_key_leaves_it_as_before_or_as_after() {
    let victim = || {
        let client = attach();
        at_risk(|| {
            [100, 200].into_iter().for_each(|arg| arm_key(&client, arg));
            client.cancel_key(CallbackId::DEFAULT, KEY).unwrap();
        });
    };
    assert_eq!(fates_of_the_key(|_, trial| trial(), victim), [None, Some(100), Some(200), None]);
}

#[test]
fn so_does_one_in_arming_a_key_that_is_being_delivered() {
    let during_a_delivery = |stage: &Stage, trial: &mut dyn FnMut()| {
        let ticks = Arm::at(Deadline::from_nanos(50)).every(Duration::from_nanos(50));
        stage.client.arm_key(stage.slot, KEY, ticks).unwrap();
        stage.poll(50, |_| trial());
        // The old timer would tick for ever, so it becomes a one-shot.
        let timer = stage.client.find_key(CallbackId::DEFAULT, KEY).unwrap().unwrap();
        if stage.client.timer_info(timer).unwrap().unwrap().period.is_some() {
            arm_key(&stage.client, 100);
        }
    };
    let victim = || {
        let client = attach();
        at_risk(|| arm_key(&client, 200));
    };
    assert_eq!(fates_of_the_key(during_a_delivery, victim), [Some(100), Some(200)]);
}

#[test]
fn a_death_anywhere_in_giving_back_leaves_the_expiry_to_another_shared_subscriber() {
    let scene = Scene::new();
    let (_primary, client) = (scene.primary(), scene.attach());
    let heir = client.subscribe_shared(CallbackId::DEFAULT).unwrap();
    let calm = Census::of(&client);
    until_it_survives(|writes| {
        (0..2).for_each(|arg| send(&client, Arm::now().arg(arg)));
        let mut child = scene.spawn(|| {
            let subscription = attach().subscribe_shared(CallbackId::DEFAULT).unwrap();
            let [first, second] = [(); 2].map(|()| subscription.recv().unwrap());
            at_risk(|| {
                first.give_back(Duration::ZERO);
                second.hold().give_back(MS);
            });
        });
        child.tell(writes);
        let died = child.meets_trap();
        client.reclaim().unwrap();
        let mut got = [(); 2].map(|()| receive(&heir)).map(|e| (e.arg(), e.attempt()));
        got.sort_unstable();
        assert_eq!(got, [(0, 2), (1, 2)], "after {writes} writes");
        eventually("nothing is left", || Census::of(&client) == calm);
        assert_sound(&client);
        died
    });
}

#[test]
fn more_deaths_in_attaching_than_there_are_process_entries_keep_nobody_out() {
    let (scene, client) = Scene::without_primary();
    let calm = Census::of(&client);
    // So early that none lives to reclaim those before it.
    for writes in (1..4).cycle().take(shmtimer_layout::format::PROCESSES + 20) {
        let mut child = scene.spawn(|| drop(at_risk(attach)));
        child.tell(writes);
        assert!(child.meets_trap());
    }
    assert_eq!(Census::of(&client).processes, shmtimer_layout::format::PROCESSES);
    scene.spawn(|| drop(attach())).finish();
    assert_eq!(Census::of(&client), calm);
}
