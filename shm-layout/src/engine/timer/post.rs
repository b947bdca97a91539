//! What a service core does with due timers: post them to their callback IDs' queues.
//!
//! It keeps each queue's tail open from one timer to the next, and publishes when a run is complete
//! or nothing more is due, so it never waits to fill a batch.
//!
//! A queue that cannot take a timer must delay no other. Its expiries wait here, in order, as
//! `Parked`: they can be cancelled, and a sweep after any death returns them to their lists.

use std::collections::{BTreeMap, HashSet, VecDeque};

use super::lookout::Lookout;
use super::take::{Sink, Source, Taker};
use super::{Engine, Limits, Polled};
use crate::engine::lists::Blocked;
use crate::engine::lists::Scope;
use crate::engine::peer::Patience;
use crate::engine::queue::Tail;
use crate::engine::records::Timer;
use crate::format::*;
use crate::{Fault, Host, Result};

/// The queues are published after `RUN` timers, or after `SHARE` for each of them if that is more.
/// Each publication costs its subscriber a cache miss.
const RUN: usize = if cfg!(loom) { 2 } else { 64 };
const SHARE: usize = RUN / 4;

pub struct Poster<'e, 'a, H: Host> {
    engine: &'e Engine<'a, H>,
    /// The queues posted to in this run, and the run's length.
    open: Vec<Tail<'a>>,
    run: usize,
    /// Where in `open` each callback ID's tail was last.
    places: [u8; CALLBACKS],
    /// The queues that are published, but whose subscribers are still to be notified.
    published: Vec<CallbackId>,
    parked: BTreeMap<CallbackId, VecDeque<Timer<'a>>>,
    /// One for each slot that has a backlog.
    lookouts: Vec<Lookout>,
}

impl<'e, 'a, H: Host> Poster<'e, 'a, H> {
    pub fn new(engine: &'e Engine<'a, H>) -> Self {
        Self {
            engine,
            open: Vec::new(),
            run: 0,
            places: [0; CALLBACKS],
            published: Vec::new(),
            parked: BTreeMap::new(),
            lookouts: Vec::new(),
        }
    }

    /// Polls a served slot, and posts what is due. Timers that go ahead of a backlog come on top of
    /// the count in `limits`.
    pub fn poll(&mut self, slot: SlotId, lcores: u128, limits: Limits) -> Result<Polled> {
        let mut taker = Taker::new(self.engine, slot, limits)?;
        let polled = taker.poll(lcores, self);
        self.end_run();
        let (mut polled, is_cut_short) = (polled?, !taker.has_budget());
        let scope = Scope { slot, lcores, now: taker.now };
        drop(taker);
        if is_cut_short && Lookout::is_needed(self.engine, scope, limits.count) {
            polled.fired += self.pass_backlog(scope, limits.count)?;
        } else {
            self.lookouts.retain(|lookout| lookout.slot != slot);
        }
        Ok(polled)
    }

    /// Posts the timers that the slot's lookout finds behind its backlog, and returns how many.
    #[inline(never)]
    fn pass_backlog(&mut self, scope: Scope, count: usize) -> Result<usize> {
        let (engine, Scope { slot, now, .. }) = (self.engine, scope);
        self.lookouts.retain(|lookout| engine.check_slot(lookout.slot).is_ok());
        let known = self.lookouts.iter().position(|lookout| lookout.slot == slot);
        let mut lookout =
            known.map_or_else(|| Lookout::new(slot), |i| self.lookouts.swap_remove(i));
        let found = lookout.advance(engine, scope, count);
        self.lookouts.push(lookout);

        let mut taker =
            Taker::new(engine, slot, Limits { now, count: found.len(), patient: false })?;
        let outcome = found.iter().try_for_each(|&timer| {
            let list = slot.list(engine.records().read(timer.1)?.1.list().lcore());
            let source = &mut Source::open(engine.segment(), list, slot.kind(), now);
            taker.take_loose(source, timer, self)
        });
        self.end_run();
        // Their entries would keep their records from being freed until the backlog had gone.
        let mut blocked = Blocked::default();
        let timers = found.iter().flat_map(|&(_, index)| engine.records().read(index));
        timers.for_each(|(timer, _)| _ = engine.lists().put_in_place(timer, &mut blocked));
        outcome.map(|()| found.len() - taker.left)
    }

    #[inline(always)]
    fn tail(&mut self, callback: CallbackId) -> Option<&mut Tail<'a>> {
        let place = usize::from(self.places[callback.index()]);
        match self.open.get(place).is_some_and(|tail| tail.callback == callback) {
            true => self.open.get_mut(place),
            false => self.open_tail(callback),
        }
    }

    #[inline(never)]
    fn open_tail(&mut self, callback: CallbackId) -> Option<&mut Tail<'a>> {
        if self.open.len() >= RUN {
            self.publish();
        }
        let tail = self.engine.queues().lock_tail(callback, Patience::None).or_else(|_| {
            // Its holder may be another service core, which wants one of ours.
            self.publish();
            self.engine.queues().lock_tail(callback, Patience::Poller)
        });
        self.places[callback.index()] = self.open.len() as u8;
        self.open.push(tail.ok()?);
        self.open.last_mut()
    }

    fn publish(&mut self) {
        self.published.extend(self.open.drain(..).map(|tail| tail.callback));
    }

    /// Call with no list locked, since waking a subscriber is a system call.
    fn end_run(&mut self) {
        self.run = 0;
        self.publish();
        self.published.drain(..).for_each(|callback| self.engine.queues().notify(callback));
    }

    #[cold]
    #[inline(never)]
    fn park(&mut self, timer: Timer<'a>, park: Change) -> bool {
        let (segment, parked) = (self.engine.segment(), park.after());
        if !self.engine.records().commit(timer, park) {
            return false;
        }
        segment.tables.slots[parked.list().slot()].retries.fetch_add(1);
        segment.callback(parked.callback()).queue.parked.fetch_add(1);
        let waiting = self.parked.entry(parked.callback()).or_default();
        // Timers that are re-armed while they wait come round again, and must not pile up.
        if waiting.len() >= 2 * segment.records.len() {
            let mut seen = HashSet::new();
            waiting.retain(|old| old.state().is(Phase::Parked) && seen.insert(old.index));
        }
        waiting.push_back(timer);
        true
    }

    /// Tries again to post what is parked, at most `count` for each queue.
    #[inline]
    pub fn retry(&mut self, count: usize) -> Result<()> {
        let mut outcome = Ok(());
        self.parked.retain(|&callback, waiting| {
            match self.engine.post_parked(callback, waiting, count) {
                Ok(()) | Err(Fault::Locked(_)) => {}
                Err(fault) => outcome = Err(fault),
            }
            if self.engine.queues().may_have_posts(callback) {
                self.engine.queues().notify(callback);
            }
            !waiting.is_empty()
        });
        outcome
    }

    pub fn is_held_up(&self) -> bool {
        !self.parked.is_empty()
    }
}

impl<'a, H: Host> Sink<'a> for Poster<'_, 'a, H> {
    /// Queues the timer, or else parks it.
    #[inline(always)]
    fn commit(&mut self, timer: Timer<'a>, old: State, filing: Filing) -> Option<State> {
        let (engine, callback) = (self.engine, old.callback());
        let may_overtake = !self.parked.is_empty() && self.parked.contains_key(&callback);
        if !may_overtake
            && let Some(tail) = self.tail(callback)
            && engine.queues().make_room(tail)
        {
            let post = old.post(filing);
            return tail.append(engine.records(), timer, post).then_some(post.after());
        }
        let park = old.park(filing);
        self.park(timer, park).then_some(park.after())
    }

    #[inline(always)]
    fn hand_over(&mut self, _: Timer<'a>, _: State, _: u64, _: u64) -> Result<()> {
        self.run += 1;
        if self.run >= RUN && self.run >= SHARE * self.open.len() {
            self.end_run();
        }
        Ok(())
    }

    fn flush(&mut self) {
        self.end_run();
    }
}

impl<'a, H: Host> Engine<'a, H> {
    /// Posts up to `count` of the timers that were parked for one queue, if they still are.
    fn post_parked(
        &self,
        callback: CallbackId,
        waiting: &mut VecDeque<Timer<'a>>,
        count: usize,
    ) -> Result<()> {
        let mut tail = self.queues().lock_tail(callback, Patience::Poller)?;
        for _ in 0..count {
            let Some(&timer) = waiting.front() else { break };
            let old = timer.state();
            let is_parked = old.is(Phase::Parked) && old.callback() == callback;
            if is_parked && !self.queues().make_room(&mut tail) {
                drop(tail);
                // The pool may be full of other queues' stale entries.
                self.callbacks().for_each(|other| _ = self.queues().compact(other));
                break;
            }
            if !is_parked || tail.append(self.records(), timer, old.post(Filing::Kept)) {
                waiting.pop_front();
            }
        }
        Ok(())
    }
}
