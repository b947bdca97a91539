//! The whole-life workloads as scripts: which timer is armed when, worked out before any timing.
//!
//! Each timer leads one life after another, independently of the rest. Times are in spans, the
//! workload's longest timeout, so that one script can be played at any speed.

use fastrand::Rng;

/// How long the timers live before the script starts, so that it starts in the steady state.
const PRELUDE: f64 = 2.0;
/// How often the average timer is postponed in a span of `keepalive`. One arming in e³, 5%, fires.
const POSTPONEMENTS: f64 = 3.0;
/// There is a step, and so a poll, in each span for every so many timers.
const TIMERS_PER_STEP: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Workload {
    Timeouts,
    Keepalive,
    Hold,
}

/// One arming of a timer, until the next.
struct Life {
    delay: f64,
    length: f64,
    cancelled: bool,
}

impl Workload {
    /// About how many armings the average timer has in a span.
    pub fn lives_per_span(self) -> f64 {
        match self {
            Self::Timeouts => 3.5,
            Self::Keepalive => POSTPONEMENTS,
            Self::Hold => 2.0,
        }
    }

    fn draw(self, rng: &mut Rng) -> Life {
        match self {
            Self::Timeouts => {
                let delay = [0.25, 0.5, 1.0][rng.usize(..3)];
                let cancelled = rng.u32(..100) < 95;
                // The margins keep rounding and jitter from changing which of the two happens.
                let length = if cancelled { 0.95 * delay * rng.f64() } else { delay + 0.125 };
                Life { delay, length, cancelled }
            }
            Self::Keepalive => {
                let length = -(1.0 - rng.f64()).ln() / POSTPONEMENTS;
                Life { delay: 1.0, length, cancelled: false }
            }
            Self::Hold => {
                let delay = rng.f64();
                Life { delay, length: delay, cancelled: false }
            }
        }
    }
}

/// An arming, in eight bytes to keep the script out of the way of the timers in the cache.
#[derive(Clone, Copy)]
pub struct Arming {
    pub timer: u32,
    /// The delay in 2⁻³⁰ spans, above a bit that says to cancel the timer first.
    packed: u32,
}

impl Arming {
    fn new(timer: u32, delay: f64, cancel_first: bool) -> Self {
        Self { timer, packed: ((delay * f64::from(1 << 30)) as u32) << 1 | u32::from(cancel_first) }
    }

    #[inline]
    pub fn delay(self, span: u64) -> u64 {
        ((u128::from(self.packed >> 1) * u128::from(span)) >> 30) as u64
    }

    #[inline]
    pub fn cancels_first(self) -> bool {
        self.packed & 1 == 1
    }
}

pub struct Script {
    /// The timers pending at the start, with their deadlines, earliest first.
    pub pending: Vec<(f64, Arming)>,
    /// All armings in order. `hold` takes only the delays, and gives them to the timers that fire.
    pub armings: Vec<Arming>,
    pub steps: Vec<Step>,
    pub steps_per_span: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Step {
    /// How many of the script's armings belong to this step.
    pub armings: usize,
    /// How many timers come due in it, with exact timers and no delays.
    pub firings: usize,
}

impl Script {
    pub fn new(workload: Workload, timers: usize, spans: f64) -> Self {
        let mut rng = super::seeded();
        let steps_per_span = timers.div_ceil(TIMERS_PER_STEP);
        let step_at = |time: f64| (time * steps_per_span as f64) as usize;
        let mut steps = vec![Step::default(); step_at(spans)];
        let end = steps.len() as f64 / steps_per_span as f64;
        let mut pending = Vec::with_capacity(timers);
        // Sorting many short runs is quicker than sorting one long one.
        let mut runs = vec![Vec::new(); 1024];

        for timer in 0..timers as u32 {
            // A generator each, so that a shorter script is the start of a longer one.
            let mut rng = rng.fork();
            let (mut time, mut cancel_first) = (-PRELUDE - rng.f64(), false);
            while time < end {
                let life = workload.draw(&mut rng);
                let arming = Arming::new(timer, life.delay, cancel_first);
                let (deadline, next) = (time + life.delay, time + life.length);
                if time >= 0.0 {
                    if let Some(step) = steps.get_mut(step_at(time)) {
                        step.armings += 1;
                        runs[((time / end * 1024.0) as usize).min(1023)].push((time, arming));
                    }
                } else if deadline.min(next) >= 0.0 {
                    pending.push((deadline, arming));
                }
                if (0.0..=next).contains(&deadline)
                    && let Some(step) = steps.get_mut(step_at(deadline))
                {
                    step.firings += 1;
                }
                (time, cancel_first) = (next, life.cancelled);
            }
        }

        // Times are not negative, so their bits sort as they do.
        pending.sort_unstable_by_key(|(deadline, _)| deadline.to_bits());
        let mut armings = Vec::with_capacity(runs.iter().map(Vec::len).sum());
        for mut run in runs {
            run.sort_unstable_by_key(|(time, _)| time.to_bits());
            armings.extend(run.iter().map(|&(_, arming)| arming));
        }
        Self { pending, armings, steps, steps_per_span }
    }
}
