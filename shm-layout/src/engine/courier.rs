//! What a service core does with a due timer: carry it to its callback ID's queue.
//!
//! A queue whose lock is held by a paused process must delay no other. Its expiries wait here,
//! in order, still `Posting`: they can be cancelled, and if this process dies they go back to
//! their lists.

use std::collections::{BTreeMap, HashSet, VecDeque};

use super::gauge::{Gauge, Meters};
use super::locking::Patience;
use super::{Engine, Limits, Polled, Timer};
use crate::format::{CallbackId, Phase, SlotId, State};
use crate::{Fault, Host, Result};

pub struct Courier<'e, 'a, H> {
    engine: &'e Engine<'a, H>,
    held_up: BTreeMap<CallbackId, VecDeque<(Timer<'a>, State)>>,
}

impl<'e, 'a, H: Host> Courier<'e, 'a, H> {
    pub fn new(engine: &'e Engine<'a, H>) -> Self {
        Self { engine, held_up: BTreeMap::new() }
    }

    /// Polls a served slot, and posts what is due.
    pub fn poll(&mut self, slot: SlotId, lcores: u128, limits: Limits) -> Result<Polled> {
        let mut gauge = Gauge::new(self.engine.segment(), Meters::List);
        self.engine.take_due(slot, lcores, limits, Phase::Posting, |taken| {
            gauge.note(taken.state, limits.now - taken.deadline);
            let (timer, state) = (taken.timer, taken.state);
            let blocked = self.held_up.contains_key(&state.callback());
            if blocked || self.engine.post(timer, state, Patience::Poller).is_err() {
                self.engine.segment.slot(slot).retries.fetch_add(1);
                self.hold(timer, state);
            }
            Ok(())
        })
    }

    fn hold(&mut self, timer: Timer<'a>, state: State) {
        let waiting = self.held_up.entry(state.callback()).or_default();
        // Timers that are re-armed while they wait come round again, and must not pile up.
        if waiting.len() >= 2 * self.engine.segment.records.len() {
            let mut seen = HashSet::new();
            waiting.retain(|&(old, state)| old.record.state() == state && seen.insert(old.index()));
        }
        waiting.push_back((timer, state));
    }

    /// Tries again to post what was held up, at most `count` for each queue.
    pub fn retry(&mut self, count: usize) -> Result<()> {
        let mut outcome = Ok(());
        self.held_up.retain(|_, waiting| {
            for _ in 0..count {
                let Some(&(timer, state)) = waiting.front() else { break };
                match self.engine.post(timer, state, Patience::Poller) {
                    Ok(()) => drop(waiting.pop_front()),
                    Err(Fault::Locked(_)) => break,
                    Err(fault) => {
                        outcome = Err(fault);
                        break;
                    }
                }
            }
            !waiting.is_empty()
        });
        outcome
    }

    pub fn is_held_up(&self) -> bool {
        !self.held_up.is_empty()
    }
}
