//! Whether a real-time poller keeps its tick when it shares a CPU with an ordinary producer.
//!
//! The producer re-arms a million timers on its list at random. On the same CPU, a thread at
//! `SCHED_FIFO` runs the `sleep` and `alt_manage` loop for a 1 ms tick on that list, and so often
//! preempts the producer inside the lock. The figures are the lateness of three seconds of ticks.

use std::time::Duration;

use anyhow::{Result, ensure};
use shmtimer::{Arm, Expiry};

use super::crew::{self, PATIENCE, PrimaryProcess, Slot, Work, Worker};
use super::pair::Pair;
use super::{MILLION, seeded};
use crate::case::{Case, Outcome};
use crate::clock;
use crate::host;
use crate::peers::shmtimer_served::attach;

const TICK: Duration = Duration::from_millis(1);
const TICKS: u64 = 3_000;

pub fn cases() -> [Case; 1] {
    [crew::case("realtime", MILLION, measure)]
}

fn measure(pair: &Pair) -> Result<Outcome> {
    let _primary = PrimaryProcess::start(pair, &host::cpus()?)?;
    let client = attach(&pair.prefix)?;
    let (slot, timers) = (Slot::Polled.id(&client)?, client.timer_array(pair.count + 1)?);
    let work = Work {
        slot: Slot::Polled,
        timers: timers.id(0).to_bits(),
        lcore: None,
        cancels: false,
        watchdog: None,
        seed: seeded().u64(..),
    };
    let (worker, tick) = (Worker::start(pair, &client, work)?, timers.id(pair.count));
    host::pin_to(pair.secondary_cpu)?;
    if let Err(error) = host::set_realtime(true) {
        worker.finish()?;
        return Ok(Outcome::skipped(format!("SCHED_FIFO was refused: {error}; run it as root")));
    }

    let first = client.alt_reset(slot, tick, Arm::periodic(TICK).on(worker.lcore))?.as_nanos();
    let (mut lateness, mut ticks) = (Vec::with_capacity(TICKS as usize), 0);
    while ticks < TICKS {
        let due = first + ticks * TICK.as_nanos() as u64;
        ensure!(clock::now() < due + PATIENCE, "the tick was silent");
        client.sleep(slot, worker.lcore, Duration::from_nanos(PATIENCE))?;
        client.alt_manage(slot, worker.lcore, |expiry: &Expiry| {
            lateness.push(clock::now() as i64 - expiry.deadline().as_nanos() as i64);
            ticks += 1 + expiry.missed();
        })?;
    }
    host::set_realtime(false)?;

    client.stop(tick)?;
    worker.finish()?;
    ensure!(lateness.iter().all(|&ns| ns >= 0), "a tick came early");
    ensure!(crew::audit(&client, &timers, pair.count)? == pair.count, "a timer was lost");
    let worst = lateness.iter().copied().fold(0, i64::max);
    Ok(Outcome::default().and_lateness(lateness).and("-lateness-worst", worst as f64))
}
