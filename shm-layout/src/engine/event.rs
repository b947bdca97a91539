//! Event timers: many arms or cancels on one list, for one taking of its lock.
//!
//! That lock also guards every write to the [`EventCell`]s of the list's timers, which is what
//! lets one thread arm while another cancels.

use super::cancel::Fate;
use super::locking::ListGuard;
use super::{Arming, Engine, Found};
use crate::format::{NEVER, Phase, SlotId, State, TimerId};
use crate::sync::{U8, U64};
use crate::{Fault, Host, Result};

/// What was last done to an event timer. `Armed` stays after its event; the record knows better.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventPhase {
    NotArmed,
    Armed,
    Cancelled,
    TooEarly,
    TooLate,
    BadDestination,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventRefusal {
    AlreadyArmed,
    AlreadyCancelled,
    NotArmed,
    Expiring,
    NoSpace,
    TooEarly,
    TooLate,
    BadDestination,
}

/// An event timer's state, in the application's own memory.
#[derive(Debug, Default)]
#[repr(C)]
pub struct EventCell {
    timer: U64,
    /// Published with release and read with acquire. It guards `timer`.
    phase: U8,
}

impl EventCell {
    pub fn phase(&self) -> EventPhase {
        use EventPhase::*;
        let phases = [NotArmed, Armed, Cancelled, TooEarly, TooLate, BadDestination];
        phases.get(usize::from(self.phase.load())).copied().unwrap_or(NotArmed)
    }

    /// The timer of the latest arming.
    pub fn timer(&self) -> TimerId {
        TimerId(self.timer.load())
    }

    fn publish(&self, phase: EventPhase) {
        self.phase.store(phase as u8);
    }
}

/// Holds a list's lock from its first use until it is dropped, but lets a waiting poller go first.
pub struct Burst<'e, 'a, H: Host> {
    engine: &'e Engine<'a, H>,
    slot: SlotId,
    lcore: usize,
    list: Option<ListGuard<'e>>,
    earliest: u64,
}

impl<'a, H: Host> Engine<'a, H> {
    pub fn burst(&self, slot: SlotId, lcore: usize) -> Burst<'_, 'a, H> {
        Burst { engine: self, slot, lcore, list: None, earliest: NEVER }
    }

    /// Whether an event of timer `id` is still to be received.
    pub fn event_is_armed(&self, id: TimerId) -> bool {
        let to_come = |state: State| state.has(State::PERIODIC) || !state.is(Phase::Running);
        self.state(id).is_ok_and(|state| state.is_armed() && to_come(state))
    }
}

impl<'e, H: Host> Burst<'e, '_, H> {
    fn list(&mut self) -> Result<&ListGuard<'e>> {
        self.list.take_if(|list| list.is_wanted());
        match &mut self.list {
            Some(list) => Ok(list),
            none => Ok(none.insert(self.engine.lock_for_arming(self.slot, self.lcore)?)),
        }
    }

    /// Arms `cell` with a new detached timer on this burst's list, unless it is armed, `arming`
    /// is a refusal, or the list has `capacity` timers.
    pub fn arm_event(
        &mut self,
        cell: &EventCell,
        arming: Result<Arming, EventRefusal>,
        capacity: u32,
    ) -> Result<Option<EventRefusal>> {
        let engine = self.engine;
        let list = self.list()?;
        if cell.phase() == EventPhase::Armed && engine.event_is_armed(cell.timer()) {
            return Ok(Some(EventRefusal::AlreadyArmed));
        }
        let (phase, refusal) = match arming {
            Err(EventRefusal::TooEarly) => (EventPhase::TooEarly, EventRefusal::TooEarly),
            Err(refusal) => (EventPhase::TooLate, refusal),
            Ok(arming) if engine.check_callback(arming.callback).is_err() => {
                (EventPhase::BadDestination, EventRefusal::BadDestination)
            }
            Ok(_) if list.skiplist.len() >= capacity => return Ok(Some(EventRefusal::NoSpace)),
            Ok(arming) => {
                match engine.arm_new_in(list, &arming) {
                    Err(Fault::TimersFull) => return Ok(Some(EventRefusal::NoSpace)),
                    id => cell.timer.store(id?.0),
                }
                cell.publish(EventPhase::Armed);
                self.earliest = self.earliest.min(arming.deadline);
                return Ok(None);
            }
        };
        cell.publish(phase);
        Ok(Some(refusal))
    }

    /// Cancels `cell` and frees its timer.
    pub fn cancel_event(&mut self, cell: &EventCell) -> Result<Option<EventRefusal>> {
        loop {
            self.list()?;
            let found = match cell.phase() {
                EventPhase::Armed => self.try_free(cell.timer()),
                EventPhase::Cancelled => return Ok(Some(EventRefusal::AlreadyCancelled)),
                _ => return Ok(Some(EventRefusal::NotArmed)),
            };
            return Ok(match found {
                Ok(None) => continue,
                Ok(Some(Found::Cancelled)) => {
                    cell.publish(EventPhase::Cancelled);
                    None
                }
                Ok(Some(Found::Running(_))) => Some(EventRefusal::Expiring),
                Ok(Some(Found::NotPending)) | Err(Fault::StaleTimer | Fault::WrongSlot) => {
                    Some(EventRefusal::NotArmed)
                }
                Err(fault) => return Err(fault),
            });
        }
    }

    /// Frees a timer that no other thread is running. Returns `None` for "look again".
    fn try_free(&mut self, id: TimerId) -> Result<Option<Found>> {
        let (engine, timer) = (self.engine, self.engine.timer(id)?);
        let state = timer.state()?;
        if state.is_armed() && state.list() != self.slot.list(self.lcore) {
            return Err(Fault::WrongSlot);
        }
        let elsewhere = state.is(Phase::Running) && !engine.runs_here(timer, state);
        let fate = if elsewhere { Fate::Idle } else { Fate::Free };
        engine.end_locked(timer, state, fate, self.list.as_ref())
    }
}

impl<H: Host> Drop for Burst<'_, '_, H> {
    fn drop(&mut self) {
        self.list = None;
        self.engine.wake_before(self.slot, self.lcore, self.earliest);
    }
}
