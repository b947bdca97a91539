//! What a service core does with due timers: post them to their callback IDs' queues.
//!
//! It takes a run of timers under one hold of their list's lock. It keeps each queue's tail open
//! from one list to the next, and publishes when a run is complete or nothing more is due, so it
//! never waits to fill a batch.
//!
//! A queue that cannot take a timer must delay no other. Its expiries wait here, in order, as
//! `Held`: they can be cancelled, and a sweep after any death returns them to their lists.

use std::collections::{BTreeMap, HashSet, VecDeque};

use super::poll::Sink;
use super::take::{Due, Step, Taker, Turn};
use crate::engine::histogram::{Histograms, Recorder};
use crate::engine::locking::Patience;
use crate::engine::queue::Tail;
use crate::engine::{Engine, Limits, Polled, Timer};
use crate::format::{CallbackId, Phase, SlotId};
use crate::{Fault, Host, Result};

/// The most timers posted, or entries moved, before a list is unlocked and the queues published.
const RUN: usize = if cfg!(loom) { 2 } else { 64 };

pub struct Poster<'e, 'a, H: Host> {
    engine: &'e Engine<'a, H>,
    /// The queues posted to in this run, and the run's length.
    open: Vec<Tail<'a>>,
    run: usize,
    /// The queues that are published, but whose subscribers are still to be notified.
    published: Vec<CallbackId>,
    held: BTreeMap<CallbackId, VecDeque<Timer<'a>>>,
    recorder: Recorder<'e>,
}

impl<'e, 'a, H: Host> Poster<'e, 'a, H> {
    pub fn new(engine: &'e Engine<'a, H>) -> Self {
        let recorder = Recorder::new(engine.segment(), Histograms::List);
        Self {
            engine,
            open: Vec::new(),
            run: 0,
            published: Vec::new(),
            held: BTreeMap::new(),
            recorder,
        }
    }

    /// Polls a served slot, and posts what is due.
    pub fn poll(&mut self, slot: SlotId, lcores: u128, limits: Limits) -> Result<Polled> {
        let mut taker = Taker::new(self.engine, slot, limits)?;
        let polled = taker.poll(lcores, self);
        self.end_run();
        polled
    }

    /// Posts from one list until the run or the turn is over. For the latter, returns its next key.
    #[inline(always)]
    fn post_from(&mut self, taker: &mut Taker<'e, 'a, H>, turn: &Turn) -> Result<Option<u64>> {
        let list = match taker.lock(turn, Patience::None) {
            Err(Fault::Locked(_)) => {
                self.end_run();
                taker.lock(turn, taker.patience)?
            }
            list => list?,
        };
        let now = taker.now;
        while self.run < RUN && taker.has_budget() {
            list.skiplist.prefetch_front_for_write(turn.until);
            match taker.step(&list, turn, |due| self.post(due, now))? {
                Step::Took(_) => {
                    self.run +=
                        taker.fast_run(&list, turn, RUN.saturating_sub(self.run + 1), |due| {
                            self.post(due, now)
                        })
                }
                Step::Moved => {}
                Step::Later(key) => return Ok(Some(key)),
            }
            self.run += 1;
        }
        Ok(None)
    }

    /// Queues or holds a due timer, unless it has just changed.
    #[inline(always)]
    fn post(&mut self, due: Due<'a>, now: u64) -> bool {
        let taken = self.queue_or_hold(due);
        if taken {
            self.recorder.note(due.old, now - due.deadline);
        }
        taken
    }

    #[inline(always)]
    fn queue_or_hold(&mut self, due: Due<'a>) -> bool {
        let (engine, callback) = (self.engine, due.old.callback());
        let may_overtake = !self.held.is_empty() && self.held.contains_key(&callback);
        if !may_overtake
            && let Some(tail) = self.tail(callback)
            && engine.make_room(tail)
        {
            return tail.append(due);
        }
        self.hold(due)
    }

    #[inline(always)]
    fn tail(&mut self, callback: CallbackId) -> Option<&mut Tail<'a>> {
        match self.open.iter().rposition(|tail| tail.callback == callback) {
            Some(position) => Some(&mut self.open[position]),
            None => self.open_tail(callback),
        }
    }

    #[inline(never)]
    fn open_tail(&mut self, callback: CallbackId) -> Option<&mut Tail<'a>> {
        let tail = self.engine.lock_tail(callback, Patience::None).or_else(|_| {
            // Its holder may be another service core, which wants one of ours.
            self.publish();
            self.engine.lock_tail(callback, Patience::Poller)
        });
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
        self.recorder.flush();
        self.published.drain(..).for_each(|callback| self.engine.notify(callback));
    }

    #[cold]
    #[inline(never)]
    fn hold(&mut self, Due { timer, old, deadline, taken }: Due<'a>) -> bool {
        let (segment, held) = (self.engine.segment(), taken.with_phase(Phase::Held));
        // Commit. After a death, the reclaimer puts it back.
        if !timer.record.replace_both((old, deadline), (held, deadline)) {
            return false;
        }
        segment.tables.slots[held.list().slot()].retries.fetch_add(1);
        segment.callback(held.callback()).queue.held.fetch_add(1);
        let waiting = self.held.entry(held.callback()).or_default();
        // Timers that are re-armed while they wait come round again, and must not pile up.
        if waiting.len() >= 2 * segment.records.len() {
            let mut seen = HashSet::new();
            waiting.retain(|old| old.record.state().is(Phase::Held) && seen.insert(old.index()));
        }
        waiting.push_back(timer);
        true
    }

    /// Tries again to post what is held, at most `count` for each queue.
    #[inline]
    pub fn retry(&mut self, count: usize) -> Result<()> {
        let mut outcome = Ok(());
        self.held.retain(|&callback, waiting| {
            match self.engine.post_held(callback, waiting, count) {
                Ok(()) | Err(Fault::Locked(_)) => {}
                Err(fault) => outcome = Err(fault),
            }
            if self.engine.may_have_posts(callback) {
                self.engine.notify(callback);
            }
            !waiting.is_empty()
        });
        outcome
    }

    pub fn is_held_up(&self) -> bool {
        !self.held.is_empty()
    }
}

impl<'e, 'a, H: Host> Sink<'e, 'a, H> for Poster<'e, 'a, H> {
    #[inline(always)]
    fn advance(&mut self, taker: &mut Taker<'e, 'a, H>, turn: &Turn) -> Result<Option<u64>> {
        let outcome = self.post_from(taker, turn);
        if self.run >= RUN {
            self.end_run();
        }
        outcome
    }

    fn take_loose(
        &mut self,
        taker: &mut Taker<'e, 'a, H>,
        turn: &Turn,
        timer: (u64, u32),
    ) -> Result<()> {
        let now = taker.now;
        self.run += taker.take_loose(timer, turn, |due| self.post(due, now))?.iter().count();
        if self.run >= RUN {
            self.end_run();
        }
        Ok(())
    }

    fn flush(&mut self) {
        self.end_run();
    }
}

impl<'a, H: Host> Engine<'a, H> {
    /// Posts up to `count` of the timers that were held for one queue, if they still are.
    fn post_held(
        &self,
        callback: CallbackId,
        waiting: &mut VecDeque<Timer<'a>>,
        count: usize,
    ) -> Result<()> {
        let mut tail = self.lock_tail(callback, Patience::Poller)?;
        for _ in 0..count {
            let Some(&timer) = waiting.front() else { break };
            let (old, deadline) = (timer.record.state(), timer.record.deadline().load());
            let is_held = old.is(Phase::Held) && old.callback() == callback;
            if is_held && !self.make_room(&mut tail) {
                drop(tail);
                // The pool may be full of other queues' stale entries.
                self.callbacks().for_each(|other| _ = self.compact(other));
                break;
            }
            if !is_held || tail.append(Due { timer, old, deadline, taken: old }) {
                waiting.pop_front();
            }
        }
        Ok(())
    }
}
