//! Async sleeps, time-outs and intervals, and a stream of expiries, on timers in shared memory.

mod common;

use std::future;
use std::process::ExitCode;
use std::time::Duration;

use common::Result;
use shmtimer::tokio::{Expiries, Timers};
use shmtimer::{Arm, Lcores};

const MS: Duration = Duration::from_millis(1);

#[tokio::main]
async fn main() -> ExitCode {
    common::report(run().await)
}

async fn run() -> Result {
    let primary = common::private_primary()?;
    let client = primary.attach()?;
    let timers = Timers::new(&client)?;

    // A future that is dropped, as the loser of each race is, cancels and frees its timer.
    let quick = tokio::spawn(timers.timeout(60_000 * MS, timers.sleep(20 * MS)));
    let stuck = tokio::spawn(timers.timeout(50 * MS, future::pending()));
    for (name, request) in [("quick", quick), ("stuck", stuck)] {
        match request.await??.transpose()? {
            Some(()) => println!("the {name} request was answered"),
            None => println!("the {name} request timed out"),
        }
    }

    let mut heartbeat = timers.interval(20 * MS)?;
    for beat in 1..=3 {
        println!("heartbeat {beat}, {} missed", heartbeat.tick().await?.missed());
    }
    drop(heartbeat);

    // Any process could have armed these.
    let (slot, lease) = (client.served_slot()?, client.register_callback("lease")?);
    let mut leases = Expiries::new(client.subscribe(lease)?)?;
    for number in 1..=3 {
        let arm = Arm::after(10 * number * MS).callback(lease).arg(number.into());
        client.arm_detached(slot, arm.free_on_delivery())?;
    }
    for _ in 1..=3 {
        println!("lease {} ran out", leases.recv().await?.arg());
    }

    println!("{} timers are left", client.stats(slot, Lcores::ALL)?.waiting);
    Ok(())
}
