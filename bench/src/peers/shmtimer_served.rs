//! shmtimer's served path, through its public API: a real primary with one pinned service lcore,
//! and a subscriber that holds an lcore for each list, and arms a `TimerArray`, or keys, in the
//! default served slot.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use shmtimer::{
    Arm, AttachOptions, Client, Deadline, Lcore, Location, SlotId, Subscription, TimerArray,
};
use shmtimer_primary::{Primary, PrimaryOptions};

use super::shmtimer::core_list;
use crate::clock::{self, CycleRate};
use crate::host;
use crate::interface::{BATCH, Service, Subscriber, Ticking};
use crate::shape::{Shape, TICKS};

/// Room for the timers that a workload uses beside those that it is named for.
const SPARE_TIMERS: usize = 8_192;

/// The service core has lcore 0.
const FIRST_LCORE: usize = 1;

pub type BusyPrimary = PinnedPrimary<true>;
pub type SleepingPrimary = PinnedPrimary<false>;

pub struct PinnedPrimary<const BUSY: bool> {
    _primary: Primary,
}

impl<const BUSY: bool> Service for PinnedPrimary<BUSY> {
    fn start(prefix: &str, shape: Shape) -> Result<Self> {
        let lcores = format!("0@{}", host::cpus()?[0]).parse()?;
        let options = PrimaryOptions::new().service_lcores(lcores).busy_poll(BUSY);
        Ok(Self {
            _primary: super::shmtimer::start(options, prefix, shape.timers() + SPARE_TIMERS)?,
        })
    }

    fn serve_during<R: Send>(&mut self, wait: impl FnOnce() -> R + Send) -> R {
        wait()
    }
}

pub fn attach(prefix: &str) -> Result<Client> {
    Ok(AttachOptions::new().prefault(true).attach(&Location::new(prefix)?)?)
}

/// The lcores that a subscriber holds.
pub fn lcores_of(shape: Shape) -> Range<usize> {
    FIRST_LCORE..FIRST_LCORE + shape.all_lists()
}

pub struct RustSubscriber {
    shape: Shape,
    client: Client,
    slot: SlotId,
    /// The ticks come first.
    timers: TimerArray,
    queues: Vec<Subscription>,
}

impl RustSubscriber {
    #[inline]
    fn routed(&self, arm: Arm, list: u32, queue: usize) -> Arm {
        let lcore = Lcore::new((FIRST_LCORE + list as usize) as u8).unwrap();
        arm.on(lcore).callback(self.queues[queue].callback())
    }

    /// Stops every timer, and returns how many were armed.
    pub fn cancel_all(&self) -> Result<usize> {
        Ok(self.client.stop_all(self.slot, self.client.lcores(), |_, _| ())?)
    }

    /// How many timers the service core has found due.
    pub fn fired(&self) -> Result<u64> {
        Ok(self.client.stats(self.slot, self.client.lcores())?.fired)
    }
}

impl Subscriber for RustSubscriber {
    const IN_ORDER: bool = true;

    fn attach(prefix: &str, shape: Shape) -> Result<Self> {
        let options =
            AttachOptions::new().prefault(true).lcores(core_list(lcores_of(shape))?.parse()?);
        let client = options.attach(&Location::new(prefix)?)?;
        let subscribe = |queue| {
            let callback = client.register_callback(&format!("queue-{queue}"))?;
            if shape.is_keyed() {
                client.subscribe_shared(callback)
            } else {
                client.subscribe(callback)
            }
        };
        let queues = (0..shape.all_queues()).map(subscribe).collect::<Result<_, _>>()?;
        let timers =
            client.timer_array(TICKS + if shape.is_keyed() { 0 } else { shape.timers() })?;
        Ok(Self { shape, slot: client.served_slot()?, client, timers, queues })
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
        let arm = self.routed(arm, self.shape.list_of(timer), self.shape.queue_of(timer) as usize);
        if let Some(key) = self.shape.key_of(timer) {
            self.client.arm_key(self.slot, key, arm).unwrap();
        } else {
            self.client.alt_reset(self.slot, self.timers.id(TICKS + timer as usize), arm).unwrap();
        }
        deadline
    }

    fn batches(&self) -> impl FnMut(&mut Vec<u32>) {
        let mut batch = Vec::with_capacity(BATCH);
        move |received| {
            for queue in &self.queues[..self.shape.queues()] {
                queue.recv_batch(&mut batch, BATCH, Duration::ZERO).unwrap();
                received.extend(batch.iter().map(|delivery| delivery.arg() as u32));
                batch.clear();
            }
        }
    }

    #[inline]
    fn receive_one(&self, queue: usize, received: &mut Vec<u32>) {
        // This is `recv`, but for the sleep when nothing is waiting.
        if let Some(delivery) = self.queues[queue].recv_timeout(Duration::ZERO).unwrap() {
            received.push(delivery.arg() as u32);
        }
    }

    fn has_key(&self, timer: u32) -> bool {
        let callback = self.queues[self.shape.queue_of(timer) as usize].callback();
        let found = |key| self.client.find_key(callback, key).unwrap().is_some();
        self.shape.key_of(timer).is_some_and(found)
    }
}

impl Ticking for RustSubscriber {
    fn start_tick(&self, tick: usize, period: u64) -> u64 {
        let arm = Arm::periodic(Duration::from_nanos(period));
        let arm = self.routed(arm, self.shape.list_of_tick(tick), self.shape.queues() + tick);
        self.client.alt_reset(self.slot, self.timers.id(tick), arm).unwrap().as_nanos()
    }
}
