//! DPDK's timer sample. Every lcore polls its own list. A periodic timer fires each second on the
//! main lcore, and stops itself after twenty repeats. A one-shot fires every third of a second,
//! and re-arms itself on the next lcore.
//!
//! ```text
//! cargo run -p shmtimer --example timer_sample
//! cargo run -p shmtimer --example timer_sample -- -l 0-1 -n 4 --second-ms 100
//! ```

mod common;

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use common::Result;
use shmtimer::{Arm, AttachOptions, Client, CoreMap, Lcore, Lcores, Location};
use shmtimer_primary::Primary;

const REPEATS: u32 = 20;
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Two timers, polled by every lcore.
#[derive(Parser)]
struct Flags {
    /// The lcores, such as 0-3 or 0@0,1@0 [default: one for each CPU, or one as a secondary]
    #[arg(short = 'l', long, value_name = "LIST")]
    lcores: Option<CoreMap>,
    /// The lcores, as a hexadecimal mask
    #[arg(short = 'c', value_name = "MASK", value_parser = CoreMap::from_mask, conflicts_with = "lcores")]
    mask: Option<CoreMap>,
    /// DPDK's memory channels: accepted and ignored
    #[arg(short = 'n', value_name = "N")]
    _channels: Option<u32>,
    /// This process's part in a shared service [default: the primary of a private one]
    #[arg(long, ignore_case = true)]
    proc_type: Option<ProcType>,
    /// The name of that service
    #[arg(long)]
    file_prefix: Option<String>,
    /// How long a second lasts
    #[arg(long, default_value_t = 1000, value_name = "MS", value_parser = clap::value_parser!(u64).range(1..))]
    second_ms: u64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum ProcType {
    Primary,
    Secondary,
    Auto,
}

fn main() -> ExitCode {
    common::report(start(Flags::parse()))
}

fn start(flags: Flags) -> Result {
    let location = match (&flags.file_prefix, flags.proc_type) {
        (Some(prefix), _) => Location::new(prefix)?,
        (None, Some(_)) => Location::from_env()?,
        (None, None) => common::private_location()?,
    };
    let primary = match flags.proc_type.unwrap_or(ProcType::Primary) {
        ProcType::Primary => Some(Primary::start(&location)?),
        ProcType::Secondary => None,
        ProcType::Auto => match Primary::start(&location) {
            Err(shmtimer_primary::Error::AlreadyRunning { .. }) => None,
            started => Some(started?),
        },
    };
    let cores = flags.lcores.or(flags.mask).or(primary.as_ref().map(one_for_each_cpu));
    let options = cores.into_iter().fold(AttachOptions::new(), AttachOptions::lcores);
    let client = options.attach(&location)?;
    let part = if primary.is_some() { "primary" } else { "secondary" };
    println!("{part} on lcores {}", client.lcores());
    run(&client, Duration::from_millis(flags.second_ms))
}

fn one_for_each_cpu(primary: &Primary) -> CoreMap {
    let cpus = thread::available_parallelism().map_or(1, usize::from);
    let free = Lcores::ALL.iter().filter(|&lcore| !primary.service_lcores().contains(lcore));
    CoreMap::unpinned(free.take(cpus).collect())
}

fn run(client: &Client, second: Duration) -> Result {
    let (ticking, hopping) = (client.register_callback("tick")?, client.register_callback("hop")?);
    let done = Arc::new(AtomicBool::new(false));

    let (count, finished) = (AtomicU32::new(0), done.clone());
    client.bind(ticking, move |client, expiry| {
        let count = count.fetch_add(1, Relaxed);
        println!("periodic {count} on lcore {}", client.lcore());
        if count == REPEATS {
            client.stop(expiry.timer()).expect("a callback may stop its own timer");
            finished.store(true, Relaxed);
        }
    })?;

    let hop = Arm::after(second / 3).callback(hopping);
    client.bind(hopping, move |client, expiry| {
        println!("one-shot on lcore {}", client.lcore());
        let next = hop.on(next_lcore(client));
        client.reset(expiry.timer(), next).expect("a callback may reset its own timer");
    })?;

    let (periodic, one_shot) = (client.timer()?, client.timer()?);
    client.reset(periodic.id(), Arm::periodic(second).callback(ticking))?;
    client.reset(one_shot.id(), hop.on(next_lcore(client)))?;

    let main_loop = |lcore| {
        let outcome = poll_until(client, lcore, &done);
        done.store(true, Relaxed);
        outcome
    };
    thread::scope(|scope| {
        let others = client.lcores().iter().skip(1);
        let workers: Vec<_> = others.map(|lcore| scope.spawn(move || main_loop(lcore))).collect();
        main_loop(client.lcore())?;
        workers.into_iter().try_for_each(|worker| worker.join().expect("an lcore panicked"))
    })
}

fn poll_until(client: &Client, lcore: Lcore, done: &AtomicBool) -> Result {
    client.enter(lcore)?;
    while !done.load(Relaxed) {
        // An application would do its real work here.
        thread::sleep(POLL_INTERVAL);
        client.manage()?;
    }
    Ok(())
}

/// This process's lcore after the caller's, wrapping round.
fn next_lcore(client: &Client) -> Lcore {
    let (lcores, here) = (client.lcores(), client.lcore());
    lcores.iter().find(|lcore| lcore.id() > here.id()).or(lcores.first()).unwrap_or(here)
}
