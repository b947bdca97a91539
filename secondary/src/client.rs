//! An attached process: its identity, its lcores and its threads.
//!
//! [`Client`]'s other methods are with their subjects: `attach.rs`, `timer.rs`, `array.rs`,
//! `keys.rs`, `listing.rs`, `manage.rs`, `names.rs`, `subscription.rs`, `sleep.rs` and `stats.rs`.

use std::cell::Cell;
use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant};

use shmtimer_layout::format::{Holder, Status};
use shmtimer_layout::{Fault, Host};
use shmtimer_linux::{Attachment, Engine, Mapping};

use crate::error::io_error;
use crate::messages::Messenger;
use crate::{CallbackId, CoreMap, Error, Expiry, Lcore, Lcores, Location, Result};

/// How long a process that was just killed may take to be seen dead.
pub(crate) const EXIT_GRACE: Duration = Duration::from_millis(250);

thread_local! {
    /// The serial number of the client whose lcore this thread has entered, and that lcore.
    static ENTERED: Cell<(u64, Option<Lcore>)> = const { Cell::new((0, None)) };
    /// Which of a client's lcores this thread is spread to, once one has asked.
    static TURN: Cell<Option<u8>> = const { Cell::new(None) };
}

/// This process's attachment to a segment.
///
/// Clones share it, and any thread may use it. The process detaches when the last clone,
/// [`Timer`](crate::Timer), [`TimerArray`](crate::TimerArray) and
/// [`Subscription`](crate::Subscription) are gone.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Inner>);

const TURNS: usize = 1 << u8::BITS;

type Closure = Arc<dyn Fn(&Client, &Expiry) + Send + Sync>;

pub(crate) struct Inner {
    attachment: Attachment,
    serial: u64,
    pub location: Location,
    cores: CoreMap,
    /// The lcores held, and the lowest of them.
    lcores: Vec<Lcore>,
    main: Lcore,
    /// If threads are spread over the lcores, the one for each turn.
    spread: Option<Box<[Lcore; TURNS]>>,
    turn: AtomicUsize,
    pub wake_margin: Duration,
    /// Reasons to search the segment when detaching, such as owned timers not yet freed.
    pub reasons_to_sweep: AtomicUsize,
    /// Since when timers have been found running, without the kernel being asked about their runner.
    pub suspect: Mutex<Option<Instant>>,
    /// What [`Client::manage`] runs for each callback ID.
    pub bindings: RwLock<HashMap<CallbackId, Closure>>,
}

impl Inner {
    pub fn new(attachment: Attachment, location: Location, wake_margin: Duration) -> Self {
        static SERIALS: AtomicU64 = AtomicU64::new(1);
        Self {
            attachment,
            serial: SERIALS.fetch_add(1, Relaxed),
            location,
            cores: CoreMap::unpinned(Lcores::EMPTY),
            lcores: Vec::new(),
            main: const { Lcore::new(0).unwrap() },
            spread: None,
            turn: AtomicUsize::new(0),
            wake_margin,
            reasons_to_sweep: AtomicUsize::new(0),
            suspect: Mutex::new(None),
            bindings: RwLock::default(),
        }
    }

    pub fn hold(&mut self, cores: CoreMap) {
        self.lcores = cores.lcores().iter().collect();
        self.main = cores.lcores().first().unwrap_or(self.main);
        self.cores = cores;
    }

    /// Spreads the threads that enter no lcore over all that are held.
    pub fn spread_threads(&mut self) {
        let lcores = &self.lcores;
        self.spread = (lcores.len() > 1)
            .then(|| Box::new(std::array::from_fn(|turn| lcores[turn % lcores.len()])));
    }

    /// The engine, unchecked: only for what cannot be reached from a forked child.
    #[inline(always)]
    pub fn engine(&self) -> &Engine<'_> {
        self.attachment.engine()
    }

    #[inline]
    pub fn next_lcore(&self) -> Lcore {
        let turn = self.turn.fetch_add(1, Relaxed).checked_rem(self.lcores.len());
        turn.map_or(self.main, |turn| self.lcores[turn])
    }

    /// Takes an lcore or a subscription by `attempt`, from a holder that is dead or dying if need be.
    pub fn occupy<T>(&self, attempt: impl Fn(&Engine) -> Result<T, Fault>) -> Result<T, Fault> {
        let (engine, start) = (self.engine(), Instant::now());
        loop {
            let holder = match attempt(engine) {
                Err(Fault::Taken(holder)) if holder != engine.me() => holder,
                outcome => return outcome,
            };
            let limit =
                if engine.is_alive(holder) { EXIT_GRACE } else { engine.host().lock_timeout };
            if engine.recovery().reclaim_process(holder.index()).is_none() {
                if start.elapsed() > limit.max(EXIT_GRACE) {
                    return Err(Fault::Taken(holder));
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Reclaims the dead, and waits for those that somebody else is reclaiming, at most for the
    /// lock time-out. What was refused as full may fit afterwards.
    #[cold]
    pub fn await_sweeps(&self) {
        let (engine, mut since) = (self.engine(), None);
        for (entry, process) in engine.segment().tables.processes.iter().enumerate() {
            while engine.recovery().reclaim_process(entry).is_none()
                && process.holder().1 == Status::Closing
                && engine.host().token_is_in_use(entry)
                && engine.host().wait(&mut since)
            {}
        }
    }

    /// Allocates by `attempt`. A pool is not full until the dead have given theirs back.
    #[inline(always)]
    pub fn allocate<T>(&self, attempt: impl Fn() -> Result<T, Fault>) -> Result<T> {
        self.explain(attempt().or_else(|fault| {
            if !matches!(fault, Fault::TimersFull | Fault::SubscribersFull) {
                return Err(fault);
            }
            self.await_sweeps();
            attempt()
        }))
    }

    #[inline]
    pub fn explain<T>(&self, outcome: Result<T, Fault>) -> Result<T> {
        outcome.map_err(|fault| self.error(fault))
    }

    #[cold]
    pub fn error(&self, fault: Fault) -> Error {
        let segment = self.engine().segment();
        let pid = |holder: Holder| segment.tables.processes[holder.index()].pid.get();
        match fault {
            Fault::StaleTimer => Error::StaleTimer,
            Fault::StaleSlot => Error::StaleSlot,
            Fault::UnknownCallback => Error::UnknownCallback,
            Fault::Running(holder) => Error::Running { pid: pid(holder) },
            Fault::Locked(holder) => Error::Locked { pid: pid(holder) },
            Fault::Taken(holder) => Error::Subscribed { pid: pid(holder) },
            Fault::WrongSlot => {
                Error::Misuse("the timer is armed in another slot; name that one, or use `stop`")
            }
            Fault::TimersFull => Error::TimersFull { capacity: segment.capacity() },
            Fault::SlotsFull => Error::SlotsFull,
            Fault::CallbacksFull => Error::CallbacksFull,
            Fault::ProcessesFull => Error::ProcessesFull,
            Fault::SubscribersFull => Error::SubscribersFull,
            Fault::KeysFull(0) => {
                Error::KeysFull { cause: std::io::Error::other("their index is full") }
            }
            Fault::KeysFull(errno) => {
                Error::KeysFull { cause: std::io::Error::from_raw_os_error(errno) }
            }
            Fault::KeyLength => Error::Misuse("a key has 1 to 64 bytes; hash a longer one"),
            Fault::KeyedElsewhere => Error::Misuse(
                "that timer has a key, which ties it to its callback ID; name that one in the arming",
            ),
            Fault::NameTaken => Error::NameTaken,
            Fault::SlotInUse(timers) => Error::SlotInUse { timers },
            Fault::Unmapped(errno) => {
                Error::Unmapped { cause: std::io::Error::from_raw_os_error(errno) }
            }
            Fault::Damaged(damage) => Error::Damaged { part: damage.part() },
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if !self.engine().host().is_inherited() {
            self.engine().leave(self.reasons_to_sweep.load(Relaxed) == 0);
        }
    }
}

impl From<Inner> for Client {
    fn from(inner: Inner) -> Self {
        Self(Arc::new(inner))
    }
}

impl Client {
    /// Where the segment is.
    pub fn location(&self) -> &Location {
        &self.0.location
    }

    /// How many timers the segment can hold.
    pub fn capacity(&self) -> usize {
        self.0.engine().segment().capacity()
    }

    /// The lcores that this process holds.
    pub fn lcores(&self) -> Lcores {
        self.0.cores.lcores()
    }

    /// The caller's lcore: the one that this thread has entered, or else the process's lowest,
    /// or the one that it was [spread](crate::AttachOptions::threads) to.
    #[inline(always)]
    pub fn lcore(&self) -> Lcore {
        // In a shared library, a thread-local costs a call.
        if self.0.lcores.len() == 1 {
            return self.0.main;
        }
        match ENTERED.get() {
            (serial, Some(lcore)) if serial == self.0.serial => lcore,
            _ => match &self.0.spread {
                None => self.0.main,
                Some(lcores) => lcores[usize::from(TURN.get().unwrap_or_else(take_turn))],
            },
        }
    }

    /// Makes one of this process's lcores the calling thread's, and pins the thread to its CPUs
    /// if the core list gave any. A thread is in one lcore, of one client, at a time.
    pub fn enter(&self, lcore: Lcore) -> Result<()> {
        self.engine()?;
        if !self.lcores().contains(lcore) {
            let held = self.lcores();
            return Err(Error::Invalid(format!(
                "this process holds lcores {held}, not {lcore}; name it in the core list"
            )));
        }
        self.0.cores.pin_this_thread(lcore)?;
        ENTERED.set((self.0.serial, Some(lcore)));
        Ok(())
    }

    /// Whether a primary is running. Without one, served slots deliver nothing, and all else works.
    pub fn has_primary(&self) -> Result<bool> {
        let engine = self.engine_for_liveness()?;
        let primary = Holder(engine.segment().tables.header.primary.load());
        Ok(primary.some().is_some_and(|primary| engine.is_alive(primary)))
    }

    /// Takes back what dead processes held, and returns how many there were. A running primary
    /// does this by itself, and so does every attach.
    pub fn reclaim(&self) -> Result<usize> {
        Ok(self.engine_for_liveness()?.recovery().reclaim().len())
    }

    fn engine_for_liveness(&self) -> Result<&Engine<'_>> {
        let engine = self.engine()?;
        let action = "tell who is alive: the program has closed the descriptor of a segment in";
        engine.host().check_liveness().map_err(io_error(action, self.location().dir()))?;
        Ok(engine)
    }

    /// A new connection for [messages](crate::messages) to and from the primary.
    pub fn messenger(&self) -> Result<Messenger> {
        self.engine()?;
        Ok(Messenger::connect(self.location().dir())?)
    }

    #[inline(always)]
    pub(crate) fn engine(&self) -> Result<&Engine<'_>> {
        let engine = self.0.engine();
        if engine.host().is_inherited() { Err(Error::Forked) } else { Ok(engine) }
    }

    pub(crate) fn mapping(&self) -> &Mapping {
        self.0.attachment.mapping()
    }

    /// Puts a fault of the engine into words.
    #[inline]
    pub(crate) fn explain<T>(&self, outcome: Result<T, Fault>) -> Result<T> {
        self.0.explain(outcome)
    }

    /// Has detaching search the segment for whatever is still in this process's name.
    pub(crate) fn require_sweep(&self) {
        self.0.reasons_to_sweep.fetch_add(1, Relaxed);
    }
}

#[cold]
fn take_turn() -> u8 {
    static NEXT: AtomicU8 = AtomicU8::new(0);
    let turn = NEXT.fetch_add(1, Relaxed);
    TURN.set(Some(turn));
    turn
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (dir, lcores) = (self.location().dir(), self.lcores());
        f.debug_struct("Client").field("dir", &dir).field("lcores", &lcores).finish()
    }
}
