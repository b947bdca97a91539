//! A pause at every read and write of every kind of operation.
//!
//! A victim's operation on one timer is stopped at each of its accesses in turn. Meanwhile another
//! process does each kind of operation to that timer, and then polls until the victim's list has been
//! evacuated. The victim resumes or is killed. What everybody saw must fit some order of events.

use std::cell::RefCell;
use std::num::NonZeroU64;
use std::rc::Rc;

use shmtimer_layout::format::*;
use shmtimer_layout::{Arming, Expiry, Fault, Found, Policy, Schedule, crash};

use crate::common::Take;
use crate::model::{Answer, Op};
use crate::world::{Process, World, assert_sound, furnish, one_shot};

const VICTIM: u32 = 1;
/// The timer is due at the first, and the bystanders by the second.
const FIRST: u64 = 100;
const LAST: u64 = 500;
const TICKS: Schedule = Schedule { period: NonZeroU64::new(10_000).unwrap(), policy: Policy::Skip };
/// By the host's clock. A third of the pauses last so long.
const A_MINUTE: u64 = 60_000_000_000;
const BYSTANDERS: CallbackId = CallbackId(1);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Start {
    Idle,
    Pending,
    Periodic,
    /// Only in the served slot.
    Queued,
    /// It was brought forward while the list was stalled.
    Loose,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Do(Op),
    /// Frees the timer, and arms a new one in its record if that is free by then.
    Recycle(TimerId, Arming),
    Tidy,
}

#[derive(Clone, Copy, Debug)]
enum Event {
    Answered(Op, Answer),
    Delivered(Expiry),
}

#[derive(Clone, Copy)]
struct Stage {
    world: &'static World,
    victim: &'static Process<'static>,
    other: &'static Process<'static>,
    slot: SlotId,
    timer: TimerId,
    arming: Option<Arming>,
    /// Whether a third process is paused with the list locked until the victim goes on.
    stalled: bool,
}

thread_local!(static MEANWHILE: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) });

impl Stage {
    fn new(kind: SlotKind, start: Start, stalled: bool) -> Self {
        let world = &*Box::leak(Box::new(World::new(8)));
        let [other, victim, third] =
            [2, VICTIM, 3].map(|pid| &*Box::leak(Box::new(world.join(pid))));
        let slot = furnish(other)[usize::from(kind == SlotKind::Served)];
        for (deadline, schedule) in [(200, None), (300, Some(TICKS)), (1 << 50, None)] {
            other
                .arm_new(&Arming { schedule, callback: BYSTANDERS, ..one_shot(slot, deadline) })
                .unwrap();
        }
        let timer = other.arm_new(&Arming { lcore: 1, arg: 7, ..one_shot(slot, 1 << 40) }).unwrap();
        other.cancel(timer, None).unwrap();
        let schedule = (start == Start::Periodic).then_some(TICKS);
        let arming =
            (start != Start::Idle).then_some(Arming { schedule, arg: 7, ..one_shot(slot, FIRST) });
        let lock = &other.segment().list(slot.list(0)).lock;
        if let Some(arming) = arming {
            other.arm(timer, &Arming { deadline: 1 << 40, ..arming }).unwrap();
            assert!(start != Start::Loose || lock.take(Holder::NOBODY, third.me()));
            other.arm(timer, &arming).unwrap();
            lock.release();
        }
        let now = if start == Start::Queued { FIRST } else { 10 };
        Op::Poll { slot, lcores: 1, now, count: !0 }.run(other, &mut Vec::new());
        other.segment().list(slot.list(0)).beacon.open_epoch(10);
        assert!(!stalled || lock.take(Holder::NOBODY, third.me()));
        Self { world, victim, other, slot, timer, arming, stalled }
    }

    /// Each changes the timer in its own way. `base` keeps two processes' arguments apart.
    fn actions(self, base: u64) -> Vec<Action> {
        let Self { slot, timer, .. } = self;
        let same = self.arming.unwrap_or(Arming { arg: 7, ..one_shot(slot, FIRST) });
        let armings = [
            Arming { deadline: 150 + base, ..same },
            Arming { deadline: 50 + base, ..same },
            Arming { deadline: 5 + base, ..same },
            Arming { deadline: 160 + base, lcore: 1, ..same },
            Arming { arg: 20 + base, ..same },
            Arming {
                deadline: 170 + base,
                schedule: Some(Schedule { policy: Policy::Delay, ..TICKS }),
                ..same
            },
        ];
        let mut ops: Vec<_> = armings.map(|arming| Op::Arm(timer, arming)).into();
        ops.extend([
            Op::Cancel(timer),
            Op::Free(timer),
            Op::Poll { slot, lcores: !0, now: FIRST, count: !0 },
        ]);
        ops.extend(
            (slot.kind() == SlotKind::Served).then_some(Op::Take(CallbackId::DEFAULT, FIRST)),
        );
        let recycle =
            Action::Recycle(timer, Arming { callback: BYSTANDERS, ..one_shot(slot, 400 + base) });
        ops.into_iter().map(Action::Do).chain([recycle, Action::Tidy]).collect()
    }

    /// Appends to `events` as it goes, so that a death keeps what came before.
    fn perform(
        self,
        process: &Process,
        action: Action,
        events: &mut Vec<Event>,
        delivered: &mut Vec<Expiry>,
    ) {
        match action {
            Action::Do(op) => {
                let answer = op.run(process, delivered);
                events.push(Event::Answered(op, answer));
            }
            Action::Recycle(timer, arming) => {
                self.perform(process, Action::Do(Op::Free(timer)), events, delivered);
                self.perform(process, Action::Do(Op::ArmNew(arming)), events, delivered);
            }
            Action::Tidy => _ = process.lists().tidy(),
        }
    }

    /// Has everything delivered that is due at last, however long a stall has to be waited out.
    fn drain(self) -> Vec<Expiry> {
        let mut delivered = Vec::new();
        for _ in 0..3 {
            self.world.clock.set(self.world.clock.get() + 11_000_000);
            let poll = Op::Poll { slot: self.slot, lcores: !0, now: LAST, count: !0 };
            assert_eq!(poll.run(self.other, &mut delivered), Answer::Done);
        }
        for callback in [CallbackId::DEFAULT, BYSTANDERS] {
            while let Ok(Some(delivery)) = self.other.take(callback, || LAST) {
                delivered.push(*delivery.expiry());
            }
        }
        delivered
    }

    fn raw_state(self) -> State {
        self.other.segment().records[self.timer.0 as u32 as usize].state()
    }

    /// What happens while the victim is paused. Only the timer that it has to itself may wait.
    fn meanwhile(self, action: Action, events: &mut Vec<Event>) {
        let queue = &self.other.segment().callback(CallbackId::DEFAULT).queue;
        let has_queue = queue.head.lock.holder().or(queue.tail.lock.holder()).is_some();
        let is_the_victims = matches!(self.raw_state().phase(), Phase::Arming | Phase::Running);
        let mut delivered = Vec::new();
        self.perform(self.other, action, events, &mut delivered);
        for event in events.iter() {
            let waits = matches!(
                event,
                Event::Answered(
                    _,
                    Answer::Found(Found::Running(_))
                        | Answer::Refused(Fault::Locked(_) | Fault::Running(_))
                )
            );
            assert!(
                !waits
                    || is_the_victims
                    || has_queue && matches!(event, Event::Answered(Op::Take(..), _)),
                "{event:?}"
            );
        }
        delivered.extend(self.drain());
        for deadline in [200, 300] {
            assert!(
                delivered.iter().any(|e| (e.callback, e.deadline) == (BYSTANDERS, deadline)),
                "{deadline} was held up"
            );
        }
        if let Ok((state, deadline)) = self.other.deadline(self.timer) {
            assert!(
                !state.is_armed() || deadline > LAST || is_the_victims || has_queue,
                "the timer was held up"
            );
        }
        events.extend(delivered.into_iter().map(Event::Delivered));
    }

    /// Returns false if the victim finished before its `accesses`th access.
    fn trial(self, own: Action, accesses: u64, meanwhile: Action, killed: bool) -> bool {
        let during = Rc::new(RefCell::new(Vec::new()));
        let events = during.clone();
        MEANWHILE.set(Some(Box::new(move || {
            self.meanwhile(meanwhile, &mut events.borrow_mut());
            if accesses.is_multiple_of(3) {
                self.world.clock.set(self.world.clock.get() + A_MINUTE);
                events.borrow_mut().extend(self.drain().into_iter().map(Event::Delivered));
            }
            if self.stalled {
                self.other.segment().list(self.slot.list(0)).lock.release();
            }
            if killed {
                crash::die();
            }
        })));
        let (mut victims, mut seen) = (Vec::new(), Vec::new());
        crash::trap_after_accesses(accesses, || MEANWHILE.take().unwrap()());
        crash::unless_killed(|| self.perform(self.victim, own, &mut victims, &mut seen));
        if MEANWHILE.take().is_some() {
            return false;
        }
        if killed {
            self.world.kill(VICTIM);
            // With an even count it is a waiter that meets the locks first.
            if accesses.is_multiple_of(2) {
                assert_sound(self.other);
            }
            self.other.recovery().reclaim();
        } else {
            assert_sound(self.other);
        }
        // A poster here lasts for one poll, so what it holds needs the sweep that ends a primary.
        if self.raw_state().is(Phase::Parked) {
            self.world.join(4).leave(false);
        }
        let after = self.drain();
        self.other.lists().tidy();
        assert_sound(self.other);
        assert!(self.other.segment().states().all(|(_, state)| !state.has(Flags::LOOSE)));
        self.judge(own, killed, victims, seen, &during.borrow(), after);
        true
    }

    fn judge(
        self,
        own: Action,
        killed: bool,
        victims: Vec<Event>,
        seen: Vec<Expiry>,
        during: &[Event],
        after: Vec<Expiry>,
    ) {
        let segment = self.other.segment();
        let end = self.other.deadline(self.timer).ok().map(|(state, deadline)| {
            state.is_armed().then(|| (deadline, self.other.argument(self.timer).unwrap().1))
        });
        let all = || {
            seen.iter()
                .chain(&after)
                .copied()
                .map(Event::Delivered)
                .chain(victims.iter().chain(during).copied())
        };
        let bystanders = all().filter(
            |e| matches!(e, Event::Delivered(e) if e.callback == BYSTANDERS && e.deadline < 400),
        );
        assert_eq!(bystanders.count(), 2);
        for event in all() {
            if let Event::Answered(Op::ArmNew(_), Answer::New(id)) = event {
                assert_eq!(
                    all().filter(|e| matches!(e, Event::Delivered(e) if e.timer == id)).count(),
                    1
                );
            }
        }
        assert_eq!(
            segment.free_records.count(),
            segment.states().filter(|(_, s)| s.is_allocated()).count()
        );

        // The victim's one event on the timer. Once it is dead, that may have happened or not.
        let mut options = vec![
            victims
                .first()
                .copied()
                .filter(|_| seen.is_empty())
                .or(seen.first().map(|&e| Event::Delivered(e))),
        ];
        if killed {
            let repeats = after.iter().any(|e| e.timer == self.timer && e.attempt > 1);
            options.extend((repeats || seen.is_empty()).then_some(None));
            let op = if let Action::Do(op) = own { op } else { Op::Free(self.timer) };
            let answers =
                [Answer::Done, Answer::Found(Found::Cancelled), Answer::Found(Found::NotPending)];
            options.extend(
                answers
                    .into_iter()
                    .filter(|_| !matches!(own, Action::Tidy) && seen.is_empty())
                    .map(|answer| Some(Event::Answered(op, answer))),
            );
        } else {
            assert!(all().all(|event| !matches!(event, Event::Delivered(e) if e.attempt > 1)));
        }
        let explains = |own: Option<Event>, position: usize| {
            let (before, rest) = during.split_at(position);
            let mut events = before
                .iter()
                .copied()
                .chain(own)
                .chain(rest.iter().copied())
                .chain(after.iter().map(|&e| Event::Delivered(e)));
            let last = events.try_fold(Some(self.arming), |timer, event| self.follow(timer, event));
            last.is_some_and(|timer| timer.map(|arming| arming.map(|a| (a.deadline, a.arg))) == end)
        };
        let explained =
            options.iter().any(|&own| (0..=during.len()).any(|position| explains(own, position)));
        assert!(
            explained,
            "victim: {victims:#?} {seen:?}\nmeanwhile: {during:#?}\nafter: {after:?}\nend: {end:?}"
        );
        assert!(end.flatten().is_none_or(|(deadline, _)| deadline > LAST), "it never fired");
    }

    /// The model of one timer, which is gone, idle or armed. Returns `None` if `event` is impossible.
    fn follow(self, timer: Option<Option<Arming>>, event: Event) -> Option<Option<Option<Arming>>> {
        use {Answer::*, Event::*};
        let found = |found| {
            timer.is_some_and(|arming| arming.is_some() == (found == self::Found::Cancelled))
        };
        match event {
            Delivered(expiry) if expiry.timer == self.timer => {
                let arming = timer.flatten()?;
                let fits = (expiry.deadline, expiry.arg, expiry.lcore.into(), expiry.periodic)
                    == (arming.deadline, arming.arg, arming.lcore, arming.schedule.is_some());
                let next = arming.schedule.map(|ticks| Arming {
                    deadline: arming.deadline + ticks.period.get(),
                    ..arming
                });
                fits.then_some(Some(next))
            }
            Delivered(_) | Answered(Op::Poll { .. } | Op::Take(..) | Op::ArmNew(_), _) => {
                Some(timer)
            }
            Answered(_, Refused(Fault::StaleTimer)) => timer.is_none().then_some(None),
            Answered(Op::Free(_), Found(self::Found::Running(_))) => timer.map(|_| None),
            Answered(
                _,
                Refused(Fault::Locked(_) | Fault::Running(_)) | Found(self::Found::Running(_)),
            ) => timer.map(Some),
            Answered(Op::Arm(_, arming), Done) => timer.map(|_| Some(Some(arming))),
            Answered(Op::Cancel(_), Found(outcome)) => found(outcome).then_some(Some(None)),
            Answered(Op::Free(_), Found(outcome)) => found(outcome).then_some(None),
            Answered(..) => None,
        }
    }
}

/// Each access meets only every so many of the things that can happen meanwhile, and not the same
/// ones as the access before. `SHMTIMER_PAUSE_STRIDE=1` tries them all, which takes a long time.
pub fn stride() -> usize {
    std::env::var("SHMTIMER_PAUSE_STRIDE").map_or(23, |text| text.parse().unwrap())
}

fn explore(kind: SlotKind) {
    use Start::*;
    let stride = stride();
    let starts = [Idle, Pending, Periodic, Loose, Queued]
        .into_iter()
        .filter(|&start| start != Queued || kind == SlotKind::Served);
    let mut trials = 0;
    for (start, stalled) in starts.flat_map(|start| [(start, false), (start, true)]) {
        let stage = Stage::new(kind, start, stalled);
        let (snapshot, others) = (stage.world.snapshot(), stage.actions(1));
        let used = stage.world.words_in_use();
        for own in stage.actions(0) {
            'accesses: for accesses in 0.. {
                let cases = others.iter().flat_map(|&action| [(action, false), (action, true)]);
                for (meanwhile, killed) in cases.skip(accesses as usize % stride).step_by(stride) {
                    let trial = std::panic::AssertUnwindSafe(|| {
                        stage.trial(own, accesses, meanwhile, killed)
                    });
                    let paused = std::panic::catch_unwind(trial).unwrap_or_else(|_| {
                        panic!("{start:?}, stalled {stalled}: {own:?} paused after {accesses}, killed {killed}, meanwhile {meanwhile:?}")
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
    assert!(trials > 100_000 / stride, "only {trials} trials");
}

#[test]
fn a_pause_at_any_access_in_a_polled_slot_delays_nobody_and_loses_nothing() {
    explore(SlotKind::CallerClock);
}

#[test]
fn a_pause_at_any_access_in_a_served_slot_delays_nobody_and_loses_nothing() {
    explore(SlotKind::Served);
}
