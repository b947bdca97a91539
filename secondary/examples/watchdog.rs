//! A supervisor hears of one worker that hangs and of another that dies.
//!
//! Each worker keeps pushing back a detached timer. A detached timer outlives its process, so it
//! fires however the pushing stops. A worker that finishes frees its timer, and is not reported.

mod common;

use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use common::{Peer, Result};
use nix::sys::signal::{Signal, raise};
use shmtimer::{Arm, Client, Location};

const WORKERS: [&str; 3] = ["steady", "sleepy", "doomed"];
const CALLBACK: &str = "watchdog";
const PATIENCE: Duration = Duration::from_secs(1);

fn main() -> ExitCode {
    common::report(common::role().map_or_else(supervise, work))
}

fn supervise() -> Result {
    let primary = common::private_primary()?;
    let client = primary.attach()?;
    let barks = client.subscribe(client.register_callback(CALLBACK)?)?;
    let mut workers = Vec::new();
    for name in WORKERS {
        workers.push(Some(Peer::spawn(&primary, name)?));
    }

    for _ in 0..2 {
        let index = barks.recv()?.arg() as usize;
        let mut worker = workers[index].take().ok_or("a watchdog fired twice")?;
        let fate = if worker.is_alive()? { "hung, and is being killed" } else { "died" };
        println!("supervisor: {} {fate}", WORKERS[index]);
    }
    workers.into_iter().flatten().try_for_each(Peer::join)
}

fn work(name: String) -> Result {
    let client = Client::attach(&Location::from_env()?)?;
    let index = WORKERS.iter().position(|&worker| worker == name).ok_or("no such worker")?;
    let (slot, callback) = (client.served_slot()?, client.register_callback(CALLBACK)?);
    let bark = Arm::after(PATIENCE).callback(callback).arg(index as u64).free_on_delivery();

    let watchdog = client.arm_detached(slot, bark)?;
    for job in 0..30 {
        match (name.as_str(), job) {
            ("sleepy", 2) => common::hang()?,
            ("doomed", 4) => raise(Signal::SIGKILL)?,
            _ => thread::sleep(Duration::from_millis(50)),
        }
        client.alt_reset(slot, watchdog, bark)?;
    }
    client.free_timer(watchdog)?;
    println!("{name}: finished");
    Ok(())
}
