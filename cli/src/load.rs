//! `shmtimer load`: arms, re-arms and cancels as fast as it can.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use shmtimer::{Arm, Lcore, Location, SlotId, StopOutcome, Subscription, Timer};
use shmtimer_primary::PrimaryOptions;

use crate::duration;
use crate::exit::usage;
use crate::flags::{self, Attach};
use crate::output::{count, outln};
use crate::session::{DefaultLcore, Session};

const USUAL_TIMERS: usize = 10_000;
/// Delays are spread up to this, so that some timers fire before they are touched again.
const LONGEST_DELAY_NS: u64 = 1_000_000_000;
/// Operations between looks at the queue and the time.
const ROUND: usize = 1024;

/// Arm, re-arm and cancel timers flat out, and report the rate
///
/// A thread for each lcore picks timers at random, cancels one in four, and arms the rest for up to
/// a second ahead. It prints a line that starts with "ready" as it begins. Its timers end with it,
/// and have the callback IDs load.LCORE.
#[derive(clap::Args)]
pub struct Args {
    /// How many timers [default: 10000, or half of a smaller segment]
    #[arg(long, value_name = "N", value_parser = flags::number(1..=PrimaryOptions::MAX_TIMERS_LIMIT))]
    timers: Option<u32>,
    /// How long to go on, unless Ctrl-C ends it
    #[arg(long = "for", value_name = "DURATION", default_value = "10s")]
    #[arg(value_parser = duration::parse, allow_hyphen_values = true)]
    span: Duration,
    #[command(flatten)]
    attach: Attach,
}

/// One thread's part.
struct Lane {
    lcore: Lcore,
    timers: Vec<Timer>,
    expiries: Subscription,
}

#[derive(Default)]
struct Tally {
    arms: u64,
    cancels: u64,
    fired: u64,
}

pub fn run(args: Args, location: &Location) -> Result<()> {
    let session = Session::open(&args.attach, DefaultLcore::Highest, location)?;
    let (client, lcores) = (&session.client, session.client.lcores());
    let usual = USUAL_TIMERS.min(client.capacity() / 2).max(lcores.len());
    let timers = args.timers.map_or(usual, |timers| timers as usize);
    if timers < lcores.len() {
        return Err(usage(format!(
            "--timers must be at least {}, one for each lcore",
            lcores.len()
        )));
    }
    ensure!(
        timers <= client.capacity(),
        "the segment holds {} timers; lower --timers, or use `shmtimer resize --max-timers N`",
        client.capacity()
    );
    let slot = client.served_slot()?;
    let lanes = lcores.iter().enumerate().map(|(rank, lcore)| {
        let share = (rank..timers).step_by(lcores.len());
        let timers = share.map(|_| client.timer()).collect::<Result<_, _>>()?;
        let expiries = client.subscribe(client.register_callback(&format!("load.{lcore}"))?)?;
        Ok(Lane { lcore, timers, expiries })
    });
    let lanes: Vec<Lane> = lanes.collect::<Result<_>>()?;
    let span = humantime::format_duration(args.span);
    outln!("ready: {} on lcore {lcores} for {span}", count(timers as u64, "timer"))?;

    let (start, failed) = (Instant::now(), AtomicBool::new(false));
    let interrupt = &session.interrupt;
    let go_on = || start.elapsed() < args.span && !interrupt.is_raised() && !failed.load(Relaxed);
    let drive = |lane: &Lane| lane.drive(slot, go_on).inspect_err(|_| failed.store(true, Relaxed));
    let tallies: shmtimer::Result<Vec<_>> = thread::scope(|scope| {
        let threads: Vec<_> = lanes.iter().map(|lane| scope.spawn(|| drive(lane))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a lane does not panic")).collect()
    });
    report(&tallies?, start.elapsed())
}

impl Lane {
    fn drive(&self, slot: SlotId, go_on: impl Fn() -> bool) -> shmtimer::Result<Tally> {
        let (client, callback) = (self.expiries.client(), self.expiries.callback());
        client.enter(self.lcore)?;
        let (mut random, mut tally) = (fastrand::Rng::new(), Tally::default());
        while go_on() {
            for _ in 0..ROUND {
                let timer = self.timers[random.usize(..self.timers.len())].id();
                if random.u8(..4) == 0 {
                    tally.cancels += u64::from(client.stop(timer)? == StopOutcome::Cancelled);
                } else {
                    let delay = Duration::from_nanos(random.u64(..LONGEST_DELAY_NS));
                    client.alt_reset(slot, timer, Arm::after(delay).callback(callback))?;
                    tally.arms += 1;
                }
            }
            for _ in 0..ROUND {
                let Some(_delivery) = self.expiries.try_recv()? else { break };
                tally.fired += 1;
            }
        }
        Ok(tally)
    }
}

fn report(tallies: &[Tally], elapsed: Duration) -> Result<()> {
    let sum = |part: fn(&Tally) -> u64| tallies.iter().map(part).sum::<u64>();
    let (arms, cancels, fired) = (sum(|t| t.arms), sum(|t| t.cancels), sum(|t| t.fired));
    let rate = (arms + cancels) as f64 / elapsed.as_secs_f64();
    outln!(
        "{rate:.0} operations/s: {arms} armed or re-armed, {cancels} cancelled and {fired} fired \
         in {elapsed:.2?}"
    )
}
