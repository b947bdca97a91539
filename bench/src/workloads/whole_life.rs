//! Whole lives of timers in the steady state, in nanoseconds per life: one arming, its end by
//! cancel, replacement or expiry, and its share of the polling.
//!
//! | Workload | Each timer |
//! |---|---|
//! | `timeouts` | Has a timeout of ¼, ½ or 1 span. 95% are cancelled at a random point and reused; the rest fire. |
//! | `timeouts-burst` | The same at a million, with the timers of each step prefetched first. |
//! | `keepalive` | Is postponed by 1 span, at random times, on average 3 times a span. 5% of armings fire. |
//! | `hold` | Fires, and is re-armed for a random time up to 1 span. |
//!
//! # Method
//!
//! Run flat out against a real clock, a fast implementation would fit more operations into a
//! timeout than a slow one, see fewer expiries, and do a different job. So all play one [`Script`],
//! **paced** by the clock. It is cut into steps of some 30 to 60 armings and one poll. The harness
//! waits for each step's time and adds up only the time spent inside steps.
//!
//! - **Steady state.** The list starts with the timers that the script would have left pending had
//!   it always been running. Half a span (1 for `keepalive`) is played before timing starts.
//! - **Deferred work is paid.** Timing then covers 1 span (2 for `keepalive`), and twice that at a
//!   thousand timers. Every deadline that an arming sets comes round within 1, so timers of every
//!   age are passing through, and cascades, re-filing and merging fall inside at their true rate.
//! - **Speed.** A span is 500 ms at a million timers and 125 ms below, stretched for an implementation
//!   that could not keep up. Comparison-based structures are indifferent to that. Wheels gain
//!   from spans this short, which have fewer levels to cascade through than timeouts of a minute.
//! - **Small sizes run cool.** A thousand timers leave the core waiting for most of each step, and on
//!   a shared machine its caches go cold meanwhile. All pay that alike, but compare these figures
//!   with each other and not with the single operations.
//! - **Stalls.** While it is behind, the harness catches up before it polls again, so that timers
//!   which the script cancels do not fire instead.
//! - **The same mix.** A run counts only if it kept up, and fired within 15% of the number of timers
//!   that the script does (5% ± 0.75% of armings in `timeouts`). Otherwise it is redone slower.
//! - **Sampling.** DPDK would need minutes. It defers nothing, and its shape does not depend on its
//!   history, so it is timed on the first 150,000 lives or so.
//! - **Checks.** The timed loop only reads the script and appends to a log, both in sequence.
//!   Every firing in the log is checked afterwards.

use anyhow::{Result, bail};

use super::replay::{Log, Played};
use super::rig::{Rig, touched};
use super::script::{Script, Workload};
use super::{MILLION, SIZES, THOUSAND};
use crate::case::{Case, Outcome};
use crate::clock::{self, MILLISECOND};
use crate::interface::Timers;

const WORKLOADS: [(&str, Workload); 3] = [
    ("timeouts", Workload::Timeouts),
    ("keepalive", Workload::Keepalive),
    ("hold", Workload::Hold),
];
/// How many lives are timed where [`Timers::MAY_BE_SAMPLED`].
const SAMPLE: f64 = 150_000.0;
/// How far the count of firings may be from the script's.
const MIX_TOLERANCE: f64 = 0.15;
const ATTEMPTS: usize = 6;

pub fn cases<T: Timers + 'static>() -> Vec<Case> {
    at_each_size::<T>(&WORKLOADS)
}

/// Those in which every delay is one of a few.
pub fn fixed_timeout_cases<T: Timers + 'static>() -> Vec<Case> {
    at_each_size::<T>(&WORKLOADS[..2])
}

fn at_each_size<T: Timers + 'static>(workloads: &[(&'static str, Workload)]) -> Vec<Case> {
    let case =
        |size, (name, workload)| Case::new(name, size, move |n| measure::<T>(workload, n, false));
    let burst = Case::new("timeouts-burst", MILLION, |n| measure::<T>(Workload::Timeouts, n, true));
    let plain = SIZES.iter().flat_map(|&size| workloads.iter().map(move |&each| case(size, each)));
    plain.chain([burst]).collect()
}

fn measure<T: Timers>(workload: Workload, count: usize, prefetch: bool) -> Result<Outcome> {
    let lives_per_span = workload.lives_per_span() * count as f64;
    let mut warm_up_spans = if workload == Workload::Keepalive { 1.0 } else { 0.5 };
    let mut timed_spans = warm_up_spans * if count > THOUSAND { 2.0 } else { 4.0 };
    if T::MAY_BE_SAMPLED && SAMPLE < timed_spans * lives_per_span {
        timed_spans = SAMPLE / lives_per_span;
        warm_up_spans = timed_spans / 8.0;
    }
    let script = Script::new(workload, count, warm_up_spans + timed_spans);
    let warm_up = (warm_up_spans * script.steps_per_span as f64) as usize;
    let expected: usize = script.steps[warm_up..].iter().map(|step| step.firings).sum();

    let mut rig = Rig::<T>::new(count)?;
    // The probe postpones, which costs less than the expiry and the random arm of `hold`.
    let headroom = if workload == Workload::Hold { 2.5 } else { 1.4 };
    let shortest = if count < MILLION { 125 } else { 500 } * MILLISECOND;
    let mut span = shortest.max((headroom * rig.probe() * lives_per_span) as u64);

    let mut trouble = String::new();
    for _ in 0..ATTEMPTS {
        let log = play(&mut rig, &script, workload, span, prefetch);
        log.check(&script, count, T::TICK, |timer| rig.timers.is_pending(timer))?;
        if log.steps.len() < script.steps.len() {
            trouble = "it fell behind".to_owned();
        } else {
            let (before, timed) = (log.steps[warm_up - 1], &log.steps[warm_up..]);
            let after = timed[timed.len() - 1];
            let fired = after.fired - before.fired;
            if (fired as f64 / expected as f64 - 1.0).abs() <= MIX_TOLERANCE {
                let busy = timed.iter().map(|step| (step.end - step.start) as f64 - rig.overhead);
                return Ok(Outcome::of(busy.sum::<f64>() / (after.armed - before.armed) as f64));
            }
            trouble = format!("{fired} timers fired where the script has {expected}");
        }
        eprintln!("  {trouble}; playing it again, slower");
        rig.cancel_all();
        span = span * 8 / 5;
    }
    bail!("{trouble}, even at the slowest of {ATTEMPTS} speeds; is the machine busy?")
}

/// Plays `script` at `span` nanoseconds a span. Stops short if it falls hopelessly behind.
#[inline(never)]
fn play<T: Timers>(
    rig: &mut Rig<T>,
    script: &Script,
    workload: Workload,
    span: u64,
    prefetch: bool,
) -> Log {
    let firings: usize = script.steps.iter().map(|step| step.firings).sum();
    let blank = Played { start: 1, end: 1, armed: 0, fired: 0 };
    let mut log = Log {
        origin: 0,
        span,
        rearms_fired: workload == Workload::Hold,
        steps: vec![blank; script.steps.len()],
        fired: touched(2 * (firings + rig.count)),
    };
    log.origin = rig.arm_ahead(3 * rig.fill_time, |timers, origin| {
        for &(deadline, arming) in &script.pending {
            let deadline = origin + (deadline * span as f64) as u64;
            timers.arm_backdated(arming.timer, arming.delay(span), deadline);
        }
    });

    let timers = &mut rig.timers;
    let step_length = 1.0 / script.steps_per_span as f64;
    let hopeless = log.time_of(script.steps.len() as f64 * step_length / 8.0) - log.origin;
    let mut rearmings = script.armings.iter().cycle();
    let mut armed = 0;
    for (index, step) in script.steps.iter().enumerate() {
        let due = log.time_of((index + 1) as f64 * step_length);
        let start = clock::spin_until(due);
        if start - due > hopeless {
            log.steps.truncate(index);
            break;
        }
        if log.rearms_fired {
            timers.poll(&mut log.fired);
            for (&timer, arming) in log.fired[armed..].iter().zip(&mut rearmings) {
                timers.arm(timer, arming.delay(span));
            }
            armed = log.fired.len();
        } else {
            let armings = &script.armings[armed..armed + step.armings];
            if prefetch {
                timers.prefetch(armings.iter().map(|arming| arming.timer));
            }
            for arming in armings {
                if arming.cancels_first() {
                    timers.cancel(arming.timer);
                }
                timers.arm(arming.timer, arming.delay(span));
            }
            armed += step.armings;
            if start - due < span / 128 {
                timers.poll(&mut log.fired);
            }
        }
        log.steps[index] = Played { start, end: clock::now(), armed, fired: log.fired.len() };
    }
    log
}
