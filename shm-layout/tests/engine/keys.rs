//! Keys: a large index, damage to it, and a pause or a death at every access.

use std::cell::RefCell;
use std::num::NonZeroU64;
use std::rc::Rc;

use shmtimer_layout::format::*;
use shmtimer_layout::{Arming, Fault, Found, Keyed, Policy, Schedule, crash};

use crate::common::Take;
use crate::crashes::VICTIM;
use crate::model::Op;
use crate::world::{Process, World, assert_sound, furnish, one_shot};

const CALLBACK: CallbackId = CallbackId::DEFAULT;
const KEY: &[u8] = b"the key";
const TICKS: Schedule = Schedule { period: NonZeroU64::new(1000).unwrap(), policy: Policy::Skip };

fn armed(outcome: shmtimer_layout::Result<Keyed>) -> TimerId {
    let Ok(Keyed::Armed(id)) = outcome else { panic!("{outcome:?}") };
    id
}

#[test]
fn keys_beyond_one_level_are_all_found_and_their_memory_is_taken_as_needed_and_reused() {
    const KEYS: u64 = 250_000;
    let world = World::new(KEYS as u32);
    let process = world.join(1);
    let (slot, segment) = (furnish(&process)[0], process.segment());
    let key = |round: u64, n: u64| format!("{round}:{n:0width$}", width = (n % 63) as usize);
    assert_eq!(process.keys().find(CALLBACK, KEY), Ok(None));
    assert_eq!(segment.key_memory(), 0);
    for round in 0..2 {
        let arm =
            |n| armed(process.keys().arm(key(round, n).as_bytes(), &one_shot(slot, n), false));
        let mut ids = vec![arm(0)];
        assert!(round > 0 || segment.key_memory() == 2 * CHUNK_SIZE);
        ids.extend((1..KEYS).map(arm));
        assert_eq!(segment.key_memory(), (9 + 1 + 4) * CHUNK_SIZE);
        assert_sound(&process);
        for (n, id) in (0..).zip(ids) {
            assert_eq!(process.keys().find(CallbackId(1), key(round, n).as_bytes()), Ok(None));
            assert_eq!(process.keys().find(CALLBACK, key(round, n).as_bytes()), Ok(Some(id)));
            assert_eq!(
                process.keys().cancel(CALLBACK, key(round, n).as_bytes()),
                Ok(Found::Cancelled)
            );
        }
        // Cells keep their bytes, but the index is as it was: no entry and no count is left.
        let index = [1].into_iter().flat_map(|position| world.storage.chunk_words().nth(position));
        assert!(index.flatten().all(|word| word.get() == 0));
    }
}

#[test]
fn keys_that_differ_only_in_trailing_zeroes_are_different_keys() {
    let world = World::new(MAX_KEY as u32);
    let process = world.join(1);
    let arming = one_shot(furnish(&process)[0], 5);
    (1..=MAX_KEY).for_each(|len| _ = armed(process.keys().arm(&vec![0; len], &arming, true)));
    for len in [0, MAX_KEY + 1] {
        assert_eq!(process.keys().arm(&vec![0; len], &arming, false), Err(Fault::KeyLength));
    }
}

#[test]
fn keys_and_growth_share_the_file_in_any_order() {
    let world = World::new(10);
    let process = world.join(1);
    let slot = furnish(&process)[0];
    let mut ids = Vec::new();
    for capacity in [10, 20_000, 40_000] {
        world.storage.grow(capacity);
        let arm = |n: u32| armed(process.keys().arm(&n.to_le_bytes(), &one_shot(slot, 5), true));
        ids.extend((ids.len() as u32..capacity).map(arm));
    }
    let chunks = Chunks::new(world.storage.heap().clone());
    let newcomer = world.storage.segment_through(&chunks);
    newcomer.catch_up().unwrap();
    for (n, id) in (0_u32..).zip(ids) {
        assert_eq!(
            newcomer.describe(id.index()).unwrap().unwrap().key.unwrap().as_bytes(),
            n.to_le_bytes()
        );
    }
    assert_sound(&process);
}

#[test]
fn a_repair_finds_every_key_again_after_the_index_is_wiped() {
    let world = World::new(100);
    let process = world.join(1);
    let slot = furnish(&process)[0];
    let arm = |n: u8| armed(process.keys().arm(&[n], &one_shot(slot, 5), false));
    let ids: Vec<_> = (0..99).map(arm).collect();
    world.storage.chunk_words().nth(1).unwrap().iter().for_each(|word| word.set(0));
    process.segment().tables.keys.levels.set(3);
    assert_ne!(process.recovery().check(), Ok(Vec::new()));
    assert_eq!(process.recovery().repair(), Ok(0));
    assert_sound(&process);
    assert_eq!((0..99).map(arm).collect::<Vec<_>>(), ids);
}

#[test]
fn a_death_at_any_write_of_the_first_key_leaves_it_whole_or_absent() {
    for writes in 0.. {
        let world = World::new(2);
        let (survivor, victim) = (world.join(2), world.join(VICTIM));
        let arming = one_shot(furnish(&survivor)[0], 5);
        let survived =
            crash::die_after(writes, || victim.keys().arm(KEY, &arming, false)).is_some();
        world.kill(VICTIM);
        let (Keyed::Armed(id) | Keyed::Present(id)) =
            survivor.keys().arm(KEY, &arming, true).unwrap();
        survivor.recovery().reclaim();
        assert_sound(&survivor);
        assert_eq!(survivor.keys().find(CALLBACK, KEY), Ok(Some(id)));
        assert_eq!(
            (survivor.segment().free_records.count(), survivor.segment().key_memory()),
            (1, 2 * CHUNK_SIZE)
        );
        if survived {
            return assert!(writes > 10);
        }
    }
}

/// A key's timer, as the model has it: its argument, and whether an expiry is to come.
type Modelled = Option<(u64, bool)>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Start {
    Absent,
    Idle,
    Pending,
    /// A third process is delivering it.
    Running,
    RunningPeriodic,
}

#[derive(Clone, Copy, Debug)]
enum Call {
    Arm { arg: u64, if_absent: bool },
    Cancel,
    Find,
}

impl Call {
    fn all(arg: u64) -> [Self; 4] {
        [
            Self::Arm { arg, if_absent: false },
            Self::Arm { arg, if_absent: true },
            Self::Cancel,
            Self::Find,
        ]
    }

    /// Whether it armed, or else found the key. `None` if it had to wait, and changed nothing.
    fn run(self, process: &Process, slot: SlotId) -> Option<bool> {
        let answer = match self {
            Self::Arm { arg, if_absent } => {
                let outcome =
                    process.keys().arm(KEY, &Arming { arg, ..one_shot(slot, 500) }, if_absent);
                outcome.map(|outcome| matches!(outcome, Keyed::Armed(_)))
            }
            Self::Cancel => process.keys().cancel(CALLBACK, KEY).map(|_| true),
            Self::Find => process.keys().find(CALLBACK, KEY).map(|id| id.is_some()),
        };
        answer.inspect_err(|fault| assert!(matches!(fault, Fault::Locked(_)), "{fault:?}")).ok()
    }

    fn follow(self, timer: Modelled) -> (Modelled, bool) {
        match (self, timer) {
            (Self::Arm { if_absent: true, .. }, Some((_, true))) => (timer, false),
            (Self::Arm { arg, .. }, _) => (Some((arg, true)), true),
            (Self::Cancel, _) => (None, true),
            (Self::Find, _) => (timer, timer.is_some()),
        }
    }
}

thread_local!(static MEANWHILE: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) });

#[derive(Clone, Copy)]
struct Stage {
    world: &'static World,
    victim: &'static Process<'static>,
    other: &'static Process<'static>,
    slot: SlotId,
    start: Modelled,
}

impl Stage {
    fn new(start: Start) -> Self {
        let world = &*Box::leak(Box::new(World::new(8)));
        let [other, victim, third] =
            [2, VICTIM, 3].map(|pid| &*Box::leak(Box::new(world.join(pid))));
        let slot = furnish(other)[1];
        let schedule = (start == Start::RunningPeriodic).then_some(TICKS);
        // Its record is the lowest, so that each of two rivals is sometimes the higher.
        let low = armed(other.keys().arm(b"another", &one_shot(slot, 900), false));
        let id = armed(other.keys().arm(
            KEY,
            &Arming { schedule, arg: 7, ..one_shot(slot, 100) },
            false,
        ));
        let used = world.key_words_in_use();
        other.free(low).unwrap();
        match start {
            Start::Absent => _ = other.free(id).unwrap(),
            Start::Idle => _ = other.cancel(id, None).unwrap(),
            Start::Pending => {}
            Start::Running | Start::RunningPeriodic => {
                Op::Poll { slot, lcores: 1, now: 100, count: !0 }.run(other, &mut Vec::new());
                std::mem::forget(third.take(CALLBACK, || 100).unwrap().unwrap());
            }
        }
        world.key_words.replace(used);
        let to_come = matches!(start, Start::Pending | Start::RunningPeriodic);
        Self { world, victim, other, slot, start: (start != Start::Absent).then_some((7, to_come)) }
    }

    /// Returns false if the victim finished before its `accesses`th access.
    fn trial(self, own: Call, accesses: u64, meanwhile: Call, killed: bool) -> bool {
        let Self { world, victim, other, slot, .. } = self;
        let during = Rc::new(RefCell::new(None));
        let answer = during.clone();
        MEANWHILE.set(Some(Box::new(move || {
            // No other key may wait. This one keeps a record from the rival in every other trial.
            let another = armed(other.keys().arm(b"another", &one_shot(slot, 900), true));
            if accesses.is_multiple_of(2) {
                assert_eq!(other.keys().cancel(CALLBACK, b"another"), Ok(Found::Cancelled));
            }
            *answer.borrow_mut() = meanwhile.run(other, slot);
            let _ = other.free(another);
            if killed {
                crash::die();
            }
        })));
        crash::trap_after_accesses(accesses, || MEANWHILE.take().unwrap()());
        let victims = crash::unless_killed(|| own.run(victim, slot).expect("nobody is in its way"));
        if MEANWHILE.take().is_some() {
            return false;
        }
        if killed {
            world.kill(VICTIM);
            other.recovery().reclaim();
        }
        other.lists().tidy();
        assert_sound(other);

        let segment = other.segment();
        let timers: Vec<_> = (0..8).filter_map(|index| segment.describe(index).unwrap()).collect();
        assert!(timers.len() <= 1 && segment.states().all(|(_, state)| !state.is(Phase::Claimed)));
        assert_eq!(other.keys().find(CALLBACK, KEY), Ok(timers.first().map(|timer| timer.id)));
        let end = timers.first().map(|timer| (timer.arg, timer.state.has_expiry_to_come()));
        let (own, others) =
            (Some((own, victims)), during.take().map(|answer| (meanwhile, Some(answer))));
        let explains = |calls: &[Option<(Call, Option<bool>)>; 2]| {
            let last = calls.iter().flatten().try_fold(self.start, |timer, &(call, answer)| {
                let (timer, expected) = call.follow(timer);
                answer.is_none_or(|answer| answer == expected).then_some(timer)
            });
            last == Some(end)
        };
        let orders = [[own, others], [others, own], [others, own.filter(|_| !killed)]];
        assert!(orders.iter().any(explains), "{own:?} and {others:?} left {end:?}");
        true
    }
}

/// As in `pauses.rs`, each access meets only every so many of the things that can happen meanwhile.
#[test]
fn a_pause_or_a_death_at_any_access_holds_up_no_other_key_and_never_doubles_this_one() {
    use Start::*;
    let (stride, mut trials) = (crate::pauses::stride().min(3), 0);
    for start in [Absent, Idle, Pending, Running, RunningPeriodic] {
        let stage = Stage::new(start);
        let (snapshot, used) = (stage.world.snapshot(), stage.world.words_in_use());
        for own in Call::all(1) {
            'accesses: for accesses in 0.. {
                let cases = Call::all(2).into_iter().flat_map(|call| [(call, false), (call, true)]);
                for (meanwhile, killed) in cases.skip(accesses as usize % stride).step_by(stride) {
                    let trial = std::panic::AssertUnwindSafe(|| {
                        stage.trial(own, accesses, meanwhile, killed)
                    });
                    let paused = std::panic::catch_unwind(trial).unwrap_or_else(|_| {
                        panic!("{start:?}: {own:?} paused after {accesses}, killed {killed}, meanwhile {meanwhile:?}")
                    });
                    stage.world.restore_only(&snapshot, &used);
                    if !paused {
                        break 'accesses;
                    }
                    trials += 1;
                }
            }
        }
        assert!(stage.world.snapshot() == snapshot, "a word outside those in use was changed");
    }
    assert!(trials > 3000, "only {trials} trials");
}

#[test]
fn a_key_with_many_unfinished_deliveries_takes_no_more_of_the_index() {
    let world = World::new(200);
    let [process, consumer] = [1, 2].map(|pid| world.join(pid));
    let slot = furnish(&process)[1];
    let deliver = |n: u32| {
        if n.is_multiple_of(3) {
            process.keys().cancel(CALLBACK, KEY).unwrap();
        }
        armed(process.keys().arm(KEY, &one_shot(slot, 5), false));
        Op::Poll { slot, lcores: 1, now: 5, count: !0 }.run(&process, &mut Vec::new());
        consumer.take(CALLBACK, || 5).unwrap().unwrap()
    };
    let unfinished: Vec<_> = (0..200).map(deliver).collect();
    assert_eq!(process.segment().key_memory(), 2 * CHUNK_SIZE);
    assert_sound(&process);
    drop(unfinished);
    assert!(world.storage.chunk_words().nth(1).unwrap().iter().all(|word| word.get() == 0));
}

/// Each new timer's entry lies on the other side of the old one's, so a search can pass both by.
#[test]
fn a_look_up_never_misses_a_key_that_gets_new_timers_meanwhile() {
    let world = &*Box::leak(Box::new(World::new(2)));
    let [seeker, armer, consumer] = [1, 2, 3].map(|pid| &*Box::leak(Box::new(world.join(pid))));
    let slot = furnish(armer)[1];
    let arming = Arming { schedule: Some(TICKS), ..one_shot(slot, 5) };
    let replace = move || {
        Op::Poll { slot, lcores: 1, now: 5, count: !0 }.run(armer, &mut Vec::new());
        let _delivery = consumer.take(CALLBACK, || 5).unwrap();
        armed(armer.keys().arm(KEY, &arming, false));
    };
    let after = |accesses, action: Box<dyn FnOnce()>| {
        MEANWHILE.set(Some(action));
        crash::trap_after_accesses(accesses, || MEANWHILE.take().unwrap()());
    };
    replace();
    for (first, second) in (0..12).flat_map(|first| (0..24).map(move |second| (first, second))) {
        for _ in 0..3 {
            replace();
            let twice = move || {
                replace();
                after(second, Box::new(replace));
            };
            after(first, Box::new(twice));
            let found = seeker.keys().find(CALLBACK, KEY).unwrap();
            crash::disarm();
            assert!(found.is_some(), "replaced after {first} accesses, and {second} more");
        }
    }
}
