//! The one expiry path: merging lists, and the loose set, by deadline.
//!
//! Each list with something due is a [`Source`], and plays in a [`Tournament`] with its earliest
//! time. The winner gives up one timer and plays again with its next time. A time is only a lower
//! bound, since the list is unlocked in between, so `take.rs` checks it.

use arrayvec::ArrayVec;

use super::Engine;
use super::take::{Polled, Sink, Source, Taker};
use super::tournament::{Player, Tournament};
use crate::engine::lists::Scope;
use crate::format::*;
use crate::sync::Bits;
use crate::{Host, Result};

/// How many records a poll searches for a paused holder's timers: half a millisecond's worth if it
/// is limited, and otherwise eight times that.
const SEARCH_SLICE: usize = 1 << 17;
/// For how many nanoseconds leftovers stand in for a new pass over the loose set.
const LEFTOVERS_KEEP: u64 = 10_000_000;

/// Loose timers that were found due. They are only hints.
#[derive(Default)]
struct Found {
    /// The deadline and index of each, the latest first.
    timers: Vec<(u64, u32)>,
    /// By the host's clock.
    at: u64,
}

/// What a limited poll found but had no room for. It spares the next poll another pass.
pub(in crate::engine) struct Leftovers {
    scope: Scope,
    found: Found,
}

/// What one poll takes from.
struct Merge<'e> {
    scope: Scope,
    /// By rising lcore.
    sources: ArrayVec<Source<'e>, LCORES>,
    tournament: Tournament,
    loose: Found,
}

impl<'e, 'a, H: Host> Taker<'e, 'a, H> {
    /// Takes what is due on the lists of `lcores`, earliest first, until the budget is spent.
    #[inline]
    pub(super) fn poll(&mut self, lcores: u128, sink: &mut impl Sink<'a>) -> Result<Polled> {
        let count = self.left;
        let merge = &mut Merge {
            scope: Scope { slot: self.slot, lcores, now: self.now },
            sources: ArrayVec::new(),
            tournament: Tournament::default(),
            loose: Found::default(),
        };
        merge.begin(self.engine, count != usize::MAX);
        while self.has_budget() {
            let next_loose = merge.loose.timers.last().map_or(NEVER, |&(deadline, _)| deadline);
            let horizon = merge.tournament.horizon();
            self.take_from_lists(merge, self.now.min(next_loose).min(horizon), sink);
            if horizon < self.now && horizon < merge.tournament.winner().time {
                merge.begin_tournament(self.passed());
            }
            if !merge.loose.timers.is_empty() {
                self.take_from_loose(merge, merge.next_time(), sink)?;
            } else if merge.next_time() == NEVER {
                break;
            }
        }
        if self.stalled != 0 {
            self.search_stalled(merge, count, sink)?;
        }
        if !merge.loose.timers.is_empty() {
            merge.keep_leftovers(self.engine);
        }
        self.outcome(count)
    }

    /// Takes the timers that are filed no later than `until`.
    #[inline(never)]
    fn take_from_lists(&mut self, merge: &mut Merge<'e>, until: u64, sink: &mut impl Sink<'a>) {
        let mut winner = merge.tournament.winner();
        while winner.time <= until && self.has_budget() {
            let time = self.step(&mut merge.sources[winner.number], winner.time, sink);
            winner = merge.tournament.replay(Player { time, ..winner });
        }
    }

    /// Takes the loose timers that are due no later than `until`.
    #[cold]
    #[inline(never)]
    fn take_from_loose(
        &mut self,
        merge: &mut Merge<'e>,
        until: u64,
        sink: &mut impl Sink<'a>,
    ) -> Result<()> {
        while self.has_budget()
            && let Some(timer) = merge.loose.timers.pop_if(|&mut (deadline, _)| deadline <= until)
        {
            let list = self.engine.records().read(timer.1)?.1.list();
            if timer.0 <= self.now
                && let Some(source) = merge.source(list)
            {
                self.take_loose(source, timer, sink)?;
            }
        }
        Ok(())
    }

    /// Takes those of the stalled lists' timers that a slice of a search finds, in a poll for `count`.
    #[cold]
    #[inline(never)]
    fn search_stalled(
        &mut self,
        merge: &mut Merge<'e>,
        count: usize,
        sink: &mut impl Sink<'a>,
    ) -> Result<()> {
        let (engine, Scope { slot, now, .. }) = (self.engine, merge.scope);
        sink.flush();
        let slice = if count == usize::MAX { 8 * SEARCH_SLICE } else { SEARCH_SLICE };
        let evacuate = |&lcore: &usize| engine.lists().evacuate(slot.list(lcore), now, slice);
        if Bits(self.stalled).filter(evacuate).count() > 0 && self.has_budget() {
            merge.find_loose(engine, false);
            self.latest = 0;
            self.take_from_loose(merge, NEVER, sink)?;
        }
        Ok(())
    }
}

impl<'e> Merge<'e> {
    /// Finds what is due.
    #[inline]
    fn begin(&mut self, engine: &'e Engine<impl Host>, takes_leftovers: bool) {
        let (segment, Scope { slot, lcores, now }) = (engine.segment(), self.scope);
        let lists = || Bits(lcores & segment.slot(slot).active()).map(|lcore| slot.list(lcore));
        if lists().any(|id| segment.list(id).beacon.earliest_loose() <= now) {
            self.find_loose(engine, takes_leftovers);
        }
        for id in lists().filter(|&id| segment.list(id).beacon.earliest_of_all() <= now) {
            self.sources.push(Source::open(segment, id, slot.kind(), now));
        }
        self.begin_tournament(0);
    }

    /// The lists of the lcores in `passed` take no part.
    #[inline]
    fn begin_tournament(&mut self, passed: u128) {
        let mut times = ArrayVec::<_, LCORES>::new();
        times.extend(self.sources.iter().map(|source| match passed >> source.id.lcore() & 1 {
            0 => source.list.beacon.earliest(),
            _ => NEVER,
        }));
        self.tournament.begin(&times);
    }

    /// No timer that is still to be taken from a list is due before this.
    fn next_time(&self) -> u64 {
        Some(self.tournament.winner().time).filter(|&time| time <= self.scope.now).unwrap_or(NEVER)
    }

    fn source(&mut self, list: ListId) -> Option<&mut Source<'e>> {
        let found = self.sources.binary_search_by_key(&list.index(), |source| source.id.index());
        found.ok().map(|number| &mut self.sources[number])
    }

    #[cold]
    #[inline(never)]
    fn find_loose(&mut self, engine: &Engine<impl Host>, takes_leftovers: bool) {
        let (time, Scope { slot, lcores, .. }) = (engine.host.now(), self.scope);
        let left = engine.leftovers.try_lock().ok().and_then(|mut all| {
            all.retain(|left| time.saturating_sub(left.found.at) < LEFTOVERS_KEEP);
            let ours = all
                .iter()
                .position(|left| (left.scope.slot, left.scope.lcores) == (slot, lcores))?;
            Some(all.swap_remove(ours))
        });
        self.loose = match left.filter(|_| takes_leftovers) {
            Some(left) => left.found,
            None => {
                Found { timers: engine.lists().loose_and_due(self.scope), at: engine.host.now() }
            }
        };
    }

    #[cold]
    #[inline(never)]
    fn keep_leftovers(&mut self, engine: &Engine<impl Host>) {
        self.sources.iter().for_each(|source| source.list.beacon.retry_loose_at.set(0));
        if let Ok(mut leftovers) = engine.leftovers.try_lock() {
            leftovers.push(Leftovers { scope: self.scope, found: std::mem::take(&mut self.loose) });
        }
    }
}
