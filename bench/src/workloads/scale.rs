//! Whether an implementation holds up at ten million timers, and on deadlines in awkward orders.
//!
//! The first repeats the single operations. The second arms a million timers in turn for absolute
//! deadlines that are `equal`, `ascending`, `descending` or `random`, 200 ns apart, and times the
//! arming, cancelling them in random order, or their expiry: `equal-arm`, `equal-cancel`, and so on.
//! It needs an exact [`Timers::arm_at`].

use anyhow::Result;

use super::MILLION;
use super::polled::EXPIRY_SPACING;
use super::rig::{FAR, Rig};
use super::single;
use crate::case::{Case, Outcome};
use crate::clock;
use crate::interface::Timers;

pub fn cases<T: Timers + 'static>() -> Vec<Case> {
    let large = single::operations::<T>().map(|(name, run)| Case::new(name, 10 * MILLION, run));
    let ordered = [
        ("random", Order::Random),
        ("equal", Order::Equal),
        ("ascending", Order::Ascending),
        ("descending", Order::Descending),
    ]
    .map(|(name, order)| Case::new(name, MILLION, move |count| measure::<T>(count, order)));
    large.into_iter().filter(|case| case.workload != "idle-poll").chain(ordered).collect()
}

#[derive(Clone, Copy)]
enum Order {
    Random,
    Equal,
    Ascending,
    Descending,
}

fn measure<T: Timers>(count: usize, order: Order) -> Result<Outcome> {
    let mut rig = Rig::<T>::new(count)?;
    let window = count as u64 * EXPIRY_SPACING;
    let offset = |timer: u64| match order {
        Order::Random => rig.rng.u64(..window),
        Order::Equal => 0,
        Order::Ascending => timer * EXPIRY_SPACING,
        Order::Descending => window - timer * EXPIRY_SPACING,
    };
    let offsets: Vec<u64> = (0..count as u64).map(offset).collect();

    let origin = clock::now() + FAR.start;
    let armings: Vec<_> = (0..).zip(offsets.iter().map(|offset| origin + offset)).collect();
    let arm = rig.time_each(&armings, |timers, (timer, deadline)| timers.arm_at(timer, deadline));
    rig.expect_all(true)?;

    let shuffled = rig.shuffled();
    let cancel = rig.time_each(&shuffled, T::cancel);
    rig.expect_all(false)?;

    let in_turn: Vec<u32> = (0..count as u32).collect();
    let expire =
        rig.time_expiry(&in_turn, &offsets, (2.0 * arm * count as f64) as u64, T::arm_at)?;
    Ok(Outcome::default().and("-arm", arm).and("-cancel", cancel).and("-expire", expire))
}
