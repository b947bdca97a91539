//! A supervisor hears of one worker that hangs and of another that dies.
//!
//! Each worker keeps pushing back a timer that has its name as the key. That timer outlives its
//! process, so it fires however the pushing stops. A worker that finishes cancels it.

mod common;

use std::collections::HashMap;
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use common::{Peer, Result};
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
    let alarms = client.subscribe(client.register_callback(CALLBACK)?)?;
    let mut workers = HashMap::new();
    for name in WORKERS {
        workers.insert(name, Peer::spawn(&primary, name)?);
    }

    for _ in 0..2 {
        let alarm = alarms.recv()?;
        let name = str::from_utf8(alarm.key().unwrap_or_default())?;
        let mut worker = workers.remove(name).ok_or("a watchdog fired twice")?;
        let fate = if worker.is_alive()? { "hung, and is being killed" } else { "died" };
        println!("supervisor: {name} {fate}");
    }
    workers.into_values().try_for_each(Peer::join)
}

fn work(name: String) -> Result {
    let client = Client::attach(&Location::from_env()?)?;
    let (slot, watchdog) = (client.served_slot()?, client.register_callback(CALLBACK)?);
    for job in 0..30 {
        client.arm_key(slot, &name, Arm::after(PATIENCE).callback(watchdog))?;
        match (name.as_str(), job) {
            ("sleepy", 2) => common::hang()?,
            ("doomed", 4) => common::die()?,
            _ => thread::sleep(Duration::from_millis(50)),
        }
    }
    client.cancel_key(watchdog, &name)?;
    println!("{name}: finished");
    Ok(())
}
