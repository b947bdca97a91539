//! The tables of slots and callback IDs. One lock guards changes to both; look-ups take none.

use super::lists::Lists;
use super::peer::{Guard, Patience, Peer};
use crate::format::{CALLBACKS, CallbackId, LCORES, SPARES, Slot, SlotId, SlotKind, Status};
use crate::{Fault, Host, Result};

/// What an event adapter keeps in its slot. `ticks` is zero for any other slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AdapterSettings {
    pub tick: u64,
    pub ticks: u64,
    pub capacity: u32,
    pub periodic: bool,
    pub counts_unreceived: bool,
    pub created: u64,
}

impl Slot {
    pub fn adapter(&self) -> Option<AdapterSettings> {
        let settings = AdapterSettings {
            tick: self.adapter_tick.get(),
            ticks: self.adapter_ticks.get(),
            capacity: self.adapter_capacity.get(),
            periodic: self.adapter_periodic.get() != 0,
            counts_unreceived: self.counts_unreceived.get() != 0,
            created: self.adapter_created.get(),
        };
        (settings.ticks != 0 && settings.tick != 0).then_some(settings)
    }

    pub(crate) fn set_adapter(&self, adapter: AdapterSettings) {
        self.adapter_tick.set(adapter.tick);
        self.adapter_ticks.set(adapter.ticks);
        self.adapter_capacity.set(adapter.capacity);
        self.adapter_periodic.set(adapter.periodic.into());
        self.counts_unreceived.set(adapter.counts_unreceived.into());
        self.forget_destinations();
        self.adapter_created.set(adapter.created);
    }
}

pub struct Registry<'e, 'a, H>(pub(super) &'e Peer<'a, H>);

impl<'e, 'a, H: Host> Registry<'e, 'a, H> {
    fn lists(&self) -> Lists<'e, 'a, H> {
        Lists(self.0)
    }

    pub(super) fn lock(&self, patience: Patience) -> Result<Guard<'a>> {
        self.0.lock(&self.0.segment.tables.registry, patience, || {
            self.reopen_slots();
            Ok(())
        })
    }

    /// Undoes a `free_slot` that was cut short. The caller holds the registry's lock.
    fn reopen_slots(&self) {
        for slot in self.0.segment.tables.slots.iter() {
            if let (id, Status::Closing) = slot.tenancy.get() {
                slot.tenancy.set(id, Status::Open);
            }
        }
    }

    pub fn find_callback(&self, name: &str) -> Option<CallbackId> {
        let tables = self.0.segment.tables;
        let mut registered = tables.callbacks.iter().take(tables.header.callbacks.load() as usize);
        registered.position(|callback| callback.name.is(name)).map(|id| CallbackId(id as u16))
    }

    /// The callback ID of this name, made if there is none.
    pub fn register_callback(&self, name: &str) -> Result<CallbackId> {
        if let Some(known) = self.find_callback(name) {
            return Ok(known);
        }
        let _registry = self.lock(Patience::Full)?;
        self.find_callback(name).map(Ok).unwrap_or_else(|| {
            let count = &self.0.segment.tables.header.callbacks;
            let id = count.get();
            if id as usize >= CALLBACKS {
                return Err(Fault::CallbacksFull);
            }
            self.0.segment.tables.callbacks[id as usize].name.set(name);
            self.0.segment.start_queue(CallbackId(id as u16));
            // Commit. A death before it leaves a name and a queue that the next registration overwrites.
            count.store(id + 1);
            Ok(CallbackId(id as u16))
        })
    }

    /// Waits out an attempt to free `slot`, and says whether the slot is still there.
    pub(super) fn await_slot(&self, slot: SlotId) -> Result<()> {
        if self.0.is_open(slot) {
            return Ok(());
        }
        self.0.check_slot(slot)?;
        let _registry = self.lock(Patience::Full)?;
        if self.0.is_open(slot) { Ok(()) } else { Err(Fault::StaleSlot) }
    }

    pub fn find_slot(&self, name: &str) -> Option<SlotId> {
        let named =
            |slot: &Slot| slot.id().filter(|&id| slot.name.is(name) && slot.id() == Some(id));
        self.0.segment.tables.slots[1..].iter().find_map(named)
    }

    /// Allocates the lowest free slot. An empty name is nobody's. An adapter starts stopped.
    pub fn allocate_slot(
        &self,
        name: &str,
        kind: SlotKind,
        adapter: AdapterSettings,
    ) -> Result<SlotId> {
        let _registry = self.lock(Patience::Full)?;
        if !name.is_empty() && self.find_slot(name).is_some() {
            return Err(Fault::NameTaken);
        }
        let mut slots = self.0.segment.tables.slots.iter().enumerate();
        let (index, slot) = slots.find(|(_, slot)| slot.id().is_none()).ok_or(Fault::SlotsFull)?;
        let generation = match slot.tenancy.get().0 {
            0 => self.0.segment.salt,
            previous => SlotId(previous).generation() + 1,
        };
        let id = SlotId::new(index, kind, generation);
        slot.name.set(name);
        slot.set_adapter(adapter);
        slot.stopped.set(slot.adapter().is_some().into());
        self.reset_counters(id);
        // Commit. A death before it leaves the slot vacant.
        slot.tenancy.set(id.0, Status::Open);
        self.lists().ring(id, !0);
        Ok(id)
    }

    fn reset_counters(&self, id: SlotId) {
        let slot = self.0.segment.slot(id);
        slot.retries.set(0);
        for lcore in (0..LCORES).filter(|lcore| slot.active() >> lcore & 1 != 0) {
            let list = self.0.segment.list(id.list(lcore));
            let counts = [
                &list.intent.armed,
                &list.intent.cancelled,
                &list.armed_unlocked,
                &list.cancelled_unlocked,
                &list.missed,
            ];
            list.beacon.forget_polls();
            let lateness = list.lateness.buckets.iter().chain([&list.lateness.sum]);
            counts.into_iter().chain(lateness).for_each(|counter| counter.set(0));
        }
    }

    /// Frees a slot other than slot 0, unless a timer is armed in it.
    pub fn free_slot(&self, id: SlotId) -> Result<()> {
        let mut wait = H::Wait::default();
        loop {
            // Arms wait while a slot is closing, so that is neither tried in vain nor kept up
            // for a paused process.
            match self
                .0
                .check_slot(id)
                .and_then(|()| self.check_unused(id))
                .and_then(|()| self.close_slot(id))
            {
                Err(Fault::Locked(_)) if self.0.host.wait(&mut wait) => {}
                outcome => return outcome,
            }
        }
    }

    fn check_unused(&self, id: SlotId) -> Result<()> {
        // The end of a freed timer's last delivery touches no list.
        let states = self.0.segment.states().filter(|(_, state)| state.is_live());
        match states.filter(|(_, s)| s.is_armed() && s.list().slot() == id.index()).count() {
            0 => Ok(()),
            timers => Err(Fault::SlotInUse(timers as u32)),
        }
    }

    fn close_slot(&self, id: SlotId) -> Result<()> {
        let _registry = self.lock(Patience::Poller)?;
        let tenancy = &self.0.segment.slot(id).tenancy;
        if !tenancy.close(id.0) {
            return Err(Fault::StaleSlot);
        }
        // Pairs with the fence in `lock_spare_for_arming`.
        crate::sync::fence();
        // An arm checks the slot under its list's lock or a spare. Once each lock has been ours, every arm
        // has either committed or will find the slot closing.
        let settle = |lcore| self.lists().lock(id.list(lcore), Patience::Poller).map(drop);
        let spares = || {
            let in_slot = |&number: &usize| {
                self.0.segment.tables.spares[number]
                    .stands_in_for()
                    .is_some_and(|list| list.slot() == id.index())
            };
            (0..SPARES)
                .filter(in_slot)
                .try_for_each(|number| self.lists().lock_spare(number, Patience::Poller).map(drop))
        };
        let outcome = (0..LCORES)
            .try_for_each(settle)
            .and_then(|()| spares())
            .and_then(|()| self.check_unused(id));
        // Commit. After a death before it, the registry's repair opens the slot again.
        tenancy.set(id.0, if outcome.is_ok() { Status::Vacant } else { Status::Open });
        self.lists().ring(id, !0);
        outcome
    }

    /// Tells the service cores to leave a slot alone, or to serve it again.
    pub fn set_stopped(&self, id: SlotId, stopped: bool) -> Result<()> {
        let _registry = self.lock(Patience::Full)?;
        self.0.check_slot(id)?;
        self.0.segment.slot(id).stopped.store(stopped.into());
        self.lists().ring(id, !0);
        Ok(())
    }
}
