//! What dead processes leave behind: structs that name them, and records that name their structs.

use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use shmtimer_layout::Fault;
use shmtimer_layout::format::{Holder, SlotId, Status as Tenure, TimerId};

use crate::eal::{self, Level};
use crate::refusal::{Refusal, Result};
use crate::service::Service;
use crate::timer::{Address, Status, Timer};

/// How long to wait for somebody else's sweep. Only a paused process makes one last longer.
const SWEEP_PATIENCE: Duration = Duration::from_millis(500);

impl Service {
    /// The struct of an armed record, unless it is not to be fired here or has moved on.
    #[inline(always)]
    pub fn reach(
        self,
        slot: SlotId,
        record: TimerId,
        deadline: u64,
        address: Address,
    ) -> Option<&'static Timer> {
        if !address.is_from(self.engine.me()) && !self.may_follow(slot, record, address) {
            return None;
        }
        // SAFETY: the program keeps a timer that it armed alive, and another process's is mapped.
        let timer = unsafe { &*address.pointer() };
        // A reset under way has staged the deadline, but may not have written the id yet. If a
        // later one has staged another, the id is there by then.
        let linked = || timer.record() == record;
        (linked() || timer.staged_for(deadline).is_some() || linked()).then_some(timer)
    }

    /// Whether to read the struct of a timer that another process armed.
    #[inline(never)]
    fn may_follow(self, slot: SlotId, record: TimerId, address: Address) -> bool {
        if slot.index() == 0 {
            // The kernel is asked each time, since a death may not have been noticed yet. The
            // record is looked at last: a successor in that entry has swept it.
            let (armer, _) = self.engine.segment().tables.processes[address.entry()].holder();
            let alive = address.is_from(armer) && self.engine.is_alive(armer);
            if !alive || self.engine.state(record).is_err() {
                return false;
            }
        }
        let mapped = address.pointer().is_aligned() && self.eal().is_mapped(address.pointer());
        if !mapped {
            static LOGGED: std::sync::Once = std::sync::Once::new();
            let text = "dropping timers that lie in another process's private memory; put timers \
                        that cross processes in DPDK's shared memory";
            LOGGED.call_once(|| eal::log(Level::Warning, text));
        }
        mapped
    }

    /// Makes a struct agree with its record, if the process that it depends on is dead. On success
    /// its status has changed, and is worth another look.
    #[cold]
    #[inline(never)]
    pub fn recover(self, timer: &Timer, seen: Status) -> Result {
        let suspect = seen.holder().unwrap_or(timer.keeper());
        if self.engine.is_alive(suspect) || !self.await_sweep(suspect) {
            return Err(Refusal::Busy);
        }
        if timer.take(seen, seen.configured_by(self.engine.me())) {
            let repaired = self.repair(timer, seen);
            timer.publish(repaired.unwrap_or(seen));
            repaired?;
        }
        Ok(())
    }

    /// Whether the engine has finished or undone all that `dead` had begun.
    fn await_sweep(self, dead: Holder) -> bool {
        let (process, start) =
            (&self.engine.segment().tables.processes[dead.index()], Instant::now());
        loop {
            self.engine.recovery().reclaim_process(dead.index());
            let (tenant, tenure) = process.holder();
            if tenant != dead || tenure == Tenure::Vacant {
                return true;
            }
            if start.elapsed() > SWEEP_PATIENCE {
                return false;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    /// The status that a struct should have. It can be repeated after a death.
    fn repair(self, timer: &Timer, seen: Status) -> Result<Status, Fault> {
        let segment = self.engine.segment();
        segment.catch_up()?;
        let linked = Some(timer.record()).filter(|&record| self.engine.state(record).is_ok());
        let Some(record) = linked.or_else(|| seen.holder().and_then(|_| self.find_unlinked(timer)))
        else {
            return Ok(Status::STOPPED);
        };
        let (state, deadline) = match self.engine.deadline(record) {
            Err(Fault::StaleTimer) => return Ok(Status::STOPPED),
            outcome => outcome?,
        };
        timer.link(record, segment.owner_of(record.index()).unwrap_or(Holder::NOBODY));
        match timer.staged_for(deadline) {
            Some(settings) => timer.apply(settings),
            None => timer.expire.store(deadline, Relaxed),
        }
        Ok(Status::pending(self.lists().lcore_of(state.list().lcore())))
    }

    /// The record of a reset whose process died before it could write down the id.
    fn find_unlinked(self, timer: &Timer) -> Option<TimerId> {
        let segment = self.engine.segment();
        // Each id is read first, so that it is stale if what follows is another timer's.
        let mut records =
            (0..).zip(segment.records).map(|(index, record)| (segment.timer_id(index), record));
        let found = records.find(|(_, record)| {
            record.state().visible().is_armed()
                && ptr::eq(Address(record.arg.get()).pointer(), timer)
                && timer.staged_for(record.deadline()).is_some()
        });
        found.map(|(id, _)| id)
    }
}
