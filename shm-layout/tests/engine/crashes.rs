//! A death at every write of every kind of operation.
//!
//! A scout runs a random script one step ahead. Whenever a step does something new (by kind of
//! operation, the state it meets and what happens to the skiplist), that step is run again in a
//! second world, killed after its first, second, … last write.

use std::collections::{BTreeMap, HashSet};

use shmtimer_layout::crash::{die_after, disarm, trap_after_accesses};
use shmtimer_layout::format::*;
use shmtimer_layout::{AdapterSettings, Arming, Expiry, Fault, Limits, Polled, Poster};

use crate::common::Take;
use crate::model::{Answer, KEYS, Model, Op, Script, Spread};
use crate::world::{Process, World, assert_sound, furnish, one_shot};

pub const VICTIM: u32 = 1;
const SURVIVOR: u32 = 2;
const REPAIRER: u32 = 3;
const END: u64 = 1 << 63;

/// What is armed: deadline, argument, callback ID, lcore and period.
type Census = BTreeMap<TimerId, Option<(u64, u64, CallbackId, usize, Option<u64>)>>;

fn expected(model: &Model) -> Census {
    let entry =
        |a: Arming| (a.deadline, a.arg, a.callback, a.lcore, a.schedule.map(|s| s.period.get()));
    model.timers.iter().map(|(&id, arming)| (id, arming.map(entry))).collect()
}

/// Finds out what is armed by having it all delivered. Also returns what came marked.
pub fn drain(process: &Process, slots: [SlotId; 2]) -> (Census, Vec<TimerId>) {
    let segment = process.segment();
    let allocated = segment.states().filter(|(_, state)| !state.is(Phase::Free));
    let mut census: Census = allocated.map(|(i, _)| (segment.timer_id(i), None)).collect();
    assert_eq!(segment.free_records.count(), census.len());
    let mut marked = Vec::new();
    let mut note = |expiry: &Expiry| {
        let period = segment.details[expiry.timer.0 as u32 as usize].period.get();
        let Expiry { deadline, arg, callback, lcore, periodic, .. } = *expiry;
        let entry = (deadline, arg, callback, lcore.into(), periodic.then_some(period));
        assert_eq!(census.insert(expiry.timer, Some(entry)), Some(None), "delivered twice");
        marked.extend((expiry.attempt > 1).then_some(expiry.timer));
        process.cancel(expiry.timer, None).unwrap();
    };
    let limits = Limits { now: END, count: !0, patient: false };
    // What a repair has just put back can be too new for the first poll.
    for _ in 0..2 {
        process.poll(slots[0], !0, limits, &mut note).unwrap();
        Poster::new(process).poll(slots[1], !0, limits).unwrap();
    }
    for callback in [CallbackId(0), CallbackId(1)] {
        while let Some(delivery) = process.take(callback, || END).unwrap() {
            note(delivery.expiry());
        }
    }
    (census, marked)
}

/// Kills `operation` after each number of writes in turn, and has `judge` look at what is left.
/// Returns how many writes it makes.
pub fn each_crash<T>(
    world: &World,
    pid: u32,
    mut operation: impl FnMut() -> T,
    mut judge: impl FnMut(u64),
) -> u64 {
    let start = world.snapshot();
    for writes in 0.. {
        let survived = die_after(writes, &mut operation).is_some();
        if !survived {
            world.kill(pid);
            judge(writes);
        }
        world.restore(&start);
        if survived {
            return writes;
        }
    }
    unreachable!()
}

struct Trial<'w> {
    world: &'w World,
    victim: Process<'w>,
    survivor: Process<'w>,
    slots: [SlotId; 2],
}

impl<'w> Trial<'w> {
    fn new(world: &'w World) -> Self {
        // A word that was never written names entry 0, which must not be the victim's.
        let (survivor, victim) = (world.join(SURVIVOR), world.join(VICTIM));
        Self { world, slots: furnish(&survivor), victim, survivor }
    }

    /// With `reclaim_first` unset, it is a waiter that meets the dead holder's locks.
    fn recover(&self, reclaim_first: bool) -> (Census, Vec<TimerId>) {
        if !reclaim_first {
            assert_sound(&self.survivor);
        }
        self.survivor.recovery().reclaim();
        assert_sound(&self.survivor);
        drain(&self.survivor, self.slots)
    }

    /// Has a service core meet the dead holder of a served list first, as it often will. And the
    /// repair of the large list must be quick, unless the death came while blocks were being linked.
    fn repair_as_a_service_core_would(&self) {
        let list = self.survivor.segment().list(self.slots[0].list(0));
        if list.head.len.get() > 2000 && list.intent.from.get() != Intent::RELINKING {
            trap_after_accesses(15_000, || panic!("the repair looked at too much"));
            self.survivor.next_deadline(self.slots[0], 1).unwrap();
            disarm();
        }
        for lcore in [0, 1, 127] {
            let list = self.survivor.segment().list(self.slots[1].list(lcore));
            if list.lock.holder().is_some() && list.head.len.get().is_multiple_of(2) {
                list.beacon.set_earliest(0);
                let limits = Limits { now: 0, count: 1, patient: false };
                let polled = Poster::new(&self.survivor).poll(self.slots[1], 1 << lcore, limits);
                assert_eq!(polled, Ok(Polled::default()));
            }
        }
    }

    /// `op` must have happened whole or not at all. A delivery that was seen may be repeated, marked.
    fn crash_everywhere(&self, op: Op, before: &Model, after: &Model, repairer_dies: bool) -> u64 {
        let given_back = &before.attempts;
        let (before, after) = (expected(before), expected(after));
        let seen = std::cell::RefCell::new(Vec::new());
        let verdict = |(census, marked): (Census, Vec<TimerId>), writes| {
            let seen: Vec<_> = seen.borrow().iter().map(|expiry: &Expiry| expiry.timer).collect();
            let delivers = matches!(op, Op::Poll { .. } | Op::Take(..) | Op::GiveBack { .. });
            let undone = census == before && seen.iter().all(|id| marked.contains(id));
            let done = census == after && (!delivers || !seen.is_empty());
            assert!(undone || done, "{op:?}, killed after {writes} writes");
            assert!(delivers || marked.iter().all(|id| given_back.contains_key(id)));
        };
        let operation = || {
            seen.borrow_mut().clear();
            op.run(&self.victim, &mut seen.borrow_mut())
        };
        each_crash(self.world, VICTIM, operation, |writes| {
            if !repairer_dies {
                self.repair_as_a_service_core_would();
            }
            if repairer_dies && writes % 8 == 7 {
                let repair = || self.world.join(REPAIRER).recovery().reclaim();
                each_crash(self.world, REPAIRER, repair, |m| {
                    verdict(self.recover(m % 2 == 0), writes)
                });
            }
            verdict(self.recover(writes % 2 == 0), writes);
        })
    }
}

/// What sets an operation apart, as far as the writes that it makes go.
fn describe(op: Op, process: &Process) -> String {
    let meets = |id| process.state(id).map(|s| (s.phase(), s.has(Flags::PERIODIC), s.list())).ok();
    match op {
        Op::Arm(id, arming) => {
            let met = meets(id).map(|(phase, periodic, list)| {
                (phase, periodic, list == arming.slot.list(arming.lcore))
            });
            let record = &process.segment().records[id.0 as u32 as usize];
            let moves =
                (record.arg.get() == arming.arg).then(|| record.deadline() <= arming.deadline);
            format!("arm {met:?} {} {moves:?}", arming.schedule.is_some())
        }
        Op::Cancel(id) => format!("cancel {:?}", meets(id).map(|met| (met.0, met.1))),
        Op::Free(id) => format!("free {:?}", meets(id).map(|met| (met.0, met.1))),
        Op::Poll { slot, .. } => format!("poll {:?}", slot.kind()),
        Op::Take(..) => "take".into(),
        Op::Withdraw(id) => format!("withdraw {:?}", meets(id).map(|met| (met.0, met.1))),
        Op::ArmNewAt(..) => "arm new at".into(),
        Op::GiveBack { .. } => "give back".into(),
        Op::ArmKey { key, arming, if_absent } => {
            let met = process.keys().find(arming.callback, &[key]).unwrap().and_then(meets);
            format!("arm key {:?} {if_absent}", met.map(|met| met.0))
        }
        Op::CancelKey(callback, key) => {
            let met = process.keys().find(callback, &[key]).unwrap().and_then(meets);
            format!("cancel key {:?}", met.map(|met| met.0))
        }
        Op::Allocate => "allocate".into(),
        Op::ArmNew(_) => "arm new".into(),
    }
}

/// Blocks, nodes and lanes of the first list, and whether it has staged much.
fn shape(process: &Process) -> [i64; 4] {
    let (segment, head) = (process.segment(), &process.segment().list(ListId::new(0)).head);
    let staging = head.staging.get().checked_sub(1);
    let staged = staging.map_or(0, |id| segment.blocks[id as usize].occupied.get().count_ones());
    [head.blocks.get(), segment.free_nodes.count() as u32, head.height.get(), (staged > 8).into()]
        .map(i64::from)
}

/// Returns the kinds of step that were crashed.
fn explore(
    script: impl Fn([SlotId; 2]) -> Script,
    phases: &[(usize, usize)],
    repairer_dies: bool,
) -> HashSet<String> {
    let spare = if script([SlotId(0); 2]).keys { 2 * u32::from(KEYS) + 2 } else { 1 };
    let worlds = [(); 2].map(|()| World::new(phases[0].0 as u32 + spare));
    let [scout, trial] = worlds.each_ref().map(Trial::new);
    let (mut script, mut model, mut kinds) =
        (script(scout.slots), Model::default(), HashSet::new());
    // A world cannot be restored to before it had its chunks.
    for process in [&scout.victim, &trial.victim].into_iter().filter(|_| script.keys) {
        process.keys().arm(b"first", &one_shot(scout.slots[0], 0), false).unwrap();
        process.keys().cancel(CallbackId::DEFAULT, b"first").unwrap();
    }
    for &(target, steps) in phases {
        script.target = target;
        for _ in 0..steps {
            let mut op = script.next_for(&model);
            if let Op::Poll { slot, count, .. } = &mut op
                && slot.kind() != SlotKind::Served
            {
                *count = 1;
            }
            let (met, old_shape, mut delivered) =
                (describe(op, &scout.victim), shape(&scout.victim), Vec::new());
            let answer = op.run(&scout.victim, &mut delivered);
            let change: Vec<_> = shape(&scout.victim)
                .iter()
                .zip(old_shape)
                .map(|(new, old)| (new - old).signum())
                .collect();
            let kind = if script.one_list {
                format!("{change:?} {}", old_shape[2])
            } else if script.keys && !op.is_about_keys(&delivered) {
                "other".into()
            } else {
                let freed =
                    delivered.first().map(|e| (e.periodic, scout.victim.state(e.timer).is_ok()));
                format!("{met} {freed:?}")
            };
            let is_idle_poll = matches!(op, Op::Poll { .. } | Op::Take(..)) && delivered.is_empty();
            let posts = !script.keys
                && matches!(op, Op::Poll { slot, .. } if slot.kind() == SlotKind::Served);
            // Posts differ in nothing that the scout can see, so many are tried.
            let fresh =
                kinds.insert(kind) || posts && is_idle_poll && script.serial.is_multiple_of(200);
            let before = fresh.then(|| model.clone());
            model.follow(op, &answer, &delivered);
            if let Some(before) = before {
                trial.crash_everywhere(op, &before, &model, repairer_dies);
            }
            assert_eq!(op.run(&trial.victim, &mut Vec::new()), answer);
            script.note(&answer);
        }
    }
    kinds
}

#[test]
fn every_change_of_state_is_whole_or_absent_after_a_death_at_any_write() {
    let script = |slots| Script::new(1, slots, Spread::Random(400), false);
    let kinds = explore(script, &[(30, 6000), (0, 50), (30, 500), (0, 100)], false);
    for kind in [
        "arm Some((Queued, true, false)) true None None",
        "arm Some((Pending, false, true)) false Some(true) None",
        "arm Some((Pending, false, true)) false Some(false) None",
        "take Some((true, true))",
        "take Some((false, false))",
    ] {
        assert!(kinds.contains(kind), "no {kind} among {kinds:#?}");
    }
}

#[test]
fn so_is_every_change_by_key_and_every_giving_back() {
    let script = |slots| Script { keys: true, ..Script::new(4, slots, Spread::Random(100), false) };
    let kinds = explore(script, &[(4, 3000)], false);
    for kind in [
        "arm key None true None",
        "arm key Some(Idle) true None",
        "arm key Some(Queued) false None",
        "cancel key Some(Pending) None",
        "take Some((false, false))",
        "give back Some((false, true))",
    ] {
        assert!(kinds.contains(kind), "no {kind} among {kinds:#?}");
    }
}

#[test]
fn every_split_merge_and_flush_is_repaired_after_a_death_at_any_write() {
    let script = |slots| Script::new(2, slots, Spread::Random(1 << 30), true);
    let kinds = explore(script, &[(12_000, 22_000), (0, 40_000)], false);
    // With so many lanes, changes in: blocks, nodes, lanes, and the staging block's fill.
    let splits = ["[1, 0, 0, 0] 1", "[1, 1, 1, 0] 1", "[1, 1, 0, 0] 2", "[1, 1, 1, 0] 2"];
    let merges = ["[-1, 0, 0, 0] 2", "[-1, -1, 0, 0] 2", "[-1, -1, -1, 0] 2", "[0, 0, 0, -1] 3"];
    for kind in splits.into_iter().chain(merges) {
        assert!(kinds.contains(kind), "no {kind} among {kinds:#?}");
    }
}

#[test]
fn the_repairer_may_die_at_any_write_too() {
    let script = |slots| Script::new(3, slots, Spread::Random(60), false);
    assert!(explore(script, &[(3, 40)], true).len() > 5);
}

#[test]
fn a_death_at_any_write_of_a_long_poll_loses_nothing_and_marks_a_repeat() {
    let world = World::new(12);
    let trial = Trial::new(&world);
    let (slot, lcore, callback) = (trial.slots[0], 0, CallbackId(0));
    let arming = |deadline| Arming {
        slot,
        lcore,
        deadline,
        schedule: None,
        callback,
        arg: 0,
        free_on_delivery: false,
    };
    let ids: Vec<_> = (1..=12).map(|due| trial.survivor.arm_new(&arming(due)).unwrap()).collect();
    let seen = std::cell::RefCell::new(Vec::new());
    let poll = || {
        seen.borrow_mut().clear();
        Op::Poll { slot, lcores: 1, now: 12, count: !0 }.run(&trial.victim, &mut seen.borrow_mut())
    };
    each_crash(&world, VICTIM, poll, |writes| {
        let (census, marked) = trial.recover(writes % 2 == 0);
        assert!(marked.len() <= 1);
        for id in &ids {
            let was_seen = seen.borrow().iter().any(|expiry: &Expiry| expiry.timer == *id);
            let comes_again = census[id].is_some();
            assert!(was_seen != comes_again || marked.contains(id), "after {writes} writes");
        }
    });
}

#[test]
fn a_poster_that_dies_leaves_no_subscriber_deaf_even_if_its_expiry_is_then_cancelled() {
    let world = World::new(1);
    let Trial { victim, survivor, slots: [_, slot], .. } = Trial::new(&world);
    let (lcore, deadline, callback) = (0, 5, CallbackId(0));
    let arming =
        Arming { slot, lcore, deadline, schedule: None, callback, arg: 0, free_on_delivery: false };
    let id = survivor.allocate(false).unwrap();
    survivor.arm(id, &arming).unwrap();
    let subscriber = survivor.queues().subscribe(callback).unwrap();
    survivor.queues().await_post(callback, subscriber, Waiters::DESCRIPTOR).unwrap();
    let poll = Op::Poll { slot, lcores: 1, now: 5, count: !0 };
    each_crash(
        &world,
        VICTIM,
        || poll.run(&victim, &mut Vec::new()),
        |writes| {
            // Its wake-up is no write, so any death may have come before it.
            world.descriptor_woken.set(false);
            survivor.cancel(id, None).unwrap();
            survivor.recovery().reclaim();
            survivor.arm(id, &arming).unwrap();
            poll.run(&survivor, &mut Vec::new());
            assert!(world.descriptor_woken.get(), "after {writes} writes");
        },
    );
}

#[test]
fn the_tables_survive_a_death_at_any_write() {
    let world = World::new(16);
    let Trial { victim, survivor, slots, .. } = Trial::new(&world);
    let doomed = survivor
        .registry()
        .allocate_slot("doomed", SlotKind::Polled, AdapterSettings::default())
        .unwrap();
    let arming = |slot| {
        let (lcore, deadline, callback) = (5, 9, CallbackId(1));
        Arming { slot, lcore, deadline, schedule: None, callback, arg: 0, free_on_delivery: false }
    };
    let bystander = survivor.arm_new(&arming(slots[0])).unwrap();
    let whole_life = || {
        victim.claim_lcore(5).unwrap();
        victim.queues().subscribe(victim.registry().register_callback("third").unwrap()).unwrap();
        victim
            .registry()
            .allocate_slot("new", SlotKind::Served, AdapterSettings::default())
            .unwrap();
        assert_eq!(victim.registry().free_slot(slots[0]), Err(Fault::SlotInUse(1)));
        victim.registry().free_slot(doomed).unwrap();
        for slot in slots {
            victim.arm(victim.allocate(true).unwrap(), &arming(slot)).unwrap();
        }
        victim.allocate_row(3).unwrap().unwrap();
        victim.leave(false);
    };
    let writes = each_crash(&world, VICTIM, whole_life, |_| {
        survivor.recovery().reclaim();
        assert_sound(&survivor);
        assert!(!survivor.has_company());
        survivor.claim_lcore(5).unwrap();
        assert_eq!(survivor.registry().register_callback("third"), Ok(CallbackId(2)));
        survivor.queues().subscribe(CallbackId(2)).unwrap();
        assert_eq!(
            survivor.registry().find_slot("doomed").is_some(),
            survivor.registry().free_slot(doomed).is_ok()
        );
        survivor
            .registry()
            .find_slot("new")
            .inspect(|&slot| survivor.registry().free_slot(slot).unwrap());
        let again = Op::Arm(bystander, arming(slots[0])).run(&survivor, &mut Vec::new());
        assert_eq!(again, Answer::Done);
        assert_eq!(drain(&survivor, slots).0.into_keys().collect::<Vec<_>>(), [bystander]);
    });
    assert!(writes > 100);
}

#[test]
fn deaths_while_joining_never_fill_the_process_table() {
    let world = World::new(1);
    for pid in 0..2 * PROCESSES as u32 {
        die_after(u64::from(pid) % 9, || world.join(pid));
        world.kill(pid);
    }
    assert_sound(&world.join(!0));
}

#[test]
fn a_sweep_shares_its_cpu_but_not_for_long_with_a_thread_that_spins() {
    let time_given_away = |time_slice| {
        let world = World::new(1 << 18);
        let survivor = world.join(1);
        let _victims = [2, 3].map(|pid| world.join(pid));
        [2, 3].into_iter().for_each(|pid| world.kill(pid));
        world.time_slice.set(time_slice);
        assert_eq!(survivor.recovery().reclaim_in_background(), [2, 3]);
        world.clock.get()
    };
    assert_eq!(time_given_away(1000), 2 * 32 * 1000);
    assert_eq!(time_given_away(4_000_000), 20_000_000);
}
