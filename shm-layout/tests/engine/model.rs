//! Operations, a plain model of what they do, and a seeded source of them.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use fastrand::Rng;
use shmtimer_layout::format::{CallbackId, SlotId, SlotKind, TimerId};
use shmtimer_layout::{Arming, Expiry, Fault, Found, Keyed, Limits, Policy, Poster, Schedule};

use crate::common::Take;
use crate::world::Process;

/// How many keys each callback ID has.
pub const KEYS: u8 = 6;

#[derive(Clone, Copy, Debug)]
pub enum Op {
    Allocate,
    Arm(TimerId, Arming),
    ArmNew(Arming),
    /// Prefers this record.
    ArmNewAt(u32, Arming),
    Cancel(TimerId),
    Free(TimerId),
    Withdraw(TimerId),
    /// Delivers from slot 0, or posts from the served slot.
    Poll {
        slot: SlotId,
        lcores: u128,
        now: u64,
        count: usize,
    },
    Take(CallbackId, u64),
    /// Takes an expiry, and has it come again at `until` if it is a one-shot's.
    GiveBack {
        callback: CallbackId,
        now: u64,
        until: u64,
    },
    ArmKey {
        key: u8,
        arming: Arming,
        if_absent: bool,
    },
    CancelKey(CallbackId, u8),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Done,
    New(TimerId),
    Keyed(Keyed),
    Found(Found),
    Refused(Fault),
}

impl Op {
    /// Runs it on the engine, and appends what it delivers to `delivered` as it goes.
    pub fn run(self, process: &Process, delivered: &mut Vec<Expiry>) -> Answer {
        let answer = match self {
            Self::Allocate => process.allocate(false).map(Answer::New),
            Self::Arm(id, arming) => process.arm(id, &arming).map(|()| Answer::Done),
            Self::ArmNew(arming) => process.arm_new(&arming).map(Answer::New),
            Self::ArmNewAt(home, arming) => {
                process.arm_new_at(home, false, &arming).map(Answer::New)
            }
            Self::Withdraw(id) => process.withdraw(id).map(|()| Answer::Done),
            Self::Cancel(id) => process.cancel(id, None).map(Answer::Found),
            Self::Free(id) => process.free(id).map(Answer::Found),
            Self::Poll { slot, lcores, now, count } => {
                let limits = Limits { now, count, patient: false };
                let polled = match slot.kind() {
                    SlotKind::Served => Poster::new(process).poll(slot, lcores, limits),
                    _ => process.poll(slot, lcores, limits, |expiry| delivered.push(*expiry)),
                };
                polled.and_then(|polled| polled.damage.map_or(Ok(Answer::Done), |d| Err(d.into())))
            }
            Self::Take(callback, now) => process.take(callback, || now).map(|delivery| {
                delivered.extend(delivery.as_ref().map(|delivery| *delivery.expiry()));
                Answer::Done
            }),
            Self::GiveBack { callback, now, until } => {
                process.take(callback, || now).map(|taken| {
                    delivered.extend(taken.as_ref().map(|delivery| *delivery.expiry()));
                    if let Some(delivery) = taken.filter(|delivery| !delivery.expiry().periodic) {
                        process.give_back_until(delivery.receipt(), until);
                    }
                    Answer::Done
                })
            }
            Self::ArmKey { key, arming, if_absent } => {
                process.keys().arm(&[key], &arming, if_absent).map(Answer::Keyed)
            }
            Self::CancelKey(callback, key) => {
                process.keys().cancel(callback, &[key]).map(Answer::Found)
            }
        };
        answer.unwrap_or_else(Answer::Refused)
    }

    pub fn is_about_keys(self, delivered: &[Expiry]) -> bool {
        matches!(self, Self::ArmKey { .. } | Self::CancelKey(..) | Self::GiveBack { .. })
            || delivered.iter().any(|expiry| expiry.key.is_some())
    }
}

#[derive(Clone, Default)]
pub struct Model {
    /// Each timer's arming, with its first undelivered deadline.
    pub timers: BTreeMap<TimerId, Option<Arming>>,
    /// The armed timers that no service core has posted, by deadline.
    listed: BTreeSet<(u64, TimerId)>,
    /// The rest, each with the poll that posted it.
    queued: BTreeMap<TimerId, u64>,
    polls: u64,
    /// The key of each timer that has or had one.
    keys: BTreeMap<TimerId, (CallbackId, u8)>,
    /// How often each arming has been given back.
    pub attempts: BTreeMap<TimerId, u16>,
}

impl Model {
    /// Checks an operation's answer and deliveries, and does the same.
    pub fn follow(&mut self, op: Op, answer: &Answer, delivered: &[Expiry]) {
        let found = |armed: Option<Arming>| {
            Answer::Found(if armed.is_some() { Found::Cancelled } else { Found::NotPending })
        };
        match (op, answer) {
            (Op::Arm(id, _) | Op::Cancel(id) | Op::Free(id) | Op::Withdraw(id), _)
                if !self.timers.contains_key(&id) =>
            {
                assert_eq!(answer, &Answer::Refused(Fault::StaleTimer));
            }
            (Op::Allocate, &Answer::New(id)) => assert!(self.timers.insert(id, None).is_none()),
            (Op::ArmNew(arming) | Op::ArmNewAt(_, arming), &Answer::New(id)) => {
                assert!(self.timers.insert(id, None).is_none());
                self.set(id, Some(arming));
            }
            (Op::Arm(id, arming), _)
                if self.keys.get(&id).is_some_and(|key| key.0 != arming.callback) =>
            {
                assert_eq!(answer, &Answer::Refused(Fault::KeyedElsewhere));
            }
            (Op::ArmKey { key, arming, if_absent }, &Answer::Keyed(outcome)) => {
                self.arm_key(key, arming, if_absent, outcome)
            }
            (Op::CancelKey(callback, key), _) => match self.timer_of(callback, key) {
                Some(id) => self.follow(Op::Free(id), answer, delivered),
                None => assert_eq!(answer, &found(None)),
            },
            (Op::GiveBack { callback, now, until }, Answer::Done) => {
                let one_shot = delivered.first().filter(|expiry| !expiry.periodic);
                let given_back = one_shot.map(|expiry| (expiry, self.arming(expiry.timer)));
                self.take(callback, now, delivered.first());
                if let Some((expiry, arming)) = given_back {
                    self.timers.insert(expiry.timer, None);
                    self.set(expiry.timer, Some(Arming { deadline: until, ..arming }));
                    self.attempts.insert(expiry.timer, expiry.attempt);
                }
            }
            (Op::Arm(id, arming), Answer::Done) => _ = self.set(id, Some(arming)),
            (Op::Cancel(id), _) => assert_eq!(answer, &found(self.set(id, None))),
            (Op::Withdraw(id), Answer::Done) => {
                self.set(id, None);
                self.timers.remove(&id);
            }
            (Op::Free(id), _) => {
                assert_eq!(answer, &found(self.set(id, None)));
                self.timers.remove(&id);
            }
            (Op::Poll { slot, lcores, now, count }, Answer::Done) => {
                self.polls += 1;
                self.poll(slot, lcores, now, count, delivered);
            }
            (Op::Take(callback, now), Answer::Done) => self.take(callback, now, delivered.first()),
            _ => panic!("{op:?} gave {answer:?}"),
        }
    }

    fn timer_of(&self, callback: CallbackId, key: u8) -> Option<TimerId> {
        self.timers.keys().copied().find(|id| self.keys.get(id) == Some(&(callback, key)))
    }

    fn arm_key(&mut self, key: u8, arming: Arming, if_absent: bool, outcome: Keyed) {
        let old = self.timer_of(arming.callback, key);
        if let Some(id) = old.filter(|id| if_absent && self.timers[id].is_some()) {
            return assert_eq!(outcome, Keyed::Present(id));
        }
        let Keyed::Armed(id) = outcome else { panic!("key {key} is not armed") };
        if old.is_none() || if_absent {
            old.inspect(|old| _ = self.timers.remove(old));
            assert!(self.timers.insert(id, None).is_none());
            self.keys.insert(id, (arming.callback, key));
        }
        assert_eq!(self.timer_of(arming.callback, key), Some(id));
        self.set(id, Some(arming));
    }

    fn set(&mut self, id: TimerId, new: Option<Arming>) -> Option<Arming> {
        let old = self.timers.insert(id, new).unwrap();
        old.inspect(|old| _ = self.listed.remove(&(old.deadline, id)));
        self.queued.remove(&id);
        self.attempts.remove(&id);
        self.listed.extend(new.map(|new| (new.deadline, id)));
        old
    }

    fn arming(&self, id: TimerId) -> Arming {
        self.timers[&id].expect("the timer is armed")
    }

    fn poll(&mut self, slot: SlotId, lcores: u128, now: u64, count: usize, delivered: &[Expiry]) {
        let polled = |arming: Arming| arming.slot == slot && lcores >> arming.lcore & 1 != 0;
        let first_due = |model: &Self| {
            let due = model.listed.iter().take_while(|&&(deadline, _)| deadline <= now);
            due.copied().find(|&(_, id)| polled(model.arming(id)))
        };
        for expiry in delivered {
            // Ties are unordered, so only the deadline is known.
            assert_eq!(Some(expiry.deadline), first_due(self).map(|(deadline, _)| deadline));
            assert!(polled(self.arming(expiry.timer)));
            self.deliver(expiry, now);
        }
        while let Some((deadline, id)) = first_due(self).filter(|_| delivered.len() < count) {
            assert_eq!(slot.kind(), SlotKind::Served, "{id:?} was due and did not fire");
            self.listed.remove(&(deadline, id));
            self.queued.insert(id, self.polls);
        }
    }

    fn take(&mut self, callback: CallbackId, now: u64, delivered: Option<&Expiry>) {
        let place = |id: TimerId| (self.queued[&id], self.arming(id).deadline);
        let waiting = self.queued.keys().filter(|&&id| self.arming(id).callback == callback);
        let oldest = waiting.map(|&id| place(id)).min();
        assert_eq!(delivered.map(|expiry| place(expiry.timer)), oldest);
        delivered.inspect(|expiry| self.deliver(expiry, now));
    }

    fn deliver(&mut self, expiry: &Expiry, now: u64) {
        let key = self.keys.get(&expiry.timer).map(|key| vec![key.1]);
        assert_eq!(expiry.key.map(|key| key.as_bytes().to_vec()), key);
        assert_eq!(expiry.attempt, self.attempts.get(&expiry.timer).unwrap_or(&0) + 1);
        let arming = self.set(expiry.timer, None).expect("the timer is armed");
        assert_eq!(
            (expiry.deadline, expiry.arg, expiry.callback, usize::from(expiry.lcore)),
            (arming.deadline, arming.arg, arming.callback, arming.lcore)
        );
        let Some(Schedule { period, policy }) = arming.schedule else {
            assert_eq!((expiry.missed, expiry.periodic), (0, false));
            if arming.free_on_delivery || key.is_some() {
                self.timers.remove(&expiry.timer);
            }
            return;
        };
        let (period, behind) = (period.get(), (now - arming.deadline) / period);
        let (missed, next) = match policy {
            Policy::Delay if behind > 0 => (behind, now + period),
            Policy::Skip | Policy::Delay => (behind, arming.deadline + (behind + 1) * period),
            Policy::CatchUp(backlog) => {
                let too_old = |tick: &u64| arming.deadline + tick * period + backlog < now;
                let missed = (0..behind).take_while(too_old).count() as u64;
                (missed, arming.deadline + (missed + 1) * period)
            }
        };
        assert_eq!((expiry.missed, expiry.periodic), (missed, true));
        self.set(expiry.timer, Some(Arming { deadline: next, ..arming }));
    }
}

/// How deadlines follow one another.
#[derive(Clone, Copy, Debug)]
pub enum Spread {
    Random(u64),
    Equal,
    Ascending,
    Descending,
    /// A few fixed timeouts, each this many times the one before.
    Fixed(u64),
    /// Near, and centuries apart.
    Wild,
}

/// Makes operations that grow the population to `target`, hold it there, or shrink it.
pub struct Script {
    pub rng: Rng,
    pub slots: [SlotId; 2],
    pub spread: Spread,
    /// Whether to keep to one-shots on one list, which then grows large.
    pub one_list: bool,
    /// Whether to use keys too, and give expiries back.
    pub keys: bool,
    pub target: usize,
    pub now: u64,
    pub serial: u64,
    /// Every id seen lately, stale ones too.
    pub ids: Vec<TimerId>,
}

impl Script {
    pub fn new(seed: u64, slots: [SlotId; 2], spread: Spread, one_list: bool) -> Self {
        let rng = Rng::with_seed(seed);
        Self {
            rng,
            slots,
            spread,
            one_list,
            keys: false,
            target: 0,
            now: 1000,
            serial: 0,
            ids: Vec::new(),
        }
    }

    pub fn note(&mut self, answer: &Answer) {
        if let &(Answer::New(id) | Answer::Keyed(Keyed::Armed(id))) = answer {
            self.ids.push(id);
        }
    }

    pub fn next_for(&mut self, model: &Model) -> Op {
        self.next(model.timers.len(), |id| model.timers.contains_key(&id))
    }

    pub fn next(&mut self, population: usize, exists: impl Fn(TimerId) -> bool) -> Op {
        self.serial += 1;
        if self.keys && self.rng.bool() {
            let (key, arming) = (self.rng.u8(..KEYS), self.arming());
            return match self.rng.u8(..8) {
                0 => Op::CancelKey(arming.callback, key),
                1 => Op::GiveBack {
                    callback: arming.callback,
                    now: self.now,
                    until: arming.deadline,
                },
                2 => Op::Take(arming.callback, self.now),
                3 => self.poll(),
                4 if !self.ids.is_empty() => Op::Cancel(self.ids[self.ids.len() - 1]),
                other => Op::ArmKey { key, arming, if_absent: other == 5 },
            };
        }
        let growing = population < self.target;
        if self.ids.is_empty() || growing && self.rng.u8(..4) > 0 {
            return match self.rng.u8(..8) {
                0 => Op::Allocate,
                1 => Op::ArmNewAt(self.rng.u32(..=self.target as u32), self.arming()),
                _ => Op::ArmNew(self.arming()),
            };
        }
        let pick = self.rng.usize(..self.ids.len());
        let id = self.ids[pick];
        if !exists(id) {
            self.ids.swap_remove(pick);
        }
        match self.rng.u8(..16) {
            _ if population > self.target && self.rng.bool() => {
                [Op::Free(id), Op::Withdraw(id)][self.rng.usize(..2)]
            }
            0..=3 => Op::Arm(id, self.arming()),
            // Twice in a row, these change nothing but the deadline.
            4..=8 => {
                let slot = self.slots[usize::from(!self.one_list && id.0 % 2 == 1)];
                let (lcore, schedule, callback, arg) = (0, None, CallbackId(0), id.0);
                let deadline = self.arming().deadline;
                Op::Arm(
                    id,
                    Arming {
                        slot,
                        lcore,
                        deadline,
                        schedule,
                        callback,
                        arg,
                        free_on_delivery: false,
                    },
                )
            }
            9..=10 => Op::Cancel(id),
            11 => Op::Take(CallbackId(self.rng.u16(..2)), self.now),
            _ => self.poll(),
        }
    }

    fn poll(&mut self) -> Op {
        self.now += self.rng.u64(..20);
        let slot = self.slot();
        let lcores = if self.rng.bool() { !0 } else { self.rng.u128(..) };
        // Which of several equal deadlines a limited poll posts cannot be seen from outside.
        let limited = slot.kind() != SlotKind::Served && self.rng.bool();
        Op::Poll {
            slot,
            lcores,
            now: self.now,
            count: if limited { self.rng.usize(..4) } else { !0 },
        }
    }

    fn slot(&mut self) -> SlotId {
        self.slots[usize::from(!self.one_list && self.rng.bool())]
    }

    fn arming(&mut self) -> Arming {
        let deadline = match self.spread {
            Spread::Random(range) => self.now - 50 + self.rng.u64(..range),
            Spread::Equal => (self.now / 5000 + 1) * 5000,
            Spread::Ascending => self.now + 3000 + self.serial,
            Spread::Descending => 1_000_000 - self.serial,
            Spread::Fixed(factor) => self.now + 20_000 * factor.pow(self.rng.u32(..6)),
            Spread::Wild => self.now + (self.rng.u64(..1 << 62) >> self.rng.u32(..62)),
        };
        let (slot, varied) = (self.slot(), !self.one_list);
        let policy = match self.rng.u8(..3) {
            0 => Policy::Delay,
            // A subscriber's catching up interleaves with its queue, which the model leaves out.
            1 if slot.kind() != SlotKind::Served => Policy::CatchUp(self.rng.u64(..300)),
            _ => Policy::Skip,
        };
        let period =
            NonZeroU64::new(self.rng.u64(5..200)).filter(|_| varied && self.rng.u8(..5) == 0);
        Arming {
            slot,
            lcore: if varied { [0, 1, 127][self.rng.usize(..3)] } else { 0 },
            deadline,
            schedule: period.map(|period| Schedule { period, policy }),
            callback: CallbackId(self.rng.u16(..2)),
            arg: self.serial,
            free_on_delivery: period.is_none() && self.rng.u8(..8) == 0,
        }
    }
}
