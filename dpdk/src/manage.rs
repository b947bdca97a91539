//! Firing what is due.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use shmtimer_layout::format::{NEVER, SlotId, TimerId};
use shmtimer_layout::{Fault, Limits};

use crate::arm::arming;
use crate::callback::{CALLBACK, Callback};
use crate::eal;
use crate::refusal::{Refusal, Result};
use crate::service::Service;
use crate::timer::{Address, State, Status, Timer};

/// What stays the same throughout one call of manage.
struct Poll<'a, F> {
    service: Service,
    slot: SlotId,
    /// The calling thread's lcore.
    caller: u32,
    callback: &'a Cell<Callback>,
    call: F,
}

/// A record that the engine has handed over.
#[derive(Clone, Copy)]
struct Due {
    record: TimerId,
    address: Address,
    deadline: u64,
    list: usize,
}

impl<F: Fn(&Timer)> Poll<'_, F> {
    #[inline(never)]
    fn fire(&self, record: TimerId, address: Address, deadline: u64, list: usize) {
        let (Self { service, slot, caller, .. }, due) =
            (self, Due { record, address, deadline, list });
        service.engine.upcoming_args(*slot, list, |arg| Address(arg).prefetch());
        let Some(timer) = service.begin(*slot, due, *caller) else { return };
        self.callback.set(Callback::Holding(ptr::from_ref(timer)));
        (self.call)(timer);
        if self.callback.get() != Callback::LetGo {
            service.finish(*slot, due, *caller, timer);
        }
    }
}

impl Service {
    /// Counts a manage of data 0 and returns true, if the list of `lcore` plainly has nothing due.
    #[inline(always)]
    pub fn skip_manage(self, lcore: u32) -> bool {
        let slot = self.plain_slot();
        let earliest = match self.lists().find(lcore) {
            Ok(list) => list.map_or(NEVER, |list| self.earliest(slot, list)),
            Err(_) => return false,
        };
        let is_idle = earliest == NEVER || eal::cycles() < earliest;
        if is_idle {
            self.count_manage(slot, lcore);
        }
        is_idle
    }

    #[inline(always)]
    fn earliest(self, slot: SlotId, list: usize) -> u64 {
        self.engine.segment().list(slot.list(list)).beacon.earliest_of_all()
    }

    /// Calls `call` for each timer that is due on the lists of `lcores`, earliest first.
    ///
    /// Most calls find nothing due. They read two words of each list, and the clock unless all are
    /// empty.
    #[inline(always)]
    pub fn manage(self, slot: SlotId, lcores: &[u32], call: impl Fn(&Timer)) -> Result {
        let mut earliest = NEVER;
        for &lcore in lcores {
            if let Some(list) = self.lists().find(lcore)? {
                earliest = earliest.min(self.earliest(slot, list));
            }
        }
        if earliest == NEVER {
            return Ok(());
        }
        let now = eal::cycles();
        if now < earliest { Ok(()) } else { self.fire_due(slot, lcores, now, call) }
    }

    #[inline(never)]
    fn fire_due(self, slot: SlotId, lcores: &[u32], now: u64, call: impl Fn(&Timer)) -> Result {
        let mut lists = 0;
        for &lcore in lcores {
            lists |= self.lists().set_of(lcore)?;
        }
        let (limits, caller) = (Limits { now, count: usize::MAX, patient: true }, eal::lcore());
        let polled = CALLBACK.with(|callback| {
            let outer = callback.get();
            let poll = Poll { service: self, slot, caller, callback, call };
            // Passing only these fields spares the engine building the rest of an expiry.
            let polled = self.engine.poll(slot, lists, limits, |expiry| {
                poll.fire(expiry.timer, Address(expiry.arg), expiry.deadline, expiry.lcore.into())
            });
            callback.set(outer);
            polled
        });
        polled?.damage.map_or(Ok(()), |damage| Err(Fault::from(damage).into()))
    }

    /// Marks an expiry's struct as running. If there is none, the engine frees the record.
    #[inline(always)]
    fn begin(self, slot: SlotId, due: Due, caller: u32) -> Option<&'static Timer> {
        let timer = self.reach(slot, due.record, due.deadline, due.address)?;
        loop {
            let seen = timer.status();
            if seen.holder().is_some() {
                if self.recover(timer, seen).is_err() {
                    // Somebody is resetting or stopping it, so the next poll decides.
                    self.arm_again(slot, due.record, due.address, due.list, due.deadline);
                    return None;
                }
            } else if seen.state() == State::Stopped || timer.record() != due.record {
                return None;
            } else if timer.take(seen, Status::running(caller, self.engine.me())) {
                return Some(timer);
            }
        }
    }

    /// Stops a timer that its callback left alone, or arms its next tick on the caller's list.
    #[inline(always)]
    fn finish(self, slot: SlotId, due: Due, caller: u32, timer: &Timer) {
        let period = timer.period.load(Relaxed);
        if period != 0 {
            let (list, lcore) = match self.lists().claim(caller) {
                Ok(list) => (list, caller),
                Err(_) => (due.list, self.lists().lcore_of(due.list)),
            };
            let next = timer.expire.load(Relaxed).saturating_add(period);
            if self.arm_again(slot, due.record, due.address, list, next) {
                timer.expire.store(next, Relaxed);
                return timer.publish(Status::pending(lcore));
            }
        }
        // Commit. A death before it has the timer fired again; after it, the record is dropped.
        timer.init();
    }

    /// Returns false if the record has gone with its process or its slot, or cannot be filed.
    #[inline(never)]
    fn arm_again(
        self,
        slot: SlotId,
        record: TimerId,
        address: Address,
        list: usize,
        deadline: u64,
    ) -> bool {
        let arming = arming(slot, list, deadline, address);
        loop {
            match self.engine.arm(record, &arming) {
                Ok(()) => return true,
                Err(Fault::StaleTimer | Fault::StaleSlot) => return false,
                Err(fault @ Fault::Locked(_)) => Refusal::from(fault).log(),
                Err(fault) => {
                    Refusal::from(fault).log();
                    return false;
                }
            }
        }
    }
}
