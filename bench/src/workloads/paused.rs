//! Whether a worker that is stopped holds up its own watchdog, or a neighbour.
//!
//! The worker re-arms a million timers on its list at random, and keeps postponing a watchdog of
//! 10 ms, which is the last timer that a search of the pool comes to. It is sent `SIGSTOP` at a
//! random instant, 200 times. Each time the measuring process waits for the watchdog, and then arms,
//! cancels and frees the timer that the worker last moved and another, before it sends `SIGCONT`.
//!
//! In `paused` the slot is served, by a primary in a process of its own. In `paused-polled` the
//! measuring process runs the `sleep` and `alt_manage` loop. The worker has one CPU, and they share
//! another. The rows are:
//!
//! - `-lateness-worst` and `-lateness-p50`: of the watchdog, which may be neither early nor silent.
//! - `-neighbour-worst`: the slowest arm, cancel or free.
//! - `-percent-locked`: how many stops in a hundred caught the worker with its list locked.
//! - `-cpu`: the CPU time of the polling process during one more stop, of a second and with the list
//!   locked, in nanoseconds for each second.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use shmtimer::{CallbackId, Client, SlotId, StopOutcome, Subscription, TimerArray, TimerId};
use shmtimer_layout::format::NEVER;

use super::crew::{self, PATIENCE, PrimaryProcess, Slot, WATCHDOG_TIMEOUT, Work, Worker};
use super::pair::Pair;
use super::{MILLION, seeded};
use crate::case::{Case, Outcome, median};
use crate::clock::{self, MILLISECOND, SECOND};
use crate::host;
use crate::peers::shmtimer_served::attach;

const STOPS: usize = 200;

pub fn cases() -> [Case; 2] {
    [
        crew::case("paused", MILLION, |pair| measure(pair, Slot::Served)),
        crew::case("paused-polled", MILLION, |pair| measure(pair, Slot::Polled)),
    ]
}

fn measure(pair: &Pair, slot: Slot) -> Result<Outcome> {
    let primary = PrimaryProcess::start(pair, &host::cpus()?)?;
    let client = attach(&pair.prefix)?;
    let (timers, mut rng) = (client.timer_array(pair.count + 1)?, seeded());
    let watchdog = timers.id(pair.count);
    let work = Work {
        slot,
        timers: timers.id(0).to_bits(),
        lcore: None,
        cancels: false,
        watchdog: Some(watchdog.to_bits()),
        seed: rng.u64(..),
    };
    let mut neighbour = Neighbour {
        client: &client,
        slot: slot.id(&client)?,
        expiries: match slot {
            Slot::Served => Some(client.subscribe(CallbackId::DEFAULT)?),
            Slot::Polled => None,
        },
        worker: Worker::start(pair, &client, work)?,
        timers: &timers,
        watchdog,
        freed: HashSet::new(),
        rng,
    };

    let (mut lateness, mut slowest, mut locked) = (Vec::new(), 0, 0);
    for _ in 0..STOPS {
        let deadline = neighbour.stop_worker()?;
        locked += usize::from(neighbour.worker.entry_in_lock()?.is_some());
        lateness.push(neighbour.await_watchdog(deadline)? as f64);
        slowest = slowest.max(neighbour.use_timers()?);
        neighbour.worker.resume()?;
    }
    let cpu = neighbour.cpu_in_long_stop(|| match slot {
        Slot::Served => primary.cpu_time(),
        Slot::Polled => Ok(clock::cpu_time()),
    })?;

    neighbour.worker.finish()?;
    let left = pair.count - neighbour.freed.len();
    ensure!(crew::audit(&client, &timers, pair.count)? == left, "a timer was lost");
    Ok(Outcome::default()
        .and("-lateness-worst", lateness.iter().copied().fold(0.0, f64::max))
        .and("-lateness-p50", median(&lateness))
        .and("-neighbour-worst", slowest as f64)
        .and("-percent-locked", 100.0 * locked as f64 / STOPS as f64)
        .and("-cpu", cpu))
}

struct Neighbour<'c> {
    client: &'c Client,
    slot: SlotId,
    /// If the slot is served.
    expiries: Option<Subscription>,
    worker: Worker<'c>,
    timers: &'c TimerArray,
    watchdog: TimerId,
    freed: HashSet<usize>,
    rng: Rng,
}

impl Neighbour<'_> {
    /// Waits until `end` for the watchdog, and returns its deadline and how late it came.
    fn receive(&self, end: u64) -> Result<Option<(u64, u64)>> {
        let mut received = None;
        while received.is_none() && clock::now() < end {
            let timeout = Duration::from_nanos(end.saturating_sub(clock::now()));
            let mut note = |expiry: &shmtimer::Expiry| received = Some((*expiry, clock::now()));
            if let Some(expiries) = &self.expiries {
                expiries.recv_timeout(timeout)?.inspect(|delivery| note(delivery));
            } else if self.client.sleep(self.slot, self.worker.lcore, timeout)? {
                self.client.alt_manage(self.slot, self.worker.lcore, note)?;
            }
        }
        let Some((expiry, now)) = received else { return Ok(None) };
        let deadline = expiry.deadline().as_nanos();
        ensure!(expiry.timer() == self.watchdog, "a timer fired that was not due");
        ensure!(now >= deadline, "the watchdog fired early");
        Ok(Some((deadline, now - deadline)))
    }

    /// The watchdog rightly fires meanwhile if the worker is kept from its CPU.
    fn watch_for(&self, time: u64) -> Result<()> {
        let end = clock::now() + time;
        while self.receive(end)?.is_some() {}
        Ok(())
    }

    /// Stops the worker at a random instant, and returns the watchdog's deadline. It first waits for
    /// the last stop's loose timers to be filed again, since a loose watchdog needs no search.
    fn stop_worker(&mut self) -> Result<u64> {
        let start = clock::now();
        loop {
            while self.worker.list().beacon.earliest_loose() != NEVER {
                ensure!(clock::now() < start + PATIENCE, "timers stayed loose after a stop");
                self.watch_for(MILLISECOND)?;
            }
            let delay = MILLISECOND + self.rng.u64(..WATCHDOG_TIMEOUT);
            self.watch_for(delay)?;
            self.worker.stop()?;
            match self.client.deadline(self.watchdog)?.map(|deadline| deadline.as_nanos()) {
                Some(deadline) if deadline > start + WATCHDOG_TIMEOUT => return Ok(deadline),
                _ => self.worker.resume()?,
            }
            ensure!(clock::now() < start + PATIENCE, "the worker did not go on after a stop");
        }
    }

    fn await_watchdog(&self, deadline: u64) -> Result<u64> {
        let (fired_for, lateness) =
            self.receive(deadline + PATIENCE)?.context("the watchdog was silent")?;
        ensure!(fired_for == deadline, "the watchdog fired for a deadline that was postponed");
        Ok(lateness)
    }

    /// Returns how long the slowest operation took.
    fn use_timers(&mut self) -> Result<u64> {
        let (count, first) = (self.timers.len() - 1, self.timers.id(0).to_bits() as u32);
        let moved = self.worker.list().intent.timer().map(|record| record.wrapping_sub(first));
        let chosen = moved.map(|index| index as usize).into_iter().chain([self.rng.usize(..count)]);
        let (client, mut slowest) = (self.client, 0);
        for index in chosen.filter(|&index| index < count && self.freed.insert(index)) {
            let timer = self.timers.id(index);
            for end in [Client::stop, Client::free_timer] {
                let (arm, start) = (crew::distant(&mut self.rng), clock::now());
                client.alt_reset(self.slot, timer, arm.on(self.worker.lcore))?;
                let (armed, outcome) = (clock::now(), end(client, timer)?);
                slowest = slowest.max(armed - start).max(clock::now() - armed);
                ensure!(outcome == StopOutcome::Cancelled, "an armed timer was {outcome:?}");
            }
        }
        Ok(slowest)
    }

    fn cpu_in_long_stop(&mut self, cpu_time: impl Fn() -> Result<u64>) -> Result<f64> {
        let give_up = clock::now() + PATIENCE;
        let mut deadline = self.stop_worker()?;
        while self.worker.entry_in_lock()?.is_none() {
            ensure!(clock::now() < give_up, "no stop caught the worker with its list locked");
            self.worker.resume()?;
            deadline = self.stop_worker()?;
        }
        let (start, used_before) = (clock::now(), cpu_time()?);
        self.await_watchdog(deadline)?;
        ensure!(self.receive(start + SECOND)?.is_none(), "the watchdog fired twice");
        let share = (cpu_time()? - used_before) as f64 / (clock::now() - start) as f64;
        self.worker.resume()?;
        Ok(share * SECOND as f64)
    }
}
