//! Repairing a list or a spare whose holder died. The caller holds the lock.
//!
//! The intent names the one timer and the few blocks that the holder was working on, so the usual
//! repair takes microseconds at any size. Only a death while blocks were being linked or unlinked, and
//! damage, call for a rebuild from every record.

use crate::engine::Engine;
use crate::format::{Intent, LATEST, ListId, State};
use crate::skiplist::Skiplist;
use crate::sync::in_order;
use crate::{Fault, Host, Result};

impl<H: Host> Engine<'_, H> {
    pub(in crate::engine) fn repair_list(&self, id: ListId) -> Result<()> {
        self.repair_list_quickly(id).or_else(|_| self.rebuild_list(id))
    }

    /// Fails with [`Fault::Locked`] if it takes a rebuild.
    pub(in crate::engine) fn repair_list_quickly(&self, id: ListId) -> Result<()> {
        let (intent, skiplist) = (&self.segment.list(id).intent, Skiplist::new(&self.segment, id));
        let (from, to) = (intent.from.get(), intent.to.get());
        // A death from here on, or damage, leaves it to a rebuild.
        intent.from.store(Intent::RELINKING);
        in_order();
        let repair = || {
            self.undo_arming(intent)?;
            skiplist.repair(from.checked_sub(1), to.checked_sub(1))?;
            intent.timer().map_or(Ok(()), |index| self.file_if_in_place(id, index))
        };
        if from == Intent::RELINKING || skiplist.is_started() && repair().is_err() {
            return Err(Fault::Locked(self.me));
        }
        self.end_repair(id);
        Ok(())
    }

    /// Builds a list's skiplist anew from the records.
    pub(super) fn rebuild_list(&self, id: ListId) -> Result<()> {
        let (list, skiplist) = (self.segment.list(id), Skiplist::new(&self.segment, id));
        list.intent.from.store(Intent::RELINKING);
        // An intent that names no record is damage, and has nothing to undo.
        let _ = self.undo_arming(&list.intent);
        skiplist.clear(id);
        skiplist.start(id)?;
        (0..self.segment.records.len() as u32)
            .try_for_each(|index| self.file_if_in_place(id, index))?;
        self.segment.tables.slots[id.slot()].activate(id.lcore());
        self.end_repair(id);
        Ok(())
    }

    fn end_repair(&self, id: ListId) {
        let intent = &self.segment.list(id).intent;
        intent.clear();
        intent.to.store(0);
        intent.from.store(0);
        self.ring_for(id);
    }

    /// Gives a timer that has no entry on this list the one that its state promises. A loose one
    /// gets none, and the next pass over the loose set finds that out.
    #[inline]
    fn file_if_in_place(&self, id: ListId, index: u32) -> Result<()> {
        let (timer, state) = self.timer_at(index)?;
        if !state.is_in_place() || state.list() != id {
            return Ok(());
        }
        // Should it be loose by now, this entry is removed like any other.
        let (list, key) = (self.segment.list(id), timer.record.deadline().load().min(LATEST));
        list.beacon.set_earliest(list.beacon.earliest().min(key));
        Skiplist::new(&self.segment, id).insert(key, index)
    }

    /// Wakes whoever sleeps on a list. A dead holder may have owed them that.
    pub(in crate::engine) fn ring_for(&self, id: ListId) {
        self.segment.tables.slots[id.slot()].id().into_iter().for_each(|slot| self.ring(slot, !0));
    }

    pub(in crate::engine) fn repair_spare(&self, number: usize) -> Result<()> {
        let intent = &self.segment.tables.spares[number].intent;
        self.undo_arming(intent)?;
        if let Some((timer, state)) =
            intent.timer().map(|index| self.timer_at(index)).transpose()?
            && (state.has(State::LOOSE) || state.needs_entry())
        {
            self.add_loose(timer.index(), state, timer.record.deadline().load());
            self.ring_for(state.list());
        }
        Ok(())
    }
}
