//! Two processes on one list of a million timers, each pinned to a CPU of its own.
//!
//! The secondary re-arms random timers, 60 to 120 s ahead, flat out for two seconds: the row
//! `cross-process-arm`. Meanwhile the primary polls without pause, and notes how late each tick of a
//! 100 µs periodic timer on that list reaches its callback. A tick held up by a stall counts with
//! its full lateness, as does each one behind it.
//!
//! The secondary is this program run again with the same arguments and [`SECONDARY`] set. It says
//! `ready`, is told `go`, answers with its figure, and leaves when its input closes.

use std::env;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{self, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use super::MILLION;
use super::rig::{FAR, touched};
use crate::case::{Case, Outcome};
use crate::clock::{self, MICROSECOND, SECOND};
use crate::host;
use crate::interface::{Primary, Timers};

/// The variable that makes a process the secondary. It holds the CPU and the file prefix.
const SECONDARY: &str = "SHMTIMER_BENCH_SECONDARY";
const PERIOD: u64 = 100 * MICROSECOND;
const DURATION: u64 = 2 * SECOND;
const TICKS: usize = (DURATION / PERIOD) as usize;

pub fn cases<P: Primary + 'static>() -> [Case; 1] {
    [Case::new("cross-process", MILLION, |count| match env::var(SECONDARY) {
        Ok(role) => {
            let (cpu, prefix) = role.split_once(' ').context("expected a CPU and a prefix")?;
            host::pin_to(cpu.parse()?)?;
            arm_flat_out(P::attach(prefix, count)?, count)?;
            process::exit(0)
        }
        Err(_) => measure::<P>(count),
    })]
}

fn measure<P: Primary>(count: usize) -> Result<Outcome> {
    let [.., other_cpu, own_cpu] = host::cpus()?[..] else { bail!("this takes two CPUs") };
    host::pin_to(own_cpu)?;
    let prefix = format!("bench-{}", process::id());
    let mut primary = P::create(&prefix, count)?;

    let mut secondary = Command::new(env::current_exe()?)
        .args(env::args_os().skip(1))
        .env(SECONDARY, format!("{other_cpu} {prefix}"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut input = secondary.stdin.take().expect("it is piped");
    let mut output = BufReader::new(secondary.stdout.take().expect("it is piped")).lines();
    let mut answer = move || anyhow::Ok(output.next().context("the secondary failed")??);

    ensure!(answer()? == "ready", "the secondary is not ready");
    let mut lateness = touched(2 * TICKS);
    writeln!(input, "go")?;
    let start = clock::now();
    primary.start_periodic(PERIOD);
    while lateness.len() < TICKS {
        for _ in 0..64 {
            primary.poll_periodic(&mut lateness);
        }
        let (ticks, elapsed) = (lateness.len() as u64, clock::now() - start);
        ensure!(ticks <= elapsed / PERIOD + 2, "{ticks} timers fired in only {elapsed} ns");
        ensure!(elapsed < 10 * DURATION, "only {ticks} of {TICKS} ticks fired");
    }
    ensure!(lateness.iter().all(|&late| late >= 0), "a tick fired early");

    let arm = answer()?.parse()?;
    drop(input);
    ensure!(secondary.wait()?.success(), "the secondary failed");
    Ok(Outcome::default().and("-arm", arm).and_lateness(lateness))
}

fn arm_flat_out(mut timers: impl Timers, count: usize) -> Result<()> {
    const BATCH: u64 = 256;
    let mut rng = super::seeded();
    let all = 0..count as u32;
    all.clone().for_each(|timer| timers.arm(timer, rng.u64(FAR)));
    let mut orders = io::stdin().lines();
    println!("ready");
    orders.next().context("the primary has gone")??;

    let (start, mut armed) = (clock::now(), 0);
    while clock::now() - start < DURATION {
        (0..BATCH).for_each(|_| timers.arm(rng.u32(all.clone()), rng.u64(FAR)));
        armed += BATCH;
    }
    let ns = (clock::now() - start) as f64 / armed as f64;
    ensure!(all.into_iter().all(|timer| timers.is_pending(timer)), "a timer was lost");
    println!("{ns}");
    // Leaving frees the timers, which must wait until the primary has stopped measuring.
    orders.next();
    Ok(())
}
