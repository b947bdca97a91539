//! shmtimer's served path, through its public API: a real primary with one pinned service lcore,
//! and a subscriber that arms a `TimerArray` on its own list of the default served slot.

use std::time::Duration;

use anyhow::Result;
use shmtimer::{
    Arm, AttachOptions, CallbackId, Client, Deadline, Location, SlotId, Subscription, TimerArray,
};
use shmtimer_primary::{Primary, PrimaryOptions};

use crate::clock::{self, CycleRate};
use crate::host;
use crate::interface::{BATCH, Service, Subscriber};

/// Room for the timers that a workload uses beside those that it is named for.
const SPARE_TIMERS: usize = 8_192;

pub type BusyPrimary = PinnedPrimary<true>;
pub type SleepingPrimary = PinnedPrimary<false>;

pub struct PinnedPrimary<const BUSY: bool> {
    _primary: Primary,
}

impl<const BUSY: bool> Service for PinnedPrimary<BUSY> {
    fn start(prefix: &str, count: usize) -> Result<Self> {
        let lcores = format!("0@{}", host::cpus()?[0]).parse()?;
        let options = PrimaryOptions::new().service_lcores(lcores).busy_poll(BUSY);
        Ok(Self { _primary: super::shmtimer::start(options, prefix, count + SPARE_TIMERS)? })
    }

    fn serve_during<R: Send>(&mut self, wait: impl FnOnce() -> R + Send) -> R {
        wait()
    }
}

pub fn attach(prefix: &str) -> Result<Client> {
    Ok(AttachOptions::new().prefault(true).attach(&Location::new(prefix)?)?)
}

pub struct RustSubscriber {
    client: Client,
    slot: SlotId,
    timers: TimerArray,
    expiries: Subscription,
}

impl RustSubscriber {
    /// Stops every timer, and returns how many were armed.
    pub fn cancel_all(&self) -> Result<usize> {
        Ok(self.client.stop_all(self.slot, self.client.lcore(), |_, _| ())?)
    }

    /// How many timers the service core has found due.
    pub fn fired(&self) -> Result<u64> {
        Ok(self.client.stats(self.slot, self.client.lcore())?.fired)
    }
}

impl Subscriber for RustSubscriber {
    fn attach(prefix: &str, count: usize) -> Result<Self> {
        let client = attach(prefix)?;
        let (slot, timers) = (client.served_slot()?, client.timer_array(count)?);
        Ok(Self { expiries: client.subscribe(CallbackId::DEFAULT)?, client, slot, timers })
    }

    #[inline]
    fn now(&self) -> u64 {
        clock::now()
    }

    fn rate(&self) -> CycleRate {
        CycleRate::NANOSECONDS
    }

    #[inline]
    fn arm_at(&self, timer: u32, deadline: u64) -> u64 {
        let arm = Arm::at(Deadline::from_nanos(deadline)).arg(timer.into());
        self.client.alt_reset(self.slot, self.timers.id(timer as usize), arm).unwrap();
        deadline
    }

    fn batches(&self) -> impl FnMut(&mut Vec<u32>) {
        let mut batch = Vec::with_capacity(BATCH);
        move |received| {
            self.expiries.recv_batch(&mut batch, BATCH, Duration::ZERO).unwrap();
            received.extend(batch.iter().map(|delivery| delivery.arg() as u32));
            batch.clear();
        }
    }

    #[inline]
    fn receive_one(&self, received: &mut Vec<u32>) {
        // This is `recv`, but for the sleep when nothing is waiting.
        if let Some(delivery) = self.expiries.recv_timeout(Duration::ZERO).unwrap() {
            received.push(delivery.arg() as u32);
        }
    }
}
