//! Three consumers share the jobs of one callback ID.
//!
//! One job fails once, and is tried again. One always fails, and is dropped. During one the consumer
//! is killed, and another takes the job over.

mod common;

use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use common::{Peer, Result};
use shmtimer::{Arm, Client, Location};

const CALLBACK: &str = "jobs";
const JOBS: [&str; 9] = ["a", "b", "flaky", "c", "poisonous", "d", "fatal", "e", "f"];
const MAX_ATTEMPTS: u32 = 3;
const BACKOFF: Duration = Duration::from_millis(50);
const WORK: Duration = Duration::from_millis(20);

fn main() -> ExitCode {
    common::report(common::role().map_or_else(produce, consume))
}

fn produce() -> Result {
    let primary = common::private_primary()?;
    let client = primary.attach()?;
    let (slot, jobs) = (client.served_slot()?, client.register_callback(CALLBACK)?);
    let mut consumers = Vec::new();
    for name in ["east", "north", "west"] {
        consumers.push(Peer::spawn(&primary, name)?);
    }

    for job in JOBS {
        client.arm_key(slot, job, Arm::after(Duration::from_millis(200)).callback(jobs))?;
    }
    // A job's timer lasts until a consumer has finished with it.
    while client.list_callback(jobs)?.next().transpose()?.is_some() {
        thread::sleep(WORK);
    }
    println!("no job is left");
    Ok(())
}

fn consume(name: String) -> Result {
    let client = Client::attach(&Location::from_env()?)?;
    let jobs = client.subscribe_shared(client.register_callback(CALLBACK)?)?;
    loop {
        let delivery = jobs.recv()?;
        let job = String::from_utf8_lossy(delivery.key().unwrap_or_default()).into_owned();
        let attempt = delivery.attempt();
        let log = |what| println!("{job}: attempt {attempt} {what} in {name}");

        // Checking first also stops a job that kills every consumer that tries it.
        if attempt > MAX_ATTEMPTS {
            log("dropped");
            continue;
        }
        log("begun");
        match work(&job, attempt) {
            Ok(()) => log("done"),
            Err(_) => delivery.give_back(BACKOFF * attempt),
        }
    }
}

fn work(job: &str, attempt: u32) -> Result {
    thread::sleep(WORK);
    match (job, attempt) {
        ("flaky", 1) | ("poisonous", _) => Err("it went wrong".into()),
        ("fatal", 1) => {
            println!("fatal: killing its consumer");
            common::die()
        }
        _ => Ok(()),
    }
}
