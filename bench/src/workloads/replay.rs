//! Checks a whole-life run afterwards, by replaying its log against a plain table of deadlines.

use anyhow::{Context, Result, ensure};

use super::script::Script;
use crate::clock::MICROSECOND;

/// What happened in one step of a script.
#[derive(Clone, Copy)]
pub struct Played {
    pub start: u64,
    pub end: u64,
    /// How many timers were armed and had fired, from the start of the run to the end of this step.
    pub armed: usize,
    pub fired: usize,
}

pub struct Log {
    /// The time at which the script starts.
    pub origin: u64,
    pub span: u64,
    /// Whether each step armed the timers that fired in it, rather than the script's.
    pub rearms_fired: bool,
    pub steps: Vec<Played>,
    pub fired: Vec<u32>,
}

impl Log {
    /// Checks that only pending timers fired, none more than `tick` early, and that `is_pending`
    /// holds for just those that were armed and did not fire. The count of firings shows lateness.
    pub fn check(
        &self,
        script: &Script,
        timers: usize,
        tick: u64,
        is_pending: impl Fn(u32) -> bool,
    ) -> Result<()> {
        // An implementation on the cycle counter is only as true as its calibration.
        let tolerance = tick + 10 * MICROSECOND + self.span / 10_000;
        let mut not_before = vec![None; timers];
        for &(deadline, arming) in &script.pending {
            not_before[arming.timer as usize] = Some(self.time_of(deadline));
        }

        let (mut armed, mut fired) = (0, 0);
        for step in &self.steps {
            if !self.rearms_fired {
                for arming in &script.armings[armed..step.armed] {
                    not_before[arming.timer as usize] = Some(step.start + arming.delay(self.span));
                }
            }
            for (index, &timer) in (fired..).zip(&self.fired[fired..step.fired]) {
                let slot = &mut not_before[timer as usize];
                let deadline = slot
                    .take()
                    .with_context(|| format!("timer {timer} fired while not pending"))?;
                let early = deadline.saturating_sub(step.end);
                ensure!(early <= tolerance, "timer {timer} fired {early} ns early");
                if self.rearms_fired {
                    let arming = script.armings[index % script.armings.len()];
                    *slot = Some(step.start + arming.delay(self.span));
                }
            }
            (armed, fired) = (step.armed, step.fired);
        }

        for (timer, deadline) in (0..).zip(&not_before) {
            let expected = deadline.is_some();
            ensure!(is_pending(timer) == expected, "timer {timer} should have pending={expected}");
        }
        Ok(())
    }

    /// The clock's time at a time of the script.
    pub fn time_of(&self, spans: f64) -> u64 {
        self.origin + (spans * self.span as f64) as u64
    }
}
