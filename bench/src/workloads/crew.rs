//! The processes of the workloads on pauses and deaths: a primary, and workers to stop or kill.
//!
//! Each is a [secondary](super::pair) that is told its role in a line, and ends when its input does.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use serde::{Deserialize, Serialize};
use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, Client, Deadline, Error, Lcore, SlotId, SlotKind, TimerArray, TimerId};
use shmtimer_layout::format::{self, List};
use shmtimer_primary::PrimaryOptions;

use super::pair::{self, Pair, Secondary};
use crate::case::{Case, Outcome};
use crate::clock::{self, MILLISECOND, SECOND};
use crate::host;
use crate::peers::{self, shmtimer_served::attach};

/// What has not happened after this long fails the measurement.
pub const PATIENCE: u64 = 10 * SECOND;
pub const WATCHDOG_TIMEOUT: u64 = 10 * MILLISECOND;
const ARMS_PER_POSTPONEMENT: usize = 64;
/// Delays that outlast these workloads, at any size.
const DISTANT: Range<u64> = 600 * SECOND..1200 * SECOND;
/// Room for a watchdog or a tick.
const SPARE_TIMERS: usize = 1;

#[derive(Serialize, Deserialize)]
enum Role {
    Primary { cpus: Vec<usize> },
    Worker(Work),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Slot {
    Served,
    Polled,
}

/// What a worker does without rest: it re-arms timers at random, for distant deadlines.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Work {
    pub slot: Slot,
    /// The first of the array's ids.
    pub timers: u64,
    /// The list that has them all. Without one, it starts by arming them all on its own.
    pub lcore: Option<u8>,
    /// Whether it cancels every other timer before it arms it.
    pub cancels: bool,
    /// A timer that it keeps postponing by [`WATCHDOG_TIMEOUT`].
    pub watchdog: Option<u64>,
    pub seed: u64,
}

pub fn case(
    workload: &'static str,
    timers: usize,
    measure: impl Fn(&Pair) -> Result<Outcome> + 'static,
) -> Case {
    pair::case(workload, timers, measure, play)
}

pub fn distant(rng: &mut Rng) -> Arm {
    Arm::after(Duration::from_nanos(rng.u64(DISTANT)))
}

/// Checks the segment, and returns how many of the first `count` of `timers` are pending.
pub fn audit(client: &Client, timers: &TimerArray, count: usize) -> Result<usize> {
    let findings = client.explain(client.engine()?.recovery().check())?;
    ensure!(findings.is_empty(), "the segment is unsound: {findings:?}");
    (0..count).map(|timer| Ok(usize::from(client.pending(timers.id(timer))?))).sum()
}

impl Slot {
    pub fn id(self, client: &Client) -> Result<SlotId> {
        Ok(match self {
            Self::Served => client.served_slot()?,
            Self::Polled => client.find_or_alloc_slot("bench", SlotKind::Polled)?,
        })
    }
}

/// A primary with the default, sleeping service core. Drop every client first, so that it removes
/// the segment.
pub struct PrimaryProcess(Option<Secondary>);

impl PrimaryProcess {
    pub fn start(pair: &Pair, cpus: &[usize]) -> Result<Self> {
        let mut process = spawn(pair, &Role::Primary { cpus: cpus.to_vec() })?;
        process.expect("ready")?;
        Ok(Self(Some(process)))
    }

    pub fn cpu_time(&self) -> Result<u64> {
        clock::cpu_time_of(self.0.as_ref().expect("only a drop takes it").pid())
    }
}

impl Drop for PrimaryProcess {
    fn drop(&mut self) {
        let _ = self.0.take().map(Secondary::finish);
    }
}

/// A busy worker on the secondary's CPU, which is killed if this is dropped.
pub struct Worker<'c> {
    process: Secondary,
    client: &'c Client,
    list: &'c List,
    pub lcore: Lcore,
}

impl<'c> Worker<'c> {
    /// Returns once it is busy.
    pub fn start(pair: &Pair, client: &'c Client, work: Work) -> Result<Self> {
        let mut process = spawn(pair, &Role::Worker(work))?;
        let lcore = Lcore::new(process.answer()?.parse()?).context("no such lcore")?;
        let list = format::SlotId(work.slot.id(client)?.to_bits()).list(lcore.id().into());
        Ok(Self { process, client, list: client.engine()?.segment().list(list), lcore })
    }

    /// Returns once it has stopped.
    pub fn stop(&self) -> Result<()> {
        self.signal(libc::SIGSTOP)?;
        let (pid, mut status) = (self.process.pid(), 0);
        // SAFETY: `status` is a valid place for the result.
        let stopped = unsafe { libc::waitpid(pid, &mut status, libc::WUNTRACED) } == pid;
        ensure!(stopped && libc::WIFSTOPPED(status), "the worker failed");
        Ok(())
    }

    pub fn resume(&self) -> Result<()> {
        self.signal(libc::SIGCONT)
    }

    fn signal(&self, signal: libc::c_int) -> Result<()> {
        // SAFETY: it takes no pointer.
        let status = unsafe { libc::kill(self.process.pid(), signal) };
        ensure!(status == 0, "cannot signal the worker: {}", io::Error::last_os_error());
        Ok(())
    }

    /// The entry of the process table in whose name its list is locked, if that is its own.
    pub fn entry_in_lock(&self) -> Result<Option<&'c format::Process>> {
        let processes = &self.client.engine()?.segment().tables.processes;
        let holder = self.list.lock.holder().map(|holder| &processes[holder.index()]);
        Ok(holder.filter(|process| process.pid.get() == self.process.pid() as u32))
    }

    pub fn list(&self) -> &'c List {
        self.list
    }

    /// Has it detach, and waits for it to succeed.
    pub fn finish(self) -> Result<()> {
        self.process.finish()
    }

    /// Sends `SIGKILL`, and returns once it is dead.
    pub fn kill(self) {
        drop(self.process);
    }
}

fn spawn(pair: &Pair, role: &Role) -> Result<Secondary> {
    let mut process = pair.spawn()?;
    process.tell(&serde_json::to_string(role)?)?;
    Ok(process)
}

fn play(pair: &Pair) -> Result<()> {
    let role = io::stdin().lines().next().context("no role was given")??;
    match serde_json::from_str(&role)? {
        Role::Primary { cpus } => {
            host::run_on(&cpus)?;
            let count = pair.count + SPARE_TIMERS;
            let _primary = peers::shmtimer::start(PrimaryOptions::new(), &pair.prefix, count)?;
            println!("ready");
            await_end_of_input();
            Ok(())
        }
        Role::Worker(work) => keep_busy(pair, work),
    }
}

fn await_end_of_input() {
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
}

fn keep_busy(pair: &Pair, work: Work) -> Result<()> {
    static ENDED: AtomicBool = AtomicBool::new(false);
    // A worker that is stopped would never see its input end.
    // SAFETY: it takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) };
    thread::spawn(|| {
        await_end_of_input();
        ENDED.store(true, Relaxed);
    });

    let (client, mut rng) = (attach(&pair.prefix)?, Rng::with_seed(work.seed));
    let (slot, id) = (work.slot.id(&client)?, |n| TimerId::from_bits(work.timers + n as u64));
    let lcore = work.lcore.and_then(Lcore::new).unwrap_or(client.lcore());
    // The measuring process frees some of the timers, and delivers the watchdog.
    let reset = |timer, arm: Arm| match client.alt_reset(slot, timer, arm.on(lcore)) {
        Ok(_) | Err(Error::StaleTimer | Error::Running { .. }) => Ok(()),
        Err(error) => Err(error),
    };
    if work.lcore.is_none() {
        (0..pair.count).try_for_each(|timer| reset(id(timer), distant(&mut rng)))?;
    }
    println!("{}", lcore.id());
    while !ENDED.load(Relaxed) {
        if let Some(watchdog) = work.watchdog {
            let deadline = Deadline::from_nanos(clock::now() + WATCHDOG_TIMEOUT);
            reset(TimerId::from_bits(watchdog), Arm::at(deadline))?;
        }
        for _ in 0..ARMS_PER_POSTPONEMENT {
            let timer = id(rng.usize(..pair.count));
            if work.cancels && rng.bool() {
                client.stop(timer)?;
            }
            reset(timer, distant(&mut rng))?;
        }
    }
    Ok(())
}
