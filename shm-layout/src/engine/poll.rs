//! The one expiry path: merging lists by deadline. `take.rs` takes what is due from each.

use super::delivery::Delivery;
use super::gauge::{Gauge, Meters};
use super::locking::Patience;
use super::take::{Step, Taken, Taker, Turn};
use super::{Engine, Expiry};
use crate::format::{LATEST_NOW, LCORES, NEVER, Phase, SlotId};
use crate::skiplist::Skiplist;
use crate::sync::Bits;
use crate::{Damage, Fault, Host, Result};

/// A poll limited to n timers also stops after filing n and this many postponed ones again.
const SPARE_MOVES: usize = 1024;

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
    pub fn poll(
        &self,
        slot: SlotId,
        lcores: u128,
        limits: Limits,
        mut deliver: impl FnMut(&Expiry),
    ) -> Result<Polled> {
        let now = limits.now.min(LATEST_NOW);
        let mut gauge = Gauge::new(self.segment(), Meters::Both);
        self.take_due(
            slot,
            lcores,
            limits,
            Phase::Running,
            #[inline(always)]
            |taken| {
                gauge.note(taken.state, now - taken.deadline);
                Delivery::new(self, taken, now).map(|delivery| delivery.run(&mut deliver))
            },
        )
    }

    /// Puts the due timers of the given lists into `phase`, earliest first, and hands each to
    /// `each` under no lock.
    #[inline(always)]
    pub(super) fn take_due(
        &self,
        slot: SlotId,
        lcores: u128,
        limits: Limits,
        phase: Phase,
        mut each: impl FnMut(Taken<'a>) -> Result<()>,
    ) -> Result<Polled> {
        self.check_slot(slot)?;
        let now = limits.now.min(LATEST_NOW);
        let mut merge = Merge { slot, now, due: 0, keys: [0; LCORES], stamps: [0; LCORES] };
        merge.begin(self, lcores);
        let patience = if limits.patient { Patience::Full } else { Patience::Poller };
        let mut taker = Taker::new(self, slot, now, patience, phase);
        let (mut left, mut moves_left) = (limits.count, limits.count.saturating_add(SPARE_MOVES));
        let mut polled = Polled::default();

        'poll: while let Some(turn) = merge.next_turn() {
            let lcore = turn.list.lcore();
            let key = loop {
                if left == 0 || moves_left == 0 {
                    break 'poll;
                }
                match taker.step(&turn) {
                    Ok(Step::Took(taken)) => {
                        each(taken)?;
                        left = taker.hurry(&turn, left - 1, &mut each)?;
                    }
                    Ok(Step::Moved) => moves_left -= 1,
                    Ok(Step::Later(key)) => break key,
                    Err(Fault::Locked(_)) if !limits.patient => {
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
        Ok(Polled { fired: limits.count - left, ..polled })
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
