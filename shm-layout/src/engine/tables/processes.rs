//! Joining and leaving the process table, and the things that have one holder at a time.

use crate::engine::Engine;
use crate::format::{Holder, PROCESSES, Segment, Status};
use crate::sync::U32;
use crate::{Fault, Host, Result};

impl<'a, H: Host> Engine<'a, H> {
    /// Takes a vacant entry of the process table, reclaiming a dead process's if need be.
    pub fn join(segment: Segment<'a>, host: H, pid: u32, name: &str) -> Result<Self> {
        segment.catch_up()?;
        let mut engine = Self::new(segment, host);
        let entries = || segment.tables.processes.iter().enumerate();
        let vacant = entries().filter(|(_, process)| process.holder().1 == Status::Vacant);
        for (entry, process) in vacant.chain(entries()) {
            // Holding the token of an entry that is not vacant means that its process is dead.
            engine.notice_death(entry);
            if !engine.host.take_token(entry) {
                continue;
            }
            let (previous, status) = process.holder();
            engine.me = previous.successor(entry);
            // Commit. A death before it leaves the entry as it was, and after it as ours.
            process.tenancy.set(engine.me.0, Status::Open);
            if status == Status::Vacant || engine.sweep(entry, &mut 0) {
                process.pid.set(pid);
                process.name.set(name);
                return Ok(engine);
            }
            process.tenancy.set(previous.0, Status::Closing);
            engine.host.return_token(entry);
            engine.me = Holder::NOBODY;
        }
        Err(Fault::ProcessesFull)
    }

    /// Gives up this process's entry and lcores; nothing may be done with the engine afterwards.
    /// If it is not `tidy`, because it has timers or expiries left, those are looked for first.
    pub fn leave(&self, tidy: bool) {
        let entry = self.me.entry();
        let clean = tidy || self.sweep(entry, &mut 0);
        if tidy {
            self.vacate_seats(entry);
        }
        let status = if clean { Status::Vacant } else { Status::Closing };
        self.segment.tables.processes[entry].tenancy.set(self.me.0, status);
        self.host.return_token(entry);
    }

    /// Whether `holder` is attached and not dead. It may ask the kernel.
    pub fn is_alive(&self, holder: Holder) -> bool {
        let tenancy = &self.segment.tables.processes[holder.entry()].tenancy;
        holder == self.me || tenancy.is_open_as(holder.0) && self.host.token_is_held(holder.entry())
    }

    /// Whether any other process is attached.
    pub fn has_company(&self) -> bool {
        let others = (0..PROCESSES).filter(|&entry| entry != self.me.entry());
        others
            .map(|entry| self.segment.tables.processes[entry].holder().0)
            .any(|h| self.is_alive(h))
    }

    pub fn claim_lcore(&self, lcore: usize) -> Result<()> {
        self.occupy(&self.segment.tables.lcores[lcore])
    }

    /// Takes an lcore or a subscription. A dead holder's is free once that process has been
    /// swept, so that its successor meets none of its timers.
    pub(in crate::engine) fn occupy(&self, seat: &U32) -> Result<()> {
        loop {
            let holder = Holder(seat.load());
            if holder != Holder::NOBODY && self.is_tenant(holder) {
                return Err(Fault::Taken(holder));
            }
            if seat.cas(holder.0, self.me.0) {
                return Ok(());
            }
        }
    }

    /// Whether `holder` is attached, or is dead but not yet swept.
    pub(in crate::engine) fn is_tenant(&self, holder: Holder) -> bool {
        let (tenant, status) = self.segment.tables.processes[holder.entry()].holder();
        tenant == holder && status != Status::Vacant
    }

    /// Frees the lcores and subscriptions of whoever has had `entry`.
    pub(in crate::engine) fn vacate_seats(&self, entry: usize) {
        let tables = self.segment.tables;
        let subscriptions = tables.callbacks.iter().take(tables.header.callbacks.get() as usize);
        for seat in tables.lcores.iter().chain(subscriptions.map(|c| &c.queue.subscriber)) {
            if let Some(holder) = Holder(seat.get()).some().filter(|h| h.entry() == entry) {
                let _ = seat.cas(holder.0, Holder::NOBODY.0);
            }
        }
        tables.shares.iter().for_each(|share| share.vacate(entry));
    }
}
