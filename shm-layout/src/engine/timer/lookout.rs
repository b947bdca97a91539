//! Finding the timers that a backlog hides, so that it delays only its own callback IDs.
//!
//! A list is ordered by deadline alone, so a tick may be filed behind a million timers for another
//! queue. A service core that is behind therefore also *looks* along its lists, a slice after each
//! poll, as far as the present. Looking at a timer is cheaper than posting it, and each is looked
//! at once. The lookout watches those that it meets. When they are too many, the callback ID that
//! has most is *flooded*, and left to the polls. Once a look has been along every list, the watched
//! timers are all that the other IDs have due, and can be posted in order.
//!
//! It writes nothing but the lists' locks, so a death leaves nothing behind.

use super::Engine;
use crate::engine::lists::Scope;
use crate::engine::peer::Patience;
use crate::format::*;
use crate::skiplist::{Skiplist, Stop};
use crate::sync::{Bits, prefetch};
use crate::{Host, Result};

/// How many nanoseconds late a backlog is at the least, and how far apart looks begin.
const BEHIND: u64 = 250_000;
/// For each timer that a poll may take: how many a backlog has at the least, how many a slice looks
/// at, and how many are watched.
const BACKLOG: usize = 64;
const LOOKED_AT: usize = 16;
const WATCHED: usize = 16;
/// How many records are fetched ahead of the one being read.
const LOOKAHEAD: usize = 16;

/// It lasts as long as one slot's backlog.
pub(super) struct Lookout {
    pub slot: SlotId,
    /// No look has been at this time, and one has been at every time before it.
    unseen: u64,
    look: Option<Look>,
    /// Each timer's record, and its callback ID when it was last read.
    watched: Vec<(u32, CallbackId)>,
    flooded: [bool; CALLBACKS],
}

struct Look {
    /// The time when it began, which is the last time that it looks at.
    until: u64,
    /// The lists that it has yet to finish, and its place in the first.
    lcores: u128,
    stop: Option<Stop>,
}

impl Lookout {
    pub fn new(slot: SlotId) -> Self {
        Self { slot, unseen: 0, look: None, watched: Vec::new(), flooded: [false; CALLBACKS] }
    }

    /// Whether the lists may hold more than the next few polls for `count` timers will take.
    pub fn is_needed(engine: &Engine<impl Host>, scope: Scope, count: usize) -> bool {
        let (segment, Scope { slot, lcores, now }) = (&engine.segment, scope);
        let lists = Bits(lcores & segment.slot(slot).active()).map(|n| segment.list(slot.list(n)));
        let due = lists.filter(|list| list.beacon.earliest() <= now);
        engine.earliest(slot, lcores).saturating_add(BEHIND) < now
            && due.map(|list| list.head.len.get() as usize).sum::<usize>() / BACKLOG >= count
    }

    /// Does a slice of looking, after a poll for `count` timers. If that ends a look, it
    /// returns the deadline and index of each timer that may go ahead of the backlog, earliest first.
    pub fn advance(
        &mut self,
        engine: &Engine<impl Host>,
        Scope { lcores, now, .. }: Scope,
        count: usize,
    ) -> Vec<(u64, u32)> {
        let mut look = match self.look.take() {
            Some(look) => look,
            None if now.saturating_sub(self.unseen) < BEHIND => return Vec::new(),
            None => {
                let lcores = lcores & engine.segment.slot(self.slot).active();
                Look { until: now, lcores, stop: None }
            }
        };
        let (mut met, mut left) = (Vec::new(), count.saturating_mul(LOOKED_AT));
        while left > 0
            && let Some(lcore) = Bits(look.lcores).next()
        {
            // A list that is stalled or damaged is passed by, as in a poll.
            look.stop =
                self.walk(engine, self.slot.list(lcore), &look, count, &mut met).unwrap_or(None);
            look.lcores &= !(u128::from(look.stop.is_none()) << lcore);
            left = left.saturating_sub(met.len().max(1));
            self.watch(engine, &met);
            self.flood_down_to(count.saturating_mul(WATCHED));
            met.clear();
        }
        if look.lcores != 0 {
            self.look = Some(look);
            return Vec::new();
        }
        self.unseen = look.until + 1;
        self.due_by(engine, look.until)
    }

    /// Adds to `met` the timers of a list's next few blocks, and returns where to go on.
    fn walk(
        &self,
        engine: &Engine<impl Host>,
        list: ListId,
        look: &Look,
        count: usize,
        met: &mut Vec<u32>,
    ) -> Result<Option<Stop>> {
        let (segment, times) = (&engine.segment, self.unseen..=look.until);
        let mut others = engine.callbacks().filter(|callback| !self.flooded[callback.index()]);
        if segment.list(list).beacon.earliest() > look.until
            || !others.any(|callback| segment.may_have_armed(list, callback))
        {
            return Ok(None);
        }
        let repair = || engine.lists().repair_quickly(list);
        let _guard = engine.lock(&segment.list(list).lock, Patience::Poller, repair)?;
        Skiplist::new(segment, list).walk(times, look.stop, count / 32, |index| met.push(index))
    }

    /// Watches those of the records that are filed in this slot, for an ID that is not flooded.
    fn watch(&mut self, engine: &Engine<impl Host>, indices: &[u32]) {
        let fetch = |&index: &u32| engine.segment.records.get(index as usize).map(prefetch);
        let mut ahead = indices.iter().map(fetch);
        ahead.nth(LOOKAHEAD);
        for &index in indices {
            ahead.next();
            if let Ok((_, state)) = engine.records().read(index)
                && state.needs_entry()
                && state.list() == self.slot.list(state.list().lcore())
                && let callback = state.callback()
                && !self.flooded[callback.index()]
            {
                self.watched.push((index, callback));
            }
        }
    }

    fn flood_down_to(&mut self, most: usize) {
        while self.watched.len() > most {
            let mut counts = [0_usize; CALLBACKS];
            self.watched.iter().for_each(|(_, callback)| counts[callback.index()] += 1);
            let busiest = (0..CALLBACKS).max_by_key(|&id| counts[id]).unwrap_or(0);
            self.flooded[busiest] = true;
            self.watched.retain(|(_, callback)| callback.index() != busiest);
        }
    }

    /// Reads the watched timers afresh. One that is periodic or postponed stays watched, since its
    /// entry stays behind.
    fn due_by(&mut self, engine: &Engine<impl Host>, until: u64) -> Vec<(u64, u32)> {
        let mut indices: Vec<_> = self.watched.drain(..).map(|(index, _)| index).collect();
        indices.sort_unstable();
        indices.dedup();
        self.watch(engine, &indices);
        if !self.flooded.contains(&true) {
            // The polls will soon have caught up.
            return Vec::new();
        }
        let due = |&(index, _): &(u32, _)| {
            let (timer, state) = engine.records().read(index).ok()?;
            let deadline = timer.deadline();
            // Only its entry knows when a periodic timer that was given back is to come again.
            let is_delayed = state.has(Flags::PERIODIC) && state.has(Flags::REDELIVERED);
            (state.is(Phase::Pending) && deadline <= until && !is_delayed)
                .then_some((deadline, index))
        };
        let mut due: Vec<_> = self.watched.iter().filter_map(due).collect();
        due.sort_unstable();
        due
    }
}
