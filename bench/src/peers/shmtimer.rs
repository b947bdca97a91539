//! shmtimer, through its public API, on a real segment in huge pages with a primary running.
//!
//! `Shmtimer<false>` keeps its timers in a `TimerArray`, and so finds timer n by arithmetic, as
//! DPDK, libev and the heap do. `Shmtimer<true>`, reported as `shmtimer-table`, fetches each id
//! from a table, as the peers with handles must, and as a program does that allocates its timers
//! one by one.

use std::ops::Range;
use std::process;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use shmtimer::{
    Arm, CallbackId, Client, Deadline, Lcore, Lcores, Location, MissedTicks, SlotId, SlotKind,
    Subscription, TimerArray, TimerId,
};
use shmtimer_primary::PrimaryOptions;

use crate::interface::{Lists, Primary, Sleeper, Timers};
use crate::{clock, host};

pub struct Shmtimer<const TABLE: bool = false> {
    client: Client,
    slot: SlotId,
    /// The list, which in the second process of two is the first's.
    lcore: Lcore,
    polled: Lcores,
    timers: TimerArray,
    table: Vec<TimerId>,
    /// Last, so that it finds the segment unused and removes it.
    _primary: Option<shmtimer_primary::Primary>,
}

/// Starts a primary with room for `count` timers, in huge pages.
pub fn start(
    options: PrimaryOptions,
    prefix: &str,
    count: usize,
) -> Result<shmtimer_primary::Primary> {
    let primary = options.max_timers(count.try_into()?).start(&Location::new(prefix)?)?;
    ensure!(primary.huge_page_size().is_some(), "too few huge pages; run scripts/hugepages");
    Ok(primary)
}

pub fn own_prefix() -> String {
    format!("bench-{}", process::id())
}

/// A core list that puts all of `lcores` on the caller's CPU.
pub fn core_list(lcores: Range<usize>) -> Result<String> {
    Ok(format!("({}-{})@{}", lcores.start, lcores.end - 1, host::cpus()?[0]))
}

impl<const TABLE: bool> Shmtimer<TABLE> {
    fn join(
        prefix: &str,
        count: usize,
        lists: usize,
        primary: Option<shmtimer_primary::Primary>,
    ) -> Result<Self> {
        let mut options = shmtimer::AttachOptions::new().prefault(true);
        if lists > 1 {
            options = options.lcores(core_list(0..lists)?.parse()?);
        }
        let client = options.attach(&Location::new(prefix)?)?;
        let slot = client.find_or_alloc_slot("bench", SlotKind::Polled)?;
        let timers = client.timer_array(count)?;
        let table = (0..if TABLE { count } else { 0 }).map(|n| timers.id(n)).collect();
        // The first process to attach gets the lowest lcore.
        let lcore = Lcore::new(0).context("there is an lcore 0")?;
        let polled = Lcores::from_bits((1 << lists) - 1);
        Ok(Self { client, slot, lcore, polled, timers, table, _primary: primary })
    }

    #[inline(always)]
    fn id(&self, timer: u32) -> TimerId {
        if TABLE { self.table[timer as usize] } else { self.timers.id(timer as usize) }
    }

    #[inline(always)]
    fn reset(&self, timer: u32, arm: Arm) {
        let arm = arm.on(self.lcore).arg(timer.into());
        self.client.alt_reset(self.slot, self.id(timer), arm).unwrap();
    }
}

impl<const TABLE: bool> Timers for Shmtimer<TABLE> {
    fn new(count: usize) -> Result<Self> {
        Self::with_lists(count, 1)
    }

    #[inline(always)]
    fn arm(&mut self, timer: u32, delay: u64) {
        self.reset(timer, Arm::after(Duration::from_nanos(delay)));
    }

    #[inline(always)]
    fn arm_at(&mut self, timer: u32, deadline: u64) {
        self.reset(timer, Arm::at(Deadline::from_nanos(deadline)));
    }

    #[inline(always)]
    fn cancel(&mut self, timer: u32) {
        self.client.alt_stop(self.slot, self.id(timer)).unwrap();
    }

    #[inline]
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone) {
        if TABLE {
            burst.clone().for_each(|timer| super::prefetch(&self.table[timer as usize]));
        }
        burst.for_each(|timer| self.client.prefetch(self.id(timer)));
    }

    #[inline(always)]
    fn poll(&mut self, fired: &mut Vec<u32>) {
        self.client
            .alt_manage(self.slot, self.polled, |expiry| fired.push(expiry.arg() as u32))
            .unwrap();
    }

    fn is_pending(&self, timer: u32) -> bool {
        self.client.pending(self.id(timer)).unwrap()
    }

    fn deadline_given(&self, _timer: u32, asked: u64) -> Option<u64> {
        Some(asked)
    }
}

impl<const TABLE: bool> Lists for Shmtimer<TABLE> {
    fn with_lists(count: usize, lists: usize) -> Result<Self> {
        let primary = start(PrimaryOptions::new(), &own_prefix(), count)?;
        Self::join(&own_prefix(), count, lists, Some(primary))
    }

    fn arm_on(&mut self, list: u32, timer: u32, deadline: u64, period: Option<u64>) {
        let lcore = Lcore::new(list as u8).unwrap();
        let mut arm = Arm::at(Deadline::from_nanos(deadline)).on(lcore).arg(timer.into());
        if let Some(period) = period {
            arm = arm.every(Duration::from_nanos(period)).missed_ticks(MissedTicks::CATCH_UP);
        }
        self.client.alt_reset(self.slot, self.id(timer), arm).unwrap();
    }
}

impl Primary for Shmtimer {
    type Secondary = Self;

    fn create(prefix: &str, count: usize) -> Result<Self> {
        Self::join(prefix, 1, 1, Some(start(PrimaryOptions::new(), prefix, count + 1)?))
    }

    fn attach(prefix: &str, count: usize) -> Result<Self> {
        Self::join(prefix, count, 1, None)
    }

    fn start_periodic(&mut self, period: u64) {
        self.reset(
            0,
            Arm::periodic(Duration::from_nanos(period)).missed_ticks(MissedTicks::CATCH_UP),
        );
    }

    fn poll_periodic(&mut self, lateness: &mut Vec<i64>) {
        let note = |expiry: &shmtimer::Expiry| {
            lateness.push(clock::now() as i64 - expiry.deadline().as_nanos() as i64);
        };
        self.client.alt_manage(self.slot, self.lcore, note).unwrap();
    }
}

/// A subscriber to a served slot, whose service core sleeps as it does by default.
pub struct Served {
    expiries: Subscription,
    slot: SlotId,
    timer: shmtimer::Timer,
    _primary: shmtimer_primary::Primary,
}

impl Sleeper for Served {
    fn new() -> Result<Self> {
        let primary = start(PrimaryOptions::new(), &own_prefix(), 1)?;
        let client = primary.attach()?;
        let expiries = client.subscribe(CallbackId::DEFAULT)?;
        Ok(Self {
            expiries,
            slot: client.served_slot()?,
            timer: client.timer()?,
            _primary: primary,
        })
    }

    fn sleep_until(&mut self, deadline: u64) -> Result<()> {
        let arm = Arm::at(Deadline::from_nanos(deadline));
        self.expiries.client().alt_reset(self.slot, self.timer.id(), arm)?;
        Ok(self.expiries.recv().map(drop)?)
    }
}
