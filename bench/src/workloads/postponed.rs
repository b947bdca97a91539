//! Whether postponed timers hold up one that is really due.
//!
//! The secondary arms a million timers for one deadline, and one more for 10 µs after it. It then
//! postpones the million by a minute, in random order, finishing when about a third of the time to
//! that deadline is left. The figure is how late it receives the other timer, as the median of two
//! seconds of rounds. Nothing else may arrive.
//!
//! The service core sleeps in `postponed`, as it does by default, and spins in `postponed-busy`.
//! The subscriber spins. Each has a CPU.

use anyhow::{Result, ensure};

use super::MILLION;
use super::pair::Pair;
use super::rig::FAR;
use super::subscribing::{self, Round, await_some};
use crate::case::{Case, Outcome};
use crate::clock::{self, MICROSECOND, SECOND};
use crate::interface::Subscriber;
use crate::peers::shmtimer_served::{BusyPrimary, RustSubscriber, SleepingPrimary};
use crate::shape::Shape;

const JUST_AFTER: u64 = 10 * MICROSECOND;

pub fn cases() -> [Case; 2] {
    [
        subscribing::case::<SleepingPrimary>("postponed", Shape::new(MILLION, 1), measure),
        subscribing::case::<BusyPrimary>("postponed-busy", Shape::new(MILLION, 1), measure),
    ]
}

fn measure(pair: &Pair) -> Result<Outcome> {
    let subscriber = RustSubscriber::attach(&pair.prefix, Shape::new(pair.count + 1, 1))?;
    let (order, other) = (subscribing::shuffled(pair.count), pair.count as u32);
    let mut receive = subscriber.batches();
    let ns = subscribing::median_of_rounds(2 * SECOND, |lead| {
        // Timers falling due would slow the warm-up, and so give the next round too long a lead.
        let (warming_up, lead) = (lead == 0, if lead == 0 { FAR.start } else { lead });
        let start = clock::now();
        for &timer in &order {
            subscriber.arm_at(timer, start + lead);
        }
        let deadline = subscriber.arm_at(other, start + lead + JUST_AFTER);
        for &timer in &order {
            subscriber.arm_at(timer, clock::now() + lead + FAR.start);
        }
        let set_up = clock::now() - start;
        if warming_up {
            subscriber.cancel_all()?;
            return Ok(Round { set_up, figure: 0.0 });
        }

        let mut received = Vec::with_capacity(1);
        await_some(&mut receive, &mut received)?;
        let now = clock::now();
        ensure!(received == [other], "a postponed timer was delivered");
        ensure!(now >= deadline, "the timer was delivered early");
        subscribing::expect_silence(&subscriber)?;
        ensure!(subscriber.cancel_all()? == pair.count, "a postponed timer was lost");
        Ok(Round { set_up, figure: (now - deadline) as f64 })
    })?;
    Ok(Outcome::of(ns))
}
