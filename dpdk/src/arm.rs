//! Resetting and stopping.
//!
//! Both take the struct, change the record, and let go of the struct. A poll takes the record
//! first, so a change that finds the record running gives way, as does a poll that finds the
//! struct taken. Neither waits for the other.

use std::ptr;

use shmtimer_layout::format::{CallbackId, Holder, SlotId, TimerId};
use shmtimer_layout::sync::prefetch;
use shmtimer_layout::{Arming, Fault};

use crate::callback::Callback;
use crate::eal::ANY_LCORE;
use crate::refusal::{Refusal, Result};
use crate::service::Service;
use crate::timer::{Address, Settings, State, Status, Timer};

/// Every record is a one-shot. A periodic timer is armed again after each callback, and the engine
/// leaves that for the next poll: one tick for each call of manage.
#[inline]
pub fn arming(slot: SlotId, list: usize, deadline: u64, address: Address) -> Arming {
    let (callback, arg) = (CallbackId::DEFAULT, address.0);
    Arming { slot, lcore: list, deadline, schedule: None, callback, arg, free_on_delivery: true }
}

impl Service {
    #[inline(always)]
    pub fn reset(self, slot: SlotId, timer: &Timer, lcore: u32, settings: Settings) -> Result {
        let lcore = if lcore == ANY_LCORE { self.next_lcore(slot) } else { lcore };
        let list = self.lists().claim(lcore)?;
        let me = self.engine.me();
        let address = Address::new(timer, me).ok_or(Refusal::HighAddress)?;
        let arming = arming(slot, list, settings.expire, address);
        // A timer in slot 0 holds a function of this process, and must not outlive it.
        let keeper = if slot.index() == 0 { me } else { Holder::NOBODY };

        let home = self.prefetch_home(timer);
        self.engine.segment().details.get(home as usize).into_iter().for_each(prefetch);
        prefetch(&timer.expire);
        prefetch(&timer.arg);
        let mut old = self.configure(timer)?;
        timer.stage(settings);
        // The engine commits. After a death, `recover` makes the struct agree with the record.
        let outcome = self.arm(timer, &mut old, &arming, keeper, home);
        if outcome.is_ok() {
            timer.apply(settings);
        }
        Self::conclude(timer, old, Status::pending(lcore), outcome)
    }

    /// If the timer loses its record and gets no other, `old` becomes stopped.
    #[inline(always)]
    fn arm(
        self,
        timer: &Timer,
        old: &mut Status,
        arming: &Arming,
        keeper: Holder,
        home: u32,
    ) -> Result {
        if old.state() != State::Stopped {
            if timer.keeper() != keeper {
                self.withdraw(timer.record())?;
            } else {
                match self.engine.arm(timer.record(), arming) {
                    Err(Fault::StaleTimer) => {}
                    outcome => return Ok(outcome?),
                }
            }
            if old.state() == State::Running {
                Callback::let_go();
            }
            *old = Status::STOPPED;
        }
        timer.link(self.engine.arm_new_at(home, keeper != Holder::NOBODY, arming)?, keeper);
        Ok(())
    }

    #[inline(always)]
    pub fn stop(self, timer: &Timer) -> Result {
        self.prefetch_home(timer);
        if timer.status() == Status::STOPPED {
            return Ok(());
        }
        let old = self.configure(timer)?;
        let armed = old.state() != State::Stopped;
        let outcome = if armed { self.withdraw(timer.record()) } else { Ok(()) };
        Self::conclude(timer, old, Status::STOPPED, outcome)
    }

    /// The record that a struct gets if it is free. It follows from the address alone, so the two
    /// cache misses overlap, and the structs of an array never compete for one.
    #[inline(always)]
    fn prefetch_home(self, timer: &Timer) -> u32 {
        let records = self.engine.segment().records.first_extent();
        let ordinal = (ptr::from_ref(timer).addr() / size_of::<Timer>()) as u32;
        let home = ordinal.checked_rem(records.len() as u32).unwrap_or(0);
        records.get(home as usize).into_iter().for_each(prefetch);
        home
    }

    /// Frees a record, unless it is gone already.
    #[inline(always)]
    fn withdraw(self, record: TimerId) -> Result {
        match self.engine.withdraw(record) {
            Err(Fault::StaleTimer) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    /// Takes the struct, and returns the status that it had.
    #[inline(always)]
    fn configure(self, timer: &Timer) -> Result<Status> {
        loop {
            let seen = timer.status();
            if seen.holder().is_some() && !Callback::is_for(timer) {
                self.recover(timer, seen)?;
            } else if timer.take(seen, seen.configured_by(self.engine.me())) {
                return Ok(seen);
            }
        }
    }

    /// Lets go of the struct, as `new` or after a failure as `old`.
    #[inline(always)]
    fn conclude(timer: &Timer, old: Status, new: Status, outcome: Result) -> Result {
        if outcome.is_ok() && old.state() == State::Running {
            Callback::let_go();
        }
        timer.publish(if outcome.is_ok() { new } else { old });
        outcome
    }

    /// Only where another process is involved can the struct be out of date.
    #[inline(always)]
    pub fn is_pending(self, timer: &Timer) -> bool {
        let (status, me) = (timer.status(), self.engine.me());
        match status.holder() {
            None if status.state() == State::Stopped => false,
            None if [Holder::NOBODY, me].contains(&timer.keeper()) => true,
            Some(holder) if holder == me => false,
            _ => self.is_pending_after_recovery(timer, status),
        }
    }

    #[inline(never)]
    fn is_pending_after_recovery(self, timer: &Timer, seen: Status) -> bool {
        let _ = self.recover(timer, seen);
        timer.status().state() == State::Pending
    }

    /// Stops what is pending on one list, earliest first, and calls `stopped` for each.
    pub fn stop_all(self, slot: SlotId, lcore: u32, mut stopped: impl FnMut(&Timer)) -> Result {
        let Some(list) = self.lists().find(lcore)? else { return Ok(()) };
        if self.engine.next_deadline(slot, 1 << list)?.is_none() {
            return Ok(());
        }
        let (segment, list) = (self.engine.segment(), slot.list(list));
        let here = segment.states().filter(|(_, state)| state.is_pending_on(list));
        let deadline = |index: u32| segment.records[index as usize].deadline();
        let mut found: Vec<_> =
            here.map(|(index, _)| (deadline(index), segment.timer_id(index))).collect();
        found.sort_unstable();
        for (_, record) in found {
            // An earlier callback may have stopped this timer and freed its struct, and the scan
            // may have met an arm half written. Reading the argument waits for that to end.
            let (arg, deadline) = match (self.engine.argument(record), self.engine.deadline(record))
            {
                (Ok((_, arg)), Ok((state, deadline))) if state.is_pending_on(list) => {
                    (arg, deadline)
                }
                (Ok(_), Ok(_)) | (Err(Fault::StaleTimer), _) | (_, Err(Fault::StaleTimer)) => {
                    continue;
                }
                (Err(fault), _) | (_, Err(fault)) => return Err(fault.into()),
            };
            let outcome = match self.reach(slot, record, deadline, Address(arg)) {
                Some(timer) => self.stop(timer).map(|()| stopped(timer)),
                None => self.withdraw(record),
            };
            outcome
                .or_else(|refusal| if refusal == Refusal::Busy { Ok(()) } else { Err(refusal) })?;
        }
        Ok(())
    }
}
