//! Connection time-outs, armed in bursts by one process and consumed by another.
//!
//! The front end arms a time-out for each of 256 connections, and cancels those of the connections
//! that answer. The back end hears of the rest, although the front end has exited by then.

mod common;

use std::process::ExitCode;
use std::time::Duration;

use common::{Peer, Result};
use shmtimer::event::{Adapter, AdapterConfig, BurstOutcome, EventTimer};
use shmtimer::{Client, Location};

const NAME: &str = "connections";
const CONNECTIONS: u32 = 256;
const BURST: usize = 32;
const TICK: Duration = Duration::from_millis(10);
const TIMEOUT_TICKS: u64 = 20;

fn main() -> ExitCode {
    common::report(if common::role().is_some() { front_end() } else { back_end() })
}

fn back_end() -> Result {
    let primary = common::private_primary()?;
    let client = primary.attach()?;
    let config = AdapterConfig::new(TICK, Duration::from_secs(60), CONNECTIONS);
    let adapter = Adapter::create(&client, NAME, config)?;
    adapter.start()?;
    Peer::spawn(&primary, "front end")?.join()?;

    let events = adapter.subscribe()?;
    let closed = (0..CONNECTIONS).filter(|&number| is_silent(number.into())).count();
    for _ in 0..closed {
        println!("back end: connection {} timed out", events.recv()?.arg());
    }
    println!("back end: closed {closed} connections, {} pending", adapter.stats()?.waiting);
    adapter.stop()?;
    Ok(adapter.free()?)
}

fn front_end() -> Result {
    let client = Client::attach(&Location::from_env()?)?;
    let adapter = Adapter::lookup(&client, NAME)?.ok_or("the back end has made no adapter")?;

    let timers: Vec<_> =
        (0..CONNECTIONS).map(|number| EventTimer::new(TIMEOUT_TICKS, number.into())).collect();
    let (mut armed, mut cancelled) = (0, 0);
    for burst in timers.chunks(BURST) {
        armed += whole(adapter.arm_burst(burst)?)?;
        let answered: Vec<_> = burst.iter().filter(|timer| !is_silent(timer.arg())).collect();
        cancelled += whole(adapter.cancel_burst(&answered)?)?;
    }
    println!("front end: armed {armed} time-outs, cancelled {cancelled}");
    Ok(())
}

fn is_silent(connection: u64) -> bool {
    connection.is_multiple_of(50)
}

/// The length of a burst that was not cut short.
fn whole(outcome: BurstOutcome) -> Result<usize> {
    outcome.refusal.map_or(Ok(outcome.done), |refusal| Err(refusal.to_string().into()))
}
