//! Making a damaged segment sound again, while it stays in use.

use crate::engine::Engine;
use crate::engine::locking::Patience;
use crate::format::*;
use crate::sync::U16;
use crate::{Host, Result};

impl<H: Host> Engine<'_, H> {
    /// Frees the records that cannot be believed, and rebuilds every index that may be affected
    /// from the rest. Returns how many records it freed.
    pub fn repair(&self) -> Result<usize> {
        self.repair_tables()?;
        self.segment.recount_key_levels();
        self.repair_pool(self.segment.blocks.iter().map(|b| &b.owner), &self.segment.free_blocks);
        self.repair_pool(self.segment.nodes.iter().map(|n| &n.owner), &self.segment.free_nodes);
        for id in (0..self.segment.queue_blocks.len() as u32)
            .filter(|&id| self.examine_queue_block(id).is_some())
        {
            self.release_queue_block(id);
        }
        let (mut lists, mut queues) = (vec![false; LISTS], vec![false; CALLBACKS]);
        let mut discarded = 0;
        for (index, state) in self.segment.raw_states() {
            lists[state.list().index()] |= state.is_in_place();
            queues[state.callback().index()] |= self.is_unqueued(self.timer_at(index)?.0, state)?;
            discarded += usize::from(self.repair_record(index)?);
        }
        let tags = self.segment.blocks.iter().map(|block| block.owner.get());
        for tag in tags.chain(self.segment.nodes.iter().map(|node| node.owner.get())) {
            lists[ListId::new(tag.wrapping_sub(1) as usize).index()] |= tag != 0;
        }
        for id in ListId::all().filter(|&id| lists[id.index()] || self.is_in_use(id)) {
            let guard = self.lock_list(id, Patience::Full)?;
            // With no holder dead, an intent can only be damage.
            guard.list.intent.clear();
            self.rebuild_list(id)?;
        }
        self.tidy();
        for (index, _) in self.segment.raw_states().filter(|(_, state)| state.is_keyed()) {
            let (timer, state) = self.timer_at(index)?;
            discarded += usize::from(self.repair_key(timer, state)?);
        }
        // A sound queue is left alone, since no later repair would finish a rebuild that was cut short.
        for id in self.callbacks() {
            let ends = self.lock_ends(id)?;
            if queues[id.index()] || self.verify_queue(&ends).is_some() {
                self.rebuild_queue(ends)?;
            }
        }
        Ok(discarded)
    }

    fn repair_tables(&self) -> Result<()> {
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

    fn repair_pool<'o>(&self, owners: impl Iterator<Item = &'o U16>, map: &FreeMap) {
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
    fn repair_record(&self, index: u32) -> Result<bool> {
        let (timer, state) = self.timer_at(index)?;
        let map = &self.segment.free_records;
        if self.confirmed_untruth(timer, state)?.is_some()
            && timer.record.replace(state, self.freed(state))
        {
            self.note_withdrawal(state);
            self.release(timer, self.freed(state));
            return Ok(true);
        }
        let misfiled = state.is_allocated()
            && !state.is(Phase::Arming)
            && state.has(State::FILED) != state.needs_entry();
        if state.has(State::LOOSE)
            || misfiled && timer.record.replace(state, state.with(State::LOOSE))
        {
            self.segment.tables.slots[state.list().slot()].activate(state.list().lcore());
            self.add_loose(index, state, timer.record.deadline().get());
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
