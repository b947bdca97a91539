//! What keep-alives that never fire cost a sleeping primary.
//!
//! The secondary has 20,000 timers with a timeout of three seconds, and pushes each back once a
//! second: one every 50 µs, in a fixed random order. They start evenly over the first three
//! seconds. The figure is the CPU time of the primary's whole process over the next three, in
//! nanoseconds for each second, so 10,000,000 is 1% of a CPU. No timer may fire or be lost.

use anyhow::{Result, ensure};

use super::pair::{self, Pair};
use super::subscribing;
use crate::case::{Case, Outcome};
use crate::clock::{self, SECOND};
use crate::interface::{Service, Subscriber};
use crate::peers::shmtimer_served::{RustSubscriber, SleepingPrimary};
use crate::shape::Shape;

pub const TIMERS: usize = 20_000;
const TIMEOUT_SECONDS: u64 = 3;

pub fn cases() -> [Case; 1] {
    [pair::case("keepalive-cpu", TIMERS, measure, keep_alive)]
}

fn measure(pair: &Pair) -> Result<Outcome> {
    let _primary = SleepingPrimary::start(&pair.prefix, Shape::new(pair.count, 1))?;
    let mut secondary = pair.spawn()?;
    secondary.expect("steady")?;
    let (start, used_before) = (clock::now(), clock::cpu_time());
    secondary.expect("done")?;
    let share = (clock::cpu_time() - used_before) as f64 / (clock::now() - start) as f64;
    secondary.finish()?;
    Ok(Outcome::of(share * SECOND as f64))
}

fn keep_alive(pair: &Pair) -> Result<()> {
    let subscriber = RustSubscriber::attach(&pair.prefix, Shape::new(pair.count, 1))?;
    let (order, spacing) = (subscribing::shuffled(pair.count), SECOND / pair.count as u64);
    let start = clock::now();
    for second in 0..2 * TIMEOUT_SECONDS {
        if second == TIMEOUT_SECONDS {
            println!("steady");
        }
        for (turn, &timer) in (0..).zip(&order) {
            let now = clock::spin_until(start + second * SECOND + turn * spacing);
            if second >= turn % TIMEOUT_SECONDS {
                subscriber.arm_at(timer, now + TIMEOUT_SECONDS * SECOND);
            }
        }
    }
    println!("done");
    // Pushing a timer back withdraws its expiry from the queue, so only the count would show one.
    let fired = subscriber.fired()?;
    ensure!(fired == 0, "{fired} keep-alives fired");
    ensure!(subscriber.cancel_all()? == pair.count, "a keep-alive was lost");
    Ok(())
}
