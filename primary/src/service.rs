//! A service core: the loop that polls served slots and posts what is due.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use shmtimer::Client;
use shmtimer::internal::ClientInternals;
use shmtimer_layout::format::{SlotId, SlotKind};
use shmtimer_layout::{Fault, Limits, Poster};
use shmtimer_linux::{Engine, LONGEST_SLEEP, LinuxHost, Relayed, clock, sleep_until_due};

/// The most expiries from one slot before the next has its turn.
const BATCH: usize = 256;
/// How soon a damaged list, or a queue that could not be had, is tried again, in nanoseconds.
const RETRY_NS: u64 = 200_000;
/// A producer that has fallen behind arms timers that are overdue already. Taking each at once would
/// take the list's cache lines from it at every arm, and keep it behind. So after a few timers that
/// are this many nanoseconds late, a service core lets more gather for a sixteenth of that.
const OVERDUE_NS: u64 = 64_000;
const GATHER_NS: u64 = OVERDUE_NS / 16;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

/// One service core's part of the work.
#[derive(Clone, Copy)]
pub(crate) struct Share {
    /// It serves the slots whose index is `rank` modulo `lcores`, counting from slot 1.
    pub rank: usize,
    pub cores: usize,
    /// How early to wake, in nanoseconds, or `None` never to sleep.
    pub wake_margin: Option<u64>,
}

struct ServiceCore<'c> {
    client: &'c Client,
    engine: &'c Engine<'c>,
    poster: Poster<'c, 'c, LinuxHost>,
    /// Its slots, each with the lcores whose lists could be polled last time.
    slots: Vec<(SlotId, u128)>,
    complained: Option<Instant>,
}

/// Serves until `stop` is set and the service bell rung.
pub(crate) fn serve(client: &Client, share: Share, stop: &AtomicBool) {
    let Ok(engine) = client.engine() else { return };
    let poster = Poster::new(engine);
    let mut core = ServiceCore { client, engine, poster, slots: Vec::new(), complained: None };
    let bell = &engine.segment().tables.service_bell;
    // The kernel would otherwise add up to 50 µs to each sleep.
    let _ = nix::sys::prctl::set_timerslack(1);
    let mut heard = None;
    loop {
        // Whoever changes the slot table rings the bell. A core that never sleeps does not listen
        // to it, so that ringing stays free of system calls.
        let rings = if share.wake_margin.is_some() {
            engine.lists().listen(bell)
        } else {
            bell.rings.load()
        };
        if stop.load(SeqCst) {
            return;
        }
        if heard.replace(rings) != Some(rings) {
            core.find_slots(share);
        }
        let fired = core.poll();
        match share.wake_margin {
            Some(margin) if fired == 0 => {
                let hindered = core.poster.is_held_up() || core.slots.iter().any(|s| s.1 != !0);
                let limit = clock::now() + if hindered { RETRY_NS } else { LONGEST_SLEEP };
                sleep_until_due(engine, (bell, rings), &core.slots, limit, margin);
            }
            _ => std::hint::spin_loop(),
        }
    }
}

impl ServiceCore<'_> {
    fn find_slots(&mut self, share: Share) {
        let slots = self.engine.segment().tables.slots[1..].iter().skip(share.rank);
        let running = slots.step_by(share.cores).filter(|slot| slot.stopped.load() == 0);
        let served =
            running.filter_map(|slot| slot.id()).filter(|id| id.kind() == SlotKind::Served);
        self.slots.clear();
        self.slots.extend(served.map(|id| (id, !0)));
    }

    /// Gives each slot one turn, and returns how many timers were due.
    fn poll(&mut self) -> usize {
        if let Err(fault) = self.poster.retry(BATCH) {
            self.complain(fault);
        }
        let soon = clock::not_before_now();
        let (mut fired, mut overdue) = (0, false);
        for index in 0..self.slots.len() {
            let (slot, mut passed) = (self.slots[index].0, 0);
            let earliest = self.engine.earliest(slot, !0);
            if earliest <= soon {
                let limits = Limits { now: clock::now(), count: BATCH, patient: false };
                // Read after the clock, so that nothing fires which fell due after a stop returned.
                if self.engine.segment().slot(slot).stopped.load() != 0 {
                    continue;
                }
                match self.poster.poll(slot, !0, limits) {
                    Ok(polled) => {
                        (fired, passed) = (fired + polled.fired, polled.damaged);
                        overdue |= polled.fired > 0 && earliest + OVERDUE_NS < soon;
                        polled.damage.into_iter().for_each(|damage| self.complain(damage.into()));
                    }
                    Err(fault @ Fault::Unmapped(_)) => {
                        passed = !0;
                        self.complain(fault);
                    }
                    // It has been freed, and the bell will say so.
                    Err(_) => passed = !0,
                }
            }
            self.slots[index].1 = !passed;
        }
        if overdue && fired < BATCH {
            let gathered = clock::now() + GATHER_NS;
            while clock::now() < gathered {
                std::hint::spin_loop();
            }
        }
        fired
    }

    fn complain(&mut self, fault: Fault) {
        if self.complained.is_none_or(|at| at.elapsed() > COMPLAINT_INTERVAL) {
            self.complained = Some(Instant::now());
            if let Err(error) = self.client.explain::<()>(Err(fault)) {
                log::error!(logger: Relayed, "{error}");
            }
        }
    }
}
