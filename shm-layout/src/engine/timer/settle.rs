//! Finding out when a list really has work.
//!
//! The published earliest key is only a lower bound: its timer may have been cancelled or postponed.
//! Settling a list moves the postponed timers at its front to where they belong, and raises the bound.

use crate::engine::Engine;
use crate::engine::locking::{ListGuard, Patience};
use crate::format::{LATEST, ListId, NEVER, SlotId};
use crate::sync::Bits;
use crate::{Host, Result};

/// The most entries moved under one hold of a list's lock.
const SLICE: usize = 64;

/// How settling ended, and the list's earliest key.
enum Settled {
    Done(u64),
    Partly(u64),
}

impl<H: Host> Engine<'_, H> {
    /// When a poll of these lists will next have work.
    pub fn next_deadline(&self, slot: SlotId, lcores: u128) -> Result<Option<u64>> {
        self.await_slot(slot)?;
        self.segment.catch_up()?;
        self.tidy();
        let mut next = NEVER;
        for lcore in Bits(lcores & self.segment.slot(slot).active()) {
            // Others may go on postponing, so each timer gets one turn at most.
            let mut slices = self.segment.records.len().div_ceil(SLICE);
            let id = slot.list(lcore);
            next = next.min(
                Some(self.segment.list(id).beacon.earliest_loose())
                    .filter(|&key| key < LATEST)
                    .unwrap_or(NEVER),
            );
            next = next.min(loop {
                let Some(list) = self.lock_list_unless_stalled(id, Patience::Brief)? else {
                    break self.earliest_by_records(id);
                };
                match self.settle(&list, &mut { NEVER })? {
                    Settled::Partly(_) if slices > 0 => slices -= 1,
                    Settled::Done(key) | Settled::Partly(key) => break key,
                }
            });
        }
        Ok((next != NEVER).then_some(next))
    }

    #[cold]
    fn earliest_by_records(&self, id: ListId) -> u64 {
        let armed =
            self.segment.states().filter(|(_, state)| state.needs_entry() && state.list() == id);
        armed
            .map(|(index, _)| self.segment.records[index as usize].deadline().get())
            .fold(NEVER, u64::min)
    }

    /// Does a slice of the settling that lets a sleeper wake only for real deadlines before
    /// `horizon`, and lowers that to any it meets. Returns whether more is to be done. It waits for
    /// no lock, since the poll will do what it cannot.
    pub fn settle_before_sleep(&self, watched: &[(SlotId, u128)], horizon: &mut u64) -> bool {
        let mut more = false;
        for &(slot, lcores) in watched {
            for id in Bits(lcores & self.segment.slot(slot).active()).map(|lcore| slot.list(lcore))
            {
                if self.segment.list(id).beacon.earliest() < *horizon
                    && let Some(list) = self.try_lock_list(id)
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
            let key = front.map_or(NEVER, |front| front.key);
            if key > list.list.beacon.earliest() {
                list.list.beacon.set_earliest(key);
            }
            let Some(front) = front.filter(|_| key < *horizon) else {
                return Ok(Settled::Done(key));
            };
            if moves == SLICE {
                return Ok(Settled::Partly(key));
            }
            let (timer, state) = self.timer_at(front.timer)?;
            let deadline = timer.record.deadline().get().min(LATEST);
            if !state.is_in_place() {
                self.evict(list, timer, front.entry())?;
            } else if state.is_pending_on(list.id) && deadline > key {
                list.move_front(front, deadline)?;
                *horizon = deadline.min(*horizon);
            } else {
                *horizon = key;
                return Ok(Settled::Done(key));
            }
            moves += 1;
        }
    }
}
