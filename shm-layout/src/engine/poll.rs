//! The one expiry path: merging lists by deadline. `take.rs` takes what is due from each.

use super::delivery::Delivery;
use super::histogram::{Histograms, Recorder};
use super::locking::Patience;
use super::take::{Step, Taken, Taker, Turn};
use super::{Engine, Expiry, Timer};
use crate::format::{LCORES, NEVER, Phase, SlotId, State};
use crate::skiplist::Skiplist;
use crate::sync::Bits;
use crate::{Damage, Fault, Host, Result};

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Timers due after this stay.
    pub now: u64,
    /// The most timers to take.
    pub count: usize,
    /// Whether to wait for a list that is locked, rather than pass it by.
    pub patient: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Polled {
    pub fired: usize,
    /// The lcores whose lists were damaged, or locked by a process that was not running.
    pub passed: u128,
    pub damage: Option<Damage>,
}

/// The lists of one poll, which take turns.
struct Merge {
    slot: SlotId,
    now: u64,
    /// The lcores whose lists may still have something due, and their earliest keys.
    due: u128,
    keys: [u64; LCORES],
    /// Each list's stamp when the poll began.
    stamps: [u32; LCORES],
}

impl<'a, H: Host> Engine<'a, H> {
    /// No timer on these lists is due before this. It takes no lock and writes nothing.
    #[inline(always)]
    pub fn earliest(&self, slot: SlotId, lcores: u128) -> u64 {
        let earliest = |lcore| self.segment.list(slot.list(lcore)).beacon.earliest();
        Bits(lcores & self.segment.slot(slot).active()).map(earliest).fold(NEVER, u64::min)
    }

    /// Called at each delivery of a poll, it shows `hint` the arguments of the timers that come a
    /// few deliveries later, for prefetching. It takes no lock, so they may be anything.
    #[inline(always)]
    pub fn foresee(&self, slot: SlotId, lcore: usize, mut hint: impl FnMut(u64)) {
        let upcoming = Skiplist::new(&self.segment, slot.list(lcore)).upcoming();
        let records = upcoming.filter_map(|index| self.segment.records.get(index as usize));
        records.for_each(|record| hint(record.arg.get()));
    }

    /// Calls `deliver`, under no lock, for what is due on the given lists, in order.
    ///
    /// It takes a list's lock once for each timer and lets go before the callback, so a timer can be
    /// cancelled until the moment it is handed over.
    pub fn poll(
        &self,
        slot: SlotId,
        lcores: u128,
        limits: Limits,
        mut deliver: impl FnMut(&Expiry),
    ) -> Result<Polled> {
        let mut recorder = Recorder::new(self.segment(), Histograms::Both);
        let mut taker = Taker::new(self, slot, limits)?;
        let (now, runner) = (taker.now, self.runner());
        let commit = move |timer: Timer, pending: State| {
            let running = pending.with_phase(Phase::Running);
            timer.record.stamp.set(runner.0);
            // Commit. A death after it leaves the timer in our name, and the reclaimer puts it back.
            timer.record.replace(pending, running).then_some(running)
        };
        let each = &mut inline(
            #[inline(always)]
            |taken: Taken<'a>| {
                recorder.note(taken.state, now - taken.deadline);
                Delivery::new(self, taken, runner, now).map(|delivery| delivery.run(&mut deliver))
            },
        );
        taker.merge(
            lcores,
            #[inline(always)]
            |taker, turn| {
                let step = taker.step(&taker.lock(turn, taker.patience)?, turn, commit)?;
                match step {
                    Step::Took(taken) => {
                        each(taken).and_then(|()| taker.fast_path(turn, commit, each))?
                    }
                    Step::Moved => {}
                    Step::Later(key) => return Ok(Some(key)),
                }
                Ok(None)
            },
        )
    }
}

/// A closure can have an attribute only as an argument.
#[inline(always)]
fn inline<F>(closure: F) -> F {
    closure
}

impl<H: Host> Taker<'_, '_, H> {
    /// Gives the lists their turns, earliest first, until nothing is due or the budget is spent.
    /// `advance` makes some progress in a turn, and returns the list's next key once that is over.
    #[inline(always)]
    pub fn merge(
        &mut self,
        lcores: u128,
        mut advance: impl FnMut(&mut Self, &Turn) -> Result<Option<u64>>,
    ) -> Result<Polled> {
        let (slot, now, count) = (self.slot, self.now, self.left);
        let mut merge = Merge { slot, now, due: 0, keys: [0; LCORES], stamps: [0; LCORES] };
        merge.begin(self.engine, lcores);
        let mut polled = Polled::default();

        'poll: while let Some(turn) = merge.next_turn() {
            let lcore = turn.list.lcore();
            let key = loop {
                if !self.has_budget() {
                    break 'poll;
                }
                match advance(self, &turn) {
                    Ok(None) => {}
                    Ok(Some(key)) => break key,
                    Err(Fault::Locked(_)) if self.patience != Patience::Full => {
                        polled.passed |= 1 << lcore;
                        break NEVER;
                    }
                    Err(Fault::Damaged(damage)) => {
                        (polled.passed, polled.damage) = (polled.passed | 1 << lcore, Some(damage));
                        break NEVER;
                    }
                    Err(fault) => return Err(fault),
                }
            };
            merge.end_turn(lcore, key);
        }
        Ok(Polled { fired: count - self.left, ..polled })
    }
}

impl Merge {
    /// Opens a new epoch on each list that has something due.
    #[inline]
    fn begin(&mut self, engine: &Engine<impl Host>, lcores: u128) {
        let segment = engine.segment();
        for lcore in Bits(lcores & segment.slot(self.slot).active()) {
            let beacon = &segment.list(self.slot.list(lcore)).beacon;
            self.keys[lcore] = beacon.earliest();
            if self.keys[lcore] <= self.now {
                self.due |= 1 << lcore;
                beacon.epoch.fetch_add(1);
                self.stamps[lcore] = beacon.stamp();
            }
        }
    }

    #[inline]
    fn next_turn(&self) -> Option<Turn> {
        let first = Bits(self.due).min_by_key(|&lcore| self.keys[lcore])?;
        let others = Bits(self.due & !(1 << first)).map(|lcore| self.keys[lcore]);
        let until = others.fold(self.now, u64::min);
        Some(Turn { list: self.slot.list(first), stamp: self.stamps[first], until })
    }

    #[inline]
    fn end_turn(&mut self, lcore: usize, key: u64) {
        self.keys[lcore] = key;
        self.due &= !(u128::from(key > self.now) << lcore);
    }
}
