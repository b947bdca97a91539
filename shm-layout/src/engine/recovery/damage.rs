//! Making a damaged segment sound again, while it stays in use.

use std::collections::HashSet;

use super::Recovery;
use crate::engine::peer::Patience;
use crate::engine::records::Timer;
use crate::format::*;
use crate::sync::U16;
use crate::{Host, Result};

impl<'a, H: Host> Recovery<'_, 'a, H> {
    /// Frees the records that cannot be believed, and rebuilds every index that may be affected
    /// from the rest. Returns how many records it freed.
    pub fn repair(&self) -> Result<usize> {
        self.repair_tables()?;
        self.0.segment.recount_key_levels();
        self.repair_pool(
            self.0.segment.blocks.iter().map(|b| &b.owner),
            &self.0.segment.free_blocks,
        );
        self.repair_pool(self.0.segment.nodes.iter().map(|n| &n.owner), &self.0.segment.free_nodes);
        for id in (0..self.0.segment.queue_blocks.len() as u32)
            .filter(|&id| self.examine_queue_block(id).is_some())
        {
            self.0.queues().release_queue_block(id);
        }
        let (mut lists, mut discarded) = (vec![false; LISTS], 0);
        for (timer, state) in self.0.records().all() {
            lists[state.list().index()] |= state.is_in_place();
            discarded += usize::from(self.repair_record(timer)?);
        }
        let tags = self.0.segment.blocks.iter().map(|block| block.owner.get());
        for tag in tags.chain(self.0.segment.nodes.iter().map(|node| node.owner.get())) {
            lists[ListId::new(tag.wrapping_sub(1) as usize).index()] |= tag != 0;
        }
        for id in ListId::all().filter(|&id| lists[id.index()] || self.is_in_use(id)) {
            let guard = self.0.lists().lock(id, Patience::Full)?;
            // With no holder dead, an intent can only be damage.
            guard.list.intent.clear();
            self.0.lists().rebuild(id)?;
        }
        self.0.lists().tidy();
        for (timer, _) in self.0.records().all().filter(|(_, state)| state.has(Flags::KEYED)) {
            discarded += usize::from(self.0.keys().repair(timer)?);
        }
        let incomplete: HashSet<_> = self.0.queues().lost_timers()?.into_values().collect();
        // A sound queue is left alone, since no later repair would finish a rebuild that was cut short.
        for id in self.0.callbacks() {
            let ends = self.0.queues().lock_ends(id)?;
            if incomplete.contains(&id) || self.0.queues().verify_queue(&ends).is_some() {
                self.0.queues().rebuild_queue(ends)?;
            }
        }
        Ok(discarded)
    }

    fn repair_tables(&self) -> Result<()> {
        let _registry = self.0.registry().lock(Patience::Full)?;
        let tables = self.0.segment.tables;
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
    fn repair_record(&self, timer: Timer<'a>) -> Result<bool> {
        let (records, map, state) = (self.0.records(), &self.0.segment.free_records, timer.state());
        if self.confirmed_untruth(timer, state)?.is_some()
            && records.commit(timer, state.discard(self.0.me))
        {
            self.0.queues().note_withdrawal(state);
            return Ok(true);
        }
        let misfiled = state.is_live()
            && !state.is(Phase::Arming)
            && state.has(Flags::FILED) != state.needs_entry();
        if state.has(Flags::LOOSE) || misfiled && records.commit(timer, state.loosen()) {
            self.0.segment.tables.slots[state.list().slot()].activate(state.list().lcore());
            records.add_loose(timer, state, timer.deadline());
        }
        if state.is_live() {
            map.mark(timer.index as usize);
        }
        // Read again: it may have been released just before the mark.
        if !timer.state().is_live() {
            map.unmark(timer.index as usize);
        }
        Ok(false)
    }
}
