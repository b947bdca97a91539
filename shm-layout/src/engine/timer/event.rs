//! Event timers: many arms or cancels on one list, for one taking of its lock.
//!
//! One thread may arm while another cancels. A cell is armed while the timer that it names is, so
//! the record decides between them, with or without that lock.

use super::arm::Access;
use super::{Arming, Engine, Fate, Found};
use crate::engine::records::Timer;
use crate::format::*;
use crate::sync::{U8, U64};
use crate::{Fault, Host, Result};

/// What was last done to an event timer. The record of its timer knows better whether it is armed.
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
    access: Option<Access<'e>>,
    /// How many more timers count against the capacity than the skiplist has entries.
    unfiled: i64,
    earliest: u64,
}

impl<'a, H: Host> Engine<'a, H> {
    pub fn burst(&self, slot: SlotId, lcore: usize) -> Burst<'_, 'a, H> {
        Burst { engine: self, slot, lcore, access: None, unfiled: 0, earliest: NEVER }
    }

    /// Whether an event of timer `id` is still to be received.
    pub fn event_is_armed(&self, id: TimerId) -> bool {
        self.state(id).is_ok_and(State::has_expiry_to_come)
    }

    /// How many timers count against the capacity of the adapter whose list this is.
    pub fn adapter_load(&self, list: ListId) -> u64 {
        let queues = self.segment.tables.slots[list.slot()].destinations();
        let unreceived = queues.map(|callback| u64::from(self.queues().queue(callback).len()));
        u64::from(self.segment.waiting(list)) + unreceived.sum::<u64>()
    }
}

impl<'e, 'a, H: Host> Burst<'e, 'a, H> {
    fn access(&mut self) -> Result<&Access<'e>> {
        self.access.take_if(|access| matches!(access, Access::List(list) if list.is_wanted()));
        match &mut self.access {
            Some(access) => Ok(access),
            none => {
                let (id, access) = (
                    self.slot.list(self.lcore),
                    self.engine.lock_for_arming(self.slot, self.lcore)?,
                );
                let filed = self.engine.segment().list(id).head.len.get();
                self.unfiled = self.engine.adapter_load(id) as i64 - i64::from(filed);
                Ok(none.insert(access))
            }
        }
    }

    /// A record, with the list locked, unless the pool is empty.
    fn claim(&mut self) -> Result<Option<Timer<'a>>> {
        let engine = self.engine;
        let claim = || engine.records().claim(engine.me, false);
        if let Ok(timer) = claim() {
            return Ok(Some(timer));
        }
        self.access = None;
        let timer = match engine.unless_full(claim) {
            Err(Fault::TimersFull) => return Ok(None),
            timer => timer?,
        };
        self.access().inspect_err(|_| engine.records().abandon(timer.handle(), engine.me))?;
        Ok(Some(timer))
    }

    /// Arms `cell` with a new detached timer on this burst's list, unless it is armed, `arming`
    /// is a refusal, or the adapter's [load](Engine::adapter_load) is `capacity`.
    pub fn arm_event(
        &mut self,
        cell: &EventCell,
        arming: Result<Arming, EventRefusal>,
        capacity: u32,
    ) -> Result<Option<EventRefusal>> {
        let (engine, list) = (self.engine, self.engine.segment.list(self.slot.list(self.lcore)));
        let slot = engine.segment.slot(self.slot);
        if let Ok(Arming { callback, schedule: None, .. }) = arming
            && slot.counts_unreceived.get() != 0
            && engine.check_callback(callback).is_ok()
            && slot.add_destination(callback)
        {
            self.access = None;
        }
        self.access()?;
        let (previous, waiting) = (cell.timer(), i64::from(list.head.len.get()) + self.unfiled);
        if engine.event_is_armed(previous) {
            return Ok(Some(EventRefusal::AlreadyArmed));
        }
        let (phase, refusal) = match arming {
            Err(EventRefusal::TooEarly) => (EventPhase::TooEarly, EventRefusal::TooEarly),
            Err(refusal) => (EventPhase::TooLate, refusal),
            Ok(arming) if engine.check_callback(arming.callback).is_err() => {
                (EventPhase::BadDestination, EventRefusal::BadDestination)
            }
            // A loose timer that has been filed since the burst began is in `waiting` twice.
            Ok(_)
                if waiting >= capacity.into()
                    && engine.adapter_load(self.slot.list(self.lcore)) >= capacity.into() =>
            {
                return Ok(Some(EventRefusal::NoSpace));
            }
            Ok(arming) => {
                let Some(claim) = self.claim()? else { return Ok(Some(EventRefusal::NoSpace)) };
                let Some(access) = &self.access else { unreachable!("it was just taken") };
                let id = engine.arm_claim_under(access, claim, &arming)?;
                self.unfiled += i64::from(claim.state().has(Flags::LOOSE));
                // With a spare in place of the lock, another thread can have come first.
                if !cell.timer.cas(previous.0, id.0) {
                    self.access = None;
                    return engine.free(id).map(|_| Some(EventRefusal::AlreadyArmed));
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
            self.access()?;
            let found = match (self.try_free(cell.timer()), cell.phase()) {
                (Err(Fault::StaleTimer), EventPhase::Cancelled) => {
                    return Ok(Some(EventRefusal::AlreadyCancelled));
                }
                (found, _) => found,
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
        let (engine, handle) = (self.engine, self.engine.records().find(id)?);
        let (timer, state) = (handle.timer(), handle.state()?);
        if state.is(Phase::Arming) {
            return Err(Fault::WrongSlot);
        }
        if state.is_armed() && state.list() != self.slot.list(self.lcore) {
            return Err(Fault::WrongSlot);
        }
        let fate =
            if engine.other_runner(timer, state).is_some() { Fate::Idle } else { Fate::Free };
        let list = if let Some(Access::List(list)) = &self.access { Some(list) } else { None };
        engine.end_from(timer, state, fate, list)
    }
}

impl<H: Host> Drop for Burst<'_, '_, H> {
    fn drop(&mut self) {
        self.access = None;
        self.engine.lists().wake_before(self.slot, self.lcore, self.earliest);
    }
}
