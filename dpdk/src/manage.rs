//! Firing what is due.

use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use shmtimer_layout::format::{NEVER, SlotId};
use shmtimer_layout::{Expiry, Fault, Limits};

use crate::arm::arming;
use crate::callback::{CALLBACK, Callback};
use crate::eal;
use crate::refusal::{Refusal, Result};
use crate::service::Service;
use crate::timer::{Address, State, Status, Timer};

impl Service {
    /// Calls `call` for each timer that is due on `lists`, earliest first.
    #[inline(always)]
    pub fn manage(self, slot: SlotId, lists: u128, call: impl Fn(&Timer)) -> Result {
        let earliest = self.engine.earliest(slot, lists);
        if earliest == NEVER {
            return Ok(());
        }
        let now = eal::cycles();
        if now < earliest { Ok(()) } else { self.fire_due(slot, lists, now, call) }
    }

    #[inline(never)]
    fn fire_due(self, slot: SlotId, lists: u128, now: u64, call: impl Fn(&Timer)) -> Result {
        let (limits, caller) = (Limits { now, count: usize::MAX, patient: true }, eal::lcore());
        let polled = CALLBACK.with(|callback| {
            let outer = callback.get();
            let polled = self.engine.poll(slot, lists, limits, |expiry| {
                self.engine.upcoming_args(slot, expiry.lcore.into(), |arg| Address(arg).prefetch());
                let Some(timer) = self.begin(slot, expiry, caller) else { return };
                callback.set(Callback::Holding(ptr::from_ref(timer)));
                call(timer);
                if callback.get() != Callback::LetGo {
                    self.finish(slot, expiry, caller, timer);
                }
            });
            callback.set(outer);
            polled
        });
        polled?.damage.map_or(Ok(()), |damage| Err(Fault::from(damage).into()))
    }

    /// Marks an expiry's struct as running. If there is none, the engine frees the record.
    #[inline(always)]
    fn begin(self, slot: SlotId, expiry: &Expiry, caller: u32) -> Option<&'static Timer> {
        let address = Address(expiry.arg);
        let timer = self.reach(slot, expiry.timer, expiry.deadline, address)?;
        loop {
            let seen = timer.status();
            if seen.holder().is_some() {
                if self.recover(timer, seen).is_err() {
                    // Somebody is resetting or stopping it, so the next poll decides.
                    self.arm_again(slot, expiry, expiry.lcore.into(), expiry.deadline);
                    return None;
                }
            } else if seen.state() == State::Stopped || timer.record() != expiry.timer {
                return None;
            } else if timer.take(seen, Status::running(caller, self.engine.me())) {
                return Some(timer);
            }
        }
    }

    /// Stops a timer that its callback left alone, or arms its next tick on the caller's list.
    #[inline(always)]
    fn finish(self, slot: SlotId, expiry: &Expiry, caller: u32, timer: &Timer) {
        let period = timer.period.load(Relaxed);
        if period != 0 {
            let fired_on = expiry.lcore.into();
            let (list, lcore) = match self.lists().claim(caller) {
                Ok(list) => (list, caller),
                Err(_) => (fired_on, self.lists().lcore_of(fired_on)),
            };
            let next = timer.expire.load(Relaxed).saturating_add(period);
            if self.arm_again(slot, expiry, list, next) {
                timer.expire.store(next, Relaxed);
                return timer.publish(Status::pending(lcore));
            }
        }
        // Commit. A death before it has the timer fired again; after it, the record is dropped.
        timer.init();
    }

    /// Returns false if the record has gone with its process or its slot, or cannot be filed.
    #[inline(never)]
    fn arm_again(self, slot: SlotId, expiry: &Expiry, list: usize, deadline: u64) -> bool {
        let arming = arming(slot, list, deadline, Address(expiry.arg));
        loop {
            match self.engine.arm(expiry.timer, &arming) {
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
