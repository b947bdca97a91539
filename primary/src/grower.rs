//! `--grow-to`: growing a segment before its timers run out.

use std::time::{Duration, Instant};

use shmtimer::Client;
use shmtimer::internal::ClientInternals;
use shmtimer_layout::format::CHUNK_TIMERS;
use shmtimer_linux::Relayed;

use crate::growth::resize;

/// The most timers that one step adds. Reclaiming waits for a step, and this takes about 50 ms.
const LARGEST_STEP: usize = 1 << 20;
/// It grows if the present rate of allocation would use up the pool within this time.
const HORIZON: Duration = Duration::from_millis(250);
/// About the least time in which a client allocates a timer.
const FASTEST_ALLOCATION: Duration = Duration::from_nanos(50);
const SHORTEST_REST: Duration = Duration::from_millis(2);
/// How long it rests when not even the smallest step fits.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Grower {
    limit: usize,
    /// The largest step that is worth trying. Each failure halves it.
    step: usize,
    /// When it last looked, and how many timers were allocated then.
    seen: Option<(Instant, usize)>,
    failed: Option<Instant>,
}

impl Grower {
    pub fn new(limit: u32) -> Self {
        Self { limit: limit as usize, step: LARGEST_STEP, seen: None, failed: None }
    }

    /// Takes a step if one is due, and returns how long it may be until the next look.
    pub fn look(&mut self, client: &Client) -> Duration {
        let capacity = client.capacity();
        let resting = self.failed.is_some_and(|at| at.elapsed() < RETRY_INTERVAL);
        let Some(engine) = client.engine().ok().filter(|_| capacity < self.limit && !resting)
        else {
            return Duration::MAX;
        };
        let _ = engine.segment().catch_up();
        let (now, allocated) = (Instant::now(), engine.segment().free_records.count());
        let expected = self.seen.replace((now, allocated)).map_or(0, |(then, before)| {
            let looks = HORIZON.div_duration_f64((now - then).max(SHORTEST_REST));
            (allocated.saturating_sub(before) as f64 * looks) as usize
        });
        if allocated < capacity - capacity / 4 && allocated + expected < capacity {
            return (FASTEST_ALLOCATION * (capacity - allocated) as u32).max(SHORTEST_REST);
        }
        // Less than a chunk would take as much memory.
        let step = capacity.clamp(CHUNK_TIMERS, self.step);
        self.grow(client, step, self.limit.min(capacity + step));
        Duration::ZERO
    }

    fn grow(&mut self, client: &Client, step: usize, timers: usize) {
        match resize(client, timers as u32) {
            Ok(()) => {
                (self.step, self.failed) = (LARGEST_STEP.min(2 * self.step), None);
                let last = if timers == self.limit { ", the limit of --grow-to" } else { "" };
                log::info!(logger: Relayed, "grew the segment to {timers} timers{last}");
            }
            Err(_) if step > CHUNK_TIMERS => self.step = CHUNK_TIMERS.max(step / 2),
            Err(error) => {
                if self.failed.replace(Instant::now()).is_none() {
                    log::warn!(logger: Relayed, "{error}; --grow-to goes on trying");
                }
            }
        }
    }
}
