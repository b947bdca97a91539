//! Finding out when a list really has work.
//!
//! The published earliest time is only a lower bound: its timer may have been cancelled or postponed.
//! Settling a list moves the postponed timers at its front to where they belong, and raises the bound.

use super::{ListGuard, Lists};
use crate::engine::peer::Patience;
use crate::format::*;
use crate::sync::Bits;
use crate::{Host, Result};

/// The most entries moved under one hold of a list's lock.
const SLICE: usize = 64;

/// How settling ended, and the list's earliest time.
enum Settled {
    Done(u64),
    Partly(u64),
}

impl<'a, H: Host> Lists<'_, 'a, H> {
    /// When a poll of these lists will next have work.
    pub(in crate::engine) fn next_deadline(
        &self,
        slot: SlotId,
        lcores: u128,
    ) -> Result<Option<u64>> {
        self.0.segment.catch_up()?;
        self.tidy();
        let mut next = NEVER;
        for lcore in Bits(lcores & self.0.segment.slot(slot).active()) {
            // Others may go on postponing, so each timer gets one turn at most.
            let mut slices = self.0.segment.records.len().div_ceil(SLICE);
            let id = slot.list(lcore);
            next = next.min(
                Some(self.0.segment.list(id).beacon.earliest_loose())
                    .filter(|&time| time < LATEST)
                    .unwrap_or(NEVER),
            );
            next = next.min(loop {
                let Some(list) = self.lock_unless_stalled(id, Patience::Brief)? else {
                    break self.earliest_by_records(id);
                };
                match self.settle(&list, &mut { NEVER })? {
                    Settled::Partly(_) if slices > 0 => slices -= 1,
                    Settled::Done(time) | Settled::Partly(time) => break time,
                }
            });
        }
        Ok((next != NEVER).then_some(next))
    }

    #[cold]
    fn earliest_by_records(&self, id: ListId) -> u64 {
        let armed =
            self.0.segment.states().filter(|(_, state)| state.needs_entry() && state.list() == id);
        armed
            .map(|(index, _)| self.0.segment.records[index as usize].deadline())
            .fold(NEVER, u64::min)
    }

    /// Does a slice of the settling that lets a sleeper wake only for real deadlines before
    /// `horizon`, and lowers that to any it meets. Returns whether more is to be done. It waits for
    /// no lock, since the poll will do what it cannot.
    pub fn settle_before_sleep(&self, watched: &[(SlotId, u128)], horizon: &mut u64) -> bool {
        let mut more = false;
        for &(slot, lcores) in watched {
            for id in
                Bits(lcores & self.0.segment.slot(slot).active()).map(|lcore| slot.list(lcore))
            {
                if self.0.segment.list(id).beacon.earliest() < *horizon
                    && let Some(list) = self.try_lock(id)
                {
                    more |= matches!(self.settle(&list, horizon), Ok(Settled::Partly(_)));
                }
            }
        }
        more
    }

    /// Moves up to a slice of the postponed timers whose entries are first, and before `horizon`.
    /// That is lowered to their deadlines, so that none is moved twice, however often it is postponed.
    fn settle(&self, list: &ListGuard, horizon: &mut u64) -> Result<Settled> {
        let mut moves = 0;
        loop {
            let front = list.skiplist.front()?;
            let time = front.map_or(NEVER, |front| front.time);
            if time > list.list.beacon.earliest() {
                list.list.beacon.set_earliest(time);
            }
            let Some(front) = front.filter(|_| time < *horizon) else {
                return Ok(Settled::Done(time));
            };
            if moves == SLICE {
                return Ok(Settled::Partly(time));
            }
            let (timer, state) = self.records().read(front.timer)?;
            let deadline = timer.deadline().min(LATEST);
            if !state.is_in_place() {
                self.evict(list, timer, front.entry())?;
            } else if state.is_pending_on(list.id) && deadline > time {
                list.move_front(front, deadline)?;
                *horizon = deadline.min(*horizon);
            } else {
                *horizon = time;
                return Ok(Settled::Done(time));
            }
            moves += 1;
        }
    }
}
