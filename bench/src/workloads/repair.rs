//! What a death inside a list's lock costs the next operation, and a tick on another list.
//!
//! A worker arms and cancels the timers of one list at random. It is stopped at random instants until
//! it is found holding the lock, and killed there. `repair` is the time of the next arm, which finds
//! the holder dead and repairs the list, as the median of 21 deaths; `repair-worst` is the slowest.
//! A death that the primary repairs first is not counted.
//!
//! A thread receives a 1 ms tick from another list of the same served slot. `repair-tick-worst` is
//! its worst lateness from each kill until the primary has reclaimed the dead process. After each
//! death another worker is stopped likewise, but resumed and left to detach, and
//! `repair-tick-worst-without` is the worst lateness over the same length of time from then.
//! The worker has one CPU, and the rest share that and another.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Client, TimerArray};
use shmtimer_layout::format::{Process, Status};

use super::crew::{self, PATIENCE, PrimaryProcess, Slot, Work, Worker};
use super::pair::Pair;
use super::{MILLION, seeded};
use crate::case::{Case, Outcome, median};
use crate::clock::{self, MILLISECOND};
use crate::host;
use crate::peers::shmtimer_served::attach;

const DEATHS: usize = 21;
const TICK: Duration = Duration::from_millis(1);

pub fn cases() -> [Case; 2] {
    [MILLION, 10 * MILLION].map(|timers| crew::case("repair", timers, measure))
}

/// The times of the arms that repaired, and the spans of time with a death and without.
#[derive(Default)]
struct Rounds {
    repairs: Vec<f64>,
    with_death: Vec<Range<u64>>,
    without: Vec<Range<u64>>,
}

fn measure(pair: &Pair) -> Result<Outcome> {
    let cpus = [pair.secondary_cpu, host::cpus()?[0]];
    let _primary = PrimaryProcess::start(pair, &cpus)?;
    host::run_on(&cpus)?;
    let (client, ticking) = (attach(&pair.prefix)?, attach(&pair.prefix)?);
    let (slot, timers, mut rng) =
        (client.served_slot()?, client.timer_array(pair.count)?, seeded());
    for timer in 0..pair.count {
        client.alt_reset(slot, timers.id(timer), crew::distant(&mut rng))?;
    }

    let ended = AtomicBool::new(false);
    let (rounds, ticks) = thread::scope(|scope| {
        let ticks = scope.spawn(|| receive_ticks(&ticking, &ended));
        let rounds = kill_workers(pair, &client, &timers, &mut rng);
        ended.store(true, Relaxed);
        (rounds, ticks.join().expect("it does not panic"))
    });
    let (rounds, ticks) = (rounds?, ticks?);

    // Each worker may have died between a cancel and its arm.
    let pending = crew::audit(&client, &timers, pair.count)?;
    ensure!(pending + rounds.with_death.len() >= pair.count, "a timer was lost");
    ensure!(client.stats(slot, client.lcore())?.waiting == pending as u64, "an entry was lost");
    let worst_tick = |spans: &[Range<u64>]| {
        let overlaps = |tick: &&Range<u64>| {
            spans.iter().any(|span| tick.start < span.end && span.start < tick.end)
        };
        let lateness = ticks.iter().filter(overlaps).map(|tick| tick.end - tick.start);
        lateness.max().map(|ns| ns as f64).context("no tick came")
    };
    Ok(Outcome::of(median(&rounds.repairs))
        .and("-worst", rounds.repairs.iter().copied().fold(0.0, f64::max))
        .and("-tick-worst", worst_tick(&rounds.with_death)?)
        .and("-tick-worst-without", worst_tick(&rounds.without)?))
}

/// The span from each tick's deadline to its arrival.
fn receive_ticks(client: &Client, ended: &AtomicBool) -> Result<Vec<Range<u64>>> {
    let (expiries, timer) = (client.subscribe(CallbackId::DEFAULT)?, client.timer()?);
    client.alt_reset(client.served_slot()?, timer.id(), Arm::periodic(TICK))?;
    let mut ticks = Vec::new();
    while !ended.load(Relaxed) {
        let tick =
            expiries.recv_timeout(Duration::from_nanos(PATIENCE))?.context("no tick came")?;
        let (deadline, now) = (tick.deadline().as_nanos(), clock::now());
        ensure!(tick.timer() == timer.id() && now >= deadline, "a timer fired early");
        ticks.push(deadline..now);
    }
    Ok(ticks)
}

fn kill_workers(
    pair: &Pair,
    client: &Client,
    timers: &TimerArray,
    rng: &mut Rng,
) -> Result<Rounds> {
    let (slot, mut rounds) = (client.served_slot()?, Rounds::default());
    let recoveries = &client.engine()?.segment().tables.header.recoveries;
    while rounds.repairs.len() < DEATHS {
        ensure!(rounds.with_death.len() < 10 * DEATHS, "the primary keeps repairing first");
        let (worker, entry) = stopped_in_lock(pair, client, timers, rng)?;
        let (lock, repaired) = (&worker.list().lock, recoveries.get());
        let (timer, arm) = (timers.id(rng.usize(..pair.count)), crew::distant(rng));
        let (victim, killed_at) = (lock.holder(), clock::now());
        worker.kill();
        let (is_first, start) = (lock.holder() == victim, clock::now());
        client.alt_reset(slot, timer, arm)?;
        let time = clock::now() - start;
        // An arm goes round a list that the primary has just begun to repair.
        if is_first && recoveries.get() > repaired {
            rounds.repairs.push(time as f64);
        }
        while entry.holder().1 != Status::Vacant {
            ensure!(clock::now() < killed_at + PATIENCE, "a dead worker was never reclaimed");
            thread::sleep(TICK);
        }
        ensure!(recoveries.get() == repaired + 1, "a death did not lead to one repair");
        // Long enough to have a tick in it.
        thread::sleep(2 * TICK);
        let length = clock::now() - killed_at;
        rounds.with_death.push(killed_at..killed_at + length);

        let (worker, _) = stopped_in_lock(pair, client, timers, rng)?;
        let resumed_at = clock::now();
        worker.resume()?;
        worker.finish()?;
        thread::sleep(Duration::from_nanos((resumed_at + length).saturating_sub(clock::now())));
        rounds.without.push(resumed_at..resumed_at + length);
    }
    Ok(rounds)
}

/// A new worker that is stopped with the list locked, and its entry in the process table.
fn stopped_in_lock<'c>(
    pair: &Pair,
    client: &'c Client,
    timers: &TimerArray,
    rng: &mut Rng,
) -> Result<(Worker<'c>, &'c Process)> {
    let work = Work {
        slot: Slot::Served,
        timers: timers.id(0).to_bits(),
        lcore: Some(client.lcore().id()),
        cancels: true,
        watchdog: None,
        seed: rng.u64(..),
    };
    let (worker, give_up) = (Worker::start(pair, client, work)?, clock::now() + PATIENCE);
    loop {
        thread::sleep(Duration::from_nanos(rng.u64(MILLISECOND..5 * MILLISECOND)));
        worker.stop()?;
        if let Some(entry) = worker.entry_in_lock()? {
            return Ok((worker, entry));
        }
        ensure!(clock::now() < give_up, "no stop caught the worker with its list locked");
        worker.resume()?;
    }
}
