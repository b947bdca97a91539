//! How late a blocked consumer wakes: the clock when it is running again, less the deadline.
//!
//! One timer is armed 2,000 times, a random 0.5 to 1.5 ms ahead. Nothing is pinned.

use anyhow::{Result, ensure};

use crate::case::{Case, Outcome};
use crate::clock::{self, MICROSECOND};
use crate::interface::Sleeper;

const SLEEPS: usize = 2_000;

pub fn cases<S: Sleeper + 'static>() -> [Case; 1] {
    [Case::new("sleeping", 1, |_| measure::<S>())]
}

fn measure<S: Sleeper>() -> Result<Outcome> {
    let mut sleeper = S::new()?;
    let mut rng = super::seeded();
    let mut lateness = Vec::with_capacity(SLEEPS);
    for _ in 0..SLEEPS {
        let deadline = clock::now() + rng.u64(500 * MICROSECOND..1_500 * MICROSECOND);
        sleeper.sleep_until(deadline)?;
        let late = clock::now() as i64 - deadline as i64;
        ensure!(late >= 0, "the timer fired {} ns early", -late);
        lateness.push(late);
    }
    Ok(Outcome::default().and_lateness(lateness))
}
