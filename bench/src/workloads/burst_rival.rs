//! Whether a producer's bursts keep the service core from an event adapter's list.
//!
//! The secondary arms 50,000 event timers for one deadline. Then it arms and cancels a burst of
//! others on the same adapter, over and over. The figure is the time from the deadline until all
//! 50,000 are in their queue, as the median of half a second of rounds: `burst-rival-32`, `-1024`
//! and `-4096` by the size of the burst, and `burst-rival-alone` with no bursts. The producer gives
//! up a second after the deadline, so a figure above that means that the service core was stuck.
//!
//! Reading the queue's length between bursts would leave the list free for a while. So the producer
//! watches for a marker instead: an event due a microsecond later, with a queue of its own. It looks
//! after each call, which can add the length of one call to the figure.
//!
//! The service core spins, and each process has a CPU. Afterwards each event must come once.

use std::time::Duration;

use anyhow::{Result, ensure};
use shmtimer::event::{Adapter, AdapterConfig, BurstOutcome, EventTimer};
use shmtimer::{Client, Subscription};

use super::checks;
use super::pair::Pair;
use super::rig::FAR;
use super::subscribing::{self, Round};
use crate::case::{Case, Outcome};
use crate::clock::{self, MICROSECOND, SECOND};
use crate::peers::shmtimer_served::{self, BusyPrimary};
use crate::shape::Shape;

pub const EVENTS: usize = 50_000;
pub const BURSTS: [usize; 3] = [32, 1_024, 4_096];
const TICK: u64 = MICROSECOND;
const GIVE_UP: u64 = SECOND;
/// With no rival left, events that take this long have been lost.
const PATIENCE: u64 = 10 * SECOND;

pub fn cases() -> [Case; 1] {
    [subscribing::case::<BusyPrimary>("burst-rival", Shape::new(EVENTS, 1), measure)]
}

fn measure(pair: &Pair) -> Result<Outcome> {
    let producer = Producer::new(shmtimer_served::attach(&pair.prefix)?, pair.count)?;
    let time =
        |burst| subscribing::median_of_rounds(SECOND / 2, |lead| producer.round(burst, lead));
    let mut outcome = Outcome::default().and("-alone", time(0)?);
    for burst in BURSTS {
        outcome = outcome.and(&format!("-{burst}"), time(burst)?);
    }
    producer.adapter.stop()?;
    producer.adapter.free()?;
    Ok(outcome)
}

struct Producer {
    adapter: Adapter,
    events: Subscription,
    markers: Subscription,
    /// The events, and last the marker. One call arms them all, from one reading of the clock.
    timers: Vec<EventTimer>,
    count: usize,
}

impl Producer {
    fn new(client: Client, count: usize) -> Result<Self> {
        let [tick, longest] = [TICK, FAR.end].map(Duration::from_nanos);
        let config = AdapterConfig::new(tick, longest, client.capacity().try_into()?);
        let adapter = Adapter::create(&client, "bench", config)?;
        adapter.start()?;
        let markers = client.subscribe(client.register_callback("marker")?)?;
        let timers: Vec<_> = (0..=count as u64).map(|arg| EventTimer::new(0, arg)).collect();
        timers[count].set_destination(Some(markers.callback()));
        Ok(Self { events: adapter.subscribe()?, adapter, markers, timers, count })
    }

    fn round(&self, burst: usize, lead: u64) -> Result<Round> {
        let rivals: Vec<_> =
            (0..burst).map(|_| EventTimer::new(FAR.start / TICK, u32::MAX.into())).collect();
        let ticks = lead / TICK + 1;
        self.timers.iter().for_each(|timer| timer.set_timeout_ticks(ticks));
        self.timers[self.count].set_timeout_ticks(ticks + 1);
        let start = clock::now();
        whole(self.adapter.arm_burst(&self.timers)?)?;
        let set_up = clock::now() - start;

        let (give_up, mut armed) = (start + lead + GIVE_UP, false);
        while self.markers.try_recv()?.is_none() {
            let now = clock::now();
            ensure!(now < give_up + PATIENCE, "the marker was never delivered");
            if burst > 0 && now < give_up {
                let adapter = &self.adapter;
                whole(if armed {
                    adapter.cancel_burst(&rivals)
                } else {
                    adapter.arm_burst(&rivals)
                }?)?;
                armed = !armed;
            }
        }
        while self.adapter.stats()?.queued < self.count as u64 {
            ensure!(clock::now() < give_up + PATIENCE, "an event was never posted");
        }
        let posted = clock::now();

        if armed {
            whole(self.adapter.cancel_burst(&rivals)?)?;
        }
        let deadline = self.drain()?;
        ensure!(deadline >= start + lead && posted >= deadline, "the events were posted early");
        Ok(Round { set_up, figure: (posted - deadline) as f64 })
    }

    /// Receives and checks the events, and returns their deadline.
    fn drain(&self) -> Result<u64> {
        let (mut received, mut deadlines) = (Vec::new(), Vec::new());
        while let Some(event) = self.events.try_recv()? {
            received.push(event.arg() as u32);
            deadlines.push(event.deadline().as_nanos());
        }
        checks::expect_each_once(&received, self.count)?;
        deadlines.dedup();
        ensure!(deadlines.len() == 1, "the events of one burst have different deadlines");
        Ok(deadlines[0])
    }
}

fn whole(outcome: BurstOutcome) -> Result<()> {
    ensure!(outcome.refusal.is_none(), "a burst stopped short: {outcome:?}");
    Ok(())
}
