//! Joining and leaving the process table.

use crate::engine::peer::Peer;
use crate::engine::timer::Engine;
use crate::format::{Holder, Segment, Status};
use crate::{Fault, Host, Result};

impl<'a, H: Host> Engine<'a, H> {
    /// Takes a vacant index in the process table, reclaiming a dead process's if need be.
    pub fn join(segment: Segment<'a>, host: H, pid: u32, name: &str) -> Result<Self> {
        segment.catch_up()?;
        let mut engine = Self::new(Peer { segment, host, me: Holder::NOBODY });
        let all = || segment.tables.processes.iter().enumerate();
        let vacant = all().filter(|(_, process)| process.holder().1 == Status::Vacant);
        for (index, process) in vacant.chain(all()) {
            // Holding the token of an index that is not vacant means that its process is dead.
            engine.recovery().notice_death(index);
            if !engine.host.take_token(index) {
                continue;
            }
            let (previous, status) = process.holder();
            engine.peer.me = previous.successor(index);
            // Commit. A death before it leaves the index as it was, and after it as ours.
            process.tenancy.set(engine.me.0, Status::Open);
            if status == Status::Vacant || engine.recovery().sweep(index, &mut 0) {
                process.pid.set(pid);
                process.name.set(name);
                return Ok(engine);
            }
            process.tenancy.set(previous.0, Status::Closing);
            engine.host.return_token(index);
            engine.peer.me = Holder::NOBODY;
        }
        Err(Fault::ProcessesFull)
    }

    /// Gives up this process's index and lcores; nothing may be done with the engine afterwards.
    /// If it is not `tidy`, because it has timers or expiries left, those are looked for first.
    pub fn leave(&self, tidy: bool) {
        let index = self.me.index();
        let clean = tidy || self.recovery().sweep(index, &mut 0);
        if tidy {
            self.recovery().vacate_seats(index);
        }
        let status = if clean { Status::Vacant } else { Status::Closing };
        self.segment.tables.processes[index].tenancy.set(self.me.0, status);
        self.host.return_token(index);
    }
}
