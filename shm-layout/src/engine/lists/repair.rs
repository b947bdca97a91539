//! Repairing a list or a spare whose holder died. The caller holds the lock.
//!
//! The intent names the one timer and the few blocks that the holder was working on, so the usual
//! repair takes microseconds at any size. Only a death while blocks were being linked or unlinked, and
//! damage, call for a rebuild from every record.

use super::Lists;
use crate::engine::peer::Patience;
use crate::engine::records::Timer;
use crate::format::*;
use crate::skiplist::Skiplist;
use crate::sync::in_order;
use crate::{Damage, Fault, Host, Result};

impl<'a, H: Host> Lists<'_, 'a, H> {
    pub(in crate::engine) fn repair(&self, id: ListId) -> Result<()> {
        self.repair_quickly(id).or_else(|_| self.rebuild(id))
    }

    /// Fails with [`Fault::Locked`] if it takes a rebuild.
    pub(in crate::engine) fn repair_quickly(&self, id: ListId) -> Result<()> {
        let (intent, skiplist) =
            (&self.0.segment.list(id).intent, Skiplist::new(&self.0.segment, id));
        let (from, to) = (intent.from.get(), intent.to.get());
        // A death from here on, or damage, leaves it to a rebuild.
        intent.from.store(Intent::RELINKING);
        in_order();
        let repair = || {
            self.inherit_arming(intent)?;
            skiplist.repair(from.checked_sub(1), to.checked_sub(1))?;
            intent.timer().map_or(Ok(()), |index| self.file_if_in_place(id, index))
        };
        if from == Intent::RELINKING || skiplist.is_started() && repair().is_err() {
            return Err(Fault::Locked(self.0.me));
        }
        self.end_repair(id);
        Ok(())
    }

    /// Builds a list's skiplist anew from the records.
    pub(in crate::engine) fn rebuild(&self, id: ListId) -> Result<()> {
        let (list, skiplist) = (self.0.segment.list(id), Skiplist::new(&self.0.segment, id));
        list.intent.from.store(Intent::RELINKING);
        // An intent that names no record is damage, and has nothing to finish.
        let _ = self.inherit_arming(&list.intent);
        skiplist.clear(id);
        skiplist.start(id)?;
        (0..self.0.segment.records.len() as u32)
            .try_for_each(|index| self.file_if_in_place(id, index))?;
        self.0.segment.tables.slots[id.slot()].activate(id.lcore());
        self.end_repair(id);
        Ok(())
    }

    fn end_repair(&self, id: ListId) {
        let intent = &self.0.segment.list(id).intent;
        intent.clear();
        intent.to.store(0);
        intent.from.store(0);
        self.ring_for(id);
    }

    /// Gives a timer that has no entry on this list the one that its state promises. A loose one
    /// gets none, and the next pass over the loose set finds that out.
    #[inline]
    fn file_if_in_place(&self, id: ListId, index: u32) -> Result<()> {
        let (timer, state) = self.records().read(index)?;
        if !state.is_in_place() || state.list() != id {
            return Ok(());
        }
        // Should it be loose by now, this entry is removed like any other.
        let (list, time) = (self.0.segment.list(id), timer.deadline().min(LATEST));
        list.beacon.set_earliest(list.beacon.earliest().min(time));
        Skiplist::new(&self.0.segment, id).insert(time, index)
    }

    /// Ends the arming of a timer that the dead holder of `intent` left `Arming`.
    fn inherit_arming(&self, intent: &Intent) -> Result<()> {
        if let Some((timer, state)) = intent.timer().map(|i| self.records().read(i)).transpose()?
            && state.is(Phase::Arming)
            && std::ptr::eq(self.0.segment.intent_of(state), intent)
        {
            self.end_arming(timer, state, Filing::Loose, false);
        }
        Ok(())
    }

    /// Moves the settings of a timer that is `arming` from its intent to its record, and makes it
    /// pending. The caller holds that intent's lock. It can be repeated after a death.
    #[inline]
    pub(in crate::engine) fn end_arming(
        &self,
        timer: Timer<'a>,
        arming: State,
        filing: Filing,
        is_late: bool,
    ) {
        let (records, intent) = (self.records(), self.0.segment.intent_of(arming));
        timer.record.arg.store(intent.arg.get());
        if arming.has(Flags::PERIODIC) {
            records.detail(timer).period.store(intent.period.get());
            records.detail(timer).policy.store(intent.policy.get());
        }
        if is_late {
            records.detail(timer).note.store(self.0.segment.list(arming.list()).beacon.epoch());
        }
        // Others may free it meanwhile, or take away its old entry.
        records.update(timer, |now| now.continues(arming).then(|| now.end_arming(filing, is_late)));
    }

    /// Waits for the agent of a timer that was `arming`, or repairs what it left.
    #[cold]
    pub(in crate::engine) fn await_arming(
        &self,
        timer: Timer,
        arming: State,
        patience: Patience,
    ) -> Result<()> {
        match arming.spare() {
            None => drop(self.lock(arming.list(), patience)?),
            Some(spare) => drop(self.lock_spare(spare, patience)?),
        }
        if timer.state() == arming { Err(Damage::Record.into()) } else { Ok(()) }
    }

    pub(super) fn repair_spare(&self, number: usize) -> Result<()> {
        let intent = &self.0.segment.tables.spares[number].intent;
        self.inherit_arming(intent)?;
        if let Some((timer, state)) =
            intent.timer().map(|index| self.records().read(index)).transpose()?
            && (state.has(Flags::LOOSE) || state.needs_entry())
        {
            self.records().add_loose(timer, state, timer.deadline());
            self.ring_for(state.list());
        }
        Ok(())
    }
}
