//! What a service core does with due timers: post them to their callback IDs' queues.
//!
//! It takes a run of timers under one hold of their list's lock. It keeps each queue's tail open
//! from one list to the next, and publishes when a run is complete or nothing more is due, so it
//! never waits to fill a batch.
//!
//! A queue that cannot take a timer must delay no other. Its expiries wait here, in order, as
//! `Held`: they can be cancelled, and if this process dies they go back to their lists.

use std::collections::{BTreeMap, HashSet, VecDeque};

use super::histogram::{Histograms, Recorder};
use super::locking::Patience;
use super::queue::Tail;
use super::take::{Step, Taker, Turn};
use super::{Engine, Limits, Polled, Timer};
use crate::format::{CALLBACKS, CallbackId, Phase, SlotId, State};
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
    held: BTreeMap<CallbackId, VecDeque<(Timer<'a>, State)>>,
}

impl<'e, 'a, H: Host> Poster<'e, 'a, H> {
    pub fn new(engine: &'e Engine<'a, H>) -> Self {
        Self { engine, open: Vec::new(), run: 0, published: Vec::new(), held: BTreeMap::new() }
    }

    /// Polls a served slot, and posts what is due.
    pub fn poll(&mut self, slot: SlotId, lcores: u128, limits: Limits) -> Result<Polled> {
        let mut recorder = Recorder::new(self.engine.segment(), Histograms::List);
        let mut taker = Taker::new(self.engine, slot, limits)?;
        let polled = taker.merge(lcores, |taker, turn| {
            let outcome = self.post_from(taker, turn, &mut recorder);
            if self.run >= RUN {
                self.end_run();
            }
            outcome
        });
        self.end_run();
        polled
    }

    /// Posts from one list until the run or the turn is over. For the latter, returns its next key.
    #[inline(always)]
    fn post_from(
        &mut self,
        taker: &mut Taker<'e, 'a, H>,
        turn: &Turn,
        recorder: &mut Recorder,
    ) -> Result<Option<u64>> {
        let list = match taker.lock(turn, Patience::None) {
            Err(Fault::Locked(_)) => {
                self.end_run();
                taker.lock(turn, taker.patience)?
            }
            list => list?,
        };
        while self.run < RUN && taker.has_budget() {
            match taker.step(&list, turn, |timer, pending| self.post(timer, pending))? {
                Step::Took(taken) => recorder.note(taken.state, taker.now - taken.deadline),
                Step::Moved => {}
                Step::Later(key) => return Ok(Some(key)),
            }
            self.run += 1;
        }
        Ok(None)
    }

    /// Queues or holds a due timer, under its list's lock. Returns its new state, or `None` if it
    /// has just been freed.
    #[inline(always)]
    fn post(&mut self, timer: Timer<'a>, pending: State) -> Option<State> {
        let (engine, callback) = (self.engine, pending.callback());
        let may_overtake = !self.held.is_empty() && self.held.contains_key(&callback);
        if !may_overtake
            && let Some(tail) = self.tail(callback)
            && engine.make_room(tail)
        {
            return tail
                .append(timer, pending, pending)
                .then_some(pending.with_phase(Phase::Queued));
        }
        self.hold(timer, pending)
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
        self.published.drain(..).for_each(|callback| self.engine.notify(callback));
    }

    #[cold]
    #[inline(never)]
    fn hold(&mut self, timer: Timer<'a>, pending: State) -> Option<State> {
        let (segment, held) = (self.engine.segment(), pending.with_phase(Phase::Held));
        timer.record.stamp.set(self.engine.runner().0);
        // Commit. A death after it leaves the timer in our name, and the reclaimer puts it back.
        if !timer.record.replace(pending, held) {
            return None;
        }
        segment.tables.slots[held.list().slot()].retries.fetch_add(1);
        let waiting = self.held.entry(held.callback()).or_default();
        // Timers that are re-armed while they wait come round again, and must not pile up.
        if waiting.len() >= 2 * segment.records.len() {
            let mut seen = HashSet::new();
            waiting.retain(|&(old, state)| old.record.state() == state && seen.insert(old.index()));
        }
        waiting.push_back((timer, held));
        Some(held)
    }

    /// Tries again to post what is held, at most `count` for each queue.
    #[inline]
    pub fn retry(&mut self, count: usize) -> Result<()> {
        let mut outcome = Ok(());
        self.held.retain(|&callback, waiting| {
            match self.engine.post_held(waiting, count) {
                Ok(()) | Err(Fault::Locked(_)) => {}
                Err(fault) => outcome = Err(fault),
            }
            self.engine.notify(callback);
            !waiting.is_empty()
        });
        outcome
    }

    pub fn is_held_up(&self) -> bool {
        !self.held.is_empty()
    }
}

impl<'a, H: Host> Engine<'a, H> {
    /// Posts up to `count` of the held timers of one queue.
    fn post_held(&self, waiting: &mut VecDeque<(Timer<'a>, State)>, count: usize) -> Result<()> {
        let mut paused = None;
        for _ in 0..count.min(waiting.len()) {
            let Some(&(timer, held)) = waiting.front() else { break };
            let is_ours = || timer.record.state() == held && timer.runner() == Some(self.runner());
            if is_ours() {
                let patience =
                    if paused == Some(held.list()) { Patience::None } else { Patience::Poller };
                let Ok(_list) = self.lock_list(held.list(), patience) else {
                    // The timers of other lists go ahead of it.
                    paused = Some(held.list());
                    waiting.rotate_left(1);
                    continue;
                };
                let mut tail = self.lock_tail(held.callback(), Patience::Poller)?;
                if !self.make_room(&mut tail) {
                    drop((tail, _list));
                    // The pool may be full of other queues' stale entries.
                    (0..CALLBACKS as u16).for_each(|other| _ = self.compact(CallbackId(other)));
                    break;
                }
                if is_ours() {
                    tail.append(timer, held, held);
                }
            }
            waiting.pop_front();
        }
        Ok(())
    }
}
