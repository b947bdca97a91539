//! Making a damaged segment sound again, while it stays in use.

use super::Engine;
use super::locking::Patience;
use crate::format::*;
use crate::sync::U32;
use crate::{Host, Result};

impl<H: Host> Engine<'_, H> {
    /// Frees the records that cannot be believed, and rebuilds every index that may be affected
    /// from the rest. Returns how many records it freed.
    pub fn repair(&self) -> Result<usize> {
        self.mend_tables()?;
        self.mend_pool(self.segment.blocks.iter().map(|b| &b.owner), &self.segment.free_blocks);
        self.mend_pool(self.segment.nodes.iter().map(|n| &n.owner), &self.segment.free_nodes);
        let (mut lists, mut queues) = (vec![false; LISTS], vec![false; CALLBACKS]);
        let mut discarded = 0;
        for (index, state) in self.segment.states() {
            lists[state.list().index()] |= state.is_indexed();
            queues[state.callback().index()] |= state.is(Phase::Queued);
            discarded += usize::from(self.mend_record(index)?);
        }
        let tags = self.segment.blocks.iter().map(|block| block.owner.get());
        for tag in tags.chain(self.segment.nodes.iter().map(|node| node.owner.get())) {
            lists[ListId::new(tag.wrapping_sub(1) as usize).index()] |= tag != 0;
        }
        for id in ListId::all().filter(|&id| lists[id.index()] || self.is_in_use(id)) {
            let guard = self.lock_list(id, Patience::Full)?;
            // With no holder dead, an intent can only be damage.
            guard.list.intent.timer.set(0);
            self.repair_list(id)?;
        }
        for id in (0..CALLBACKS as u16).map(CallbackId) {
            if queues[id.index()] || self.queue_is_in_use(id) {
                let _guard = self.lock_queue(id, Patience::Full)?;
                self.rebuild_queue(id)?;
            }
        }
        Ok(discarded)
    }

    fn mend_tables(&self) -> Result<()> {
        let _registry = self.lock_registry(Patience::Full)?;
        let tables = self.segment.tables;
        tables.header.callbacks.set(tables.header.callbacks.get().clamp(1, CALLBACKS as u32));
        for (index, slot) in tables.slots.iter().enumerate() {
            let (id, status) = slot.tenancy.get();
            if status != Status::Vacant || index == 0 {
                let id = SlotId::new(index, SlotId(id).kind(), SlotId(id).generation());
                slot.tenancy.set(id.0, Status::Open);
            }
        }
        Ok(())
    }

    fn mend_pool<'o>(&self, owners: impl Iterator<Item = &'o U32>, map: &FreeMap) {
        for (id, owner) in owners.enumerate() {
            if owner.get() as usize > LISTS {
                owner.set(0);
            }
            if owner.get() == 0 {
                map.unmark(id);
            }
        }
    }

    /// Returns whether the record had to be freed.
    fn mend_record(&self, index: u32) -> Result<bool> {
        let (timer, state) = self.timer_at(index)?;
        let map = &self.segment.free_records;
        if let Some((_, _list)) = self.confirmed_untruth(timer, state)?
            && timer.record.advance(state, self.freed(state))
        {
            self.release(timer, self.freed(state));
            return Ok(true);
        }
        if state.is_allocated() {
            map.mark(index as usize);
        }
        // Read again: it may have been released just before the mark.
        if !timer.record.state().is_allocated() {
            map.unmark(index as usize);
        }
        Ok(false)
    }
}
