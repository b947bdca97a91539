//! Attaching to a segment.

use std::time::{Duration, Instant};

use shmtimer_layout::Fault;
use shmtimer_layout::format::{Header, Holder, SlotKind};
use shmtimer_layout::sync::fence;
use shmtimer_linux::{Access, Attachment, Engine, Mapping, Paths, clock};

use crate::client::Inner;
use crate::{Client, CoreMap, Error, Lcore, Lcores, Location, Result};

const RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// How to attach, where the defaults of [`Client::attach`] will not do.
///
/// ```no_run
/// use shmtimer::{AttachOptions, Location};
/// use std::time::Duration;
///
/// let client = AttachOptions::new()
///     .lcores("2-3".parse()?)
///     .wait(Duration::from_secs(5))
///     .attach(&Location::new("gateway")?)?;
/// # Ok::<(), shmtimer::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct AttachOptions {
    cores: Option<CoreMap>,
    threads: Option<usize>,
    wait: Duration,
    lock_timeout: Duration,
    wake_margin: Duration,
    prefault: bool,
    /// Whether the default lcore is the highest that is free, and not the lowest.
    pub(crate) highest_lcore: bool,
}

impl Client {
    /// Attaches to the segment at `location`, holding one free lcore. [`AttachOptions`] has more.
    pub fn attach(location: &Location) -> Result<Self> {
        AttachOptions::new().attach(location)
    }
}

impl Default for AttachOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl AttachOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self {
            cores: None,
            threads: None,
            wait: Duration::ZERO,
            lock_timeout: Duration::from_secs(10),
            wake_margin: Duration::from_micros(100),
            prefault: false,
            highest_lcore: false,
        }
    }

    /// Holds these lcores, and [enters](Client::enter) the lowest on the attaching thread, which
    /// pins it. By default the process holds one free lcore, unpinned, that has no timers in any
    /// polled slot.
    pub fn lcores(self, cores: CoreMap) -> Self {
        Self { cores: Some(cores), ..self }
    }

    /// Holds `count` free lcores, unpinned, and spreads over them the threads that
    /// [enter](Client::enter) none. Those otherwise share one list, and take turns at its lock.
    ///
    /// Threads get the lcores in turn, when they first arm, and keep them. In a polled slot, poll
    /// [`Client::lcores`] rather than the caller's own. It cannot be combined with a core list.
    pub fn threads(self, count: usize) -> Self {
        Self { threads: Some(count), ..self }
    }

    /// Waits up to this long for a primary to make or migrate the segment. By default it does not
    /// wait.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    /// How long an operation waits for a paused process before it fails with [`Error::Locked`]
    /// or [`Error::Running`]. The default is ten seconds.
    ///
    /// Few operations wait so long. A reset or a stop does only if the paused process is in the
    /// middle of arming that very timer or of freeing the slot, or, in the `_sync` forms, of
    /// delivering the timer. Changes to the tables of slots and callback IDs can wait, and so can
    /// receiving from a queue that the paused process has locked.
    pub fn lock_timeout(self, lock_timeout: Duration) -> Self {
        Self { lock_timeout, ..self }
    }

    /// How long before a deadline [`Client::sleep`] wakes to spin the rest. The default is 100 µs.
    pub fn wake_margin(self, wake_margin: Duration) -> Self {
        Self { wake_margin, ..self }
    }

    /// Maps every page now, so that no later operation takes a page fault. It is off by default:
    /// without huge pages it adds milliseconds to attaching and to exiting. Pages that growth adds
    /// still fault when they are first touched.
    pub fn prefault(self, prefault: bool) -> Self {
        Self { prefault, ..self }
    }

    /// Attaches to the segment at `location`. Its primary need not be running at the moment.
    pub fn attach(&self, location: &Location) -> Result<Client> {
        let start = Instant::now();
        loop {
            match self.attach_once(location) {
                Err(
                    Error::NoSegment { .. } | Error::WrongPrefix { .. } | Error::NotReady { .. },
                ) if start.elapsed() < self.wait => {}
                Err(Error::OtherBoot { .. } | Error::WrongFormat { migratable: true, .. })
                    if start.elapsed() < self.wait => {}
                outcome => return outcome,
            }
            std::thread::sleep(RETRY_INTERVAL);
        }
    }

    fn attach_once(&self, location: &Location) -> Result<Client> {
        self.check()?;
        let mapping = Mapping::open(location, Access::ReadWrite)?;
        let mut spare: Vec<_> = Lcores::ALL.iter().collect();
        if self.highest_lcore {
            spare.reverse();
        }
        let client = self.join(location, mapping, spare.into_iter())?;
        if self.cores.is_some() && !client.lcores().is_empty() {
            client.enter(client.lcore())?;
        }
        Ok(client)
    }

    /// Refuses a core list that this host cannot run.
    pub(crate) fn check(&self) -> Result<()> {
        match self.threads {
            Some(_) if self.cores.is_some() => {
                return Err(Error::Misuse("give a core list or a number of threads, not both"));
            }
            Some(count) if !(1..=Lcore::COUNT).contains(&count) => {
                return Err(Error::Invalid(format!(
                    "the number of threads must be from 1 to 128, not {count}"
                )));
            }
            _ => {}
        }
        Ok(self.cores.iter().try_for_each(CoreMap::check_cpus)?)
    }

    /// Attaches to a mapped segment, and pins nothing. Without a core list it takes the first
    /// free one of `spare`.
    pub(crate) fn join(
        &self,
        location: &Location,
        mapping: Mapping,
        spare: impl Iterator<Item = Lcore>,
    ) -> Result<Client> {
        if !clock::namespace_is_readable() {
            return Err(Error::Misuse(
                "this process has unshared its time namespace, which hides its clock's offset; \
                 attach before that, or in a child",
            ));
        }
        clock::learn_namespace()?;
        clock::uses_cycle_counter();
        if self.prefault {
            mapping.prefault();
        }
        let path = location.segment_path();
        let attachment = Attachment::join(mapping, path.clone(), self.lock_timeout)?;
        let attachment = attachment.ok_or(Error::ProcessesFull)?;
        let mut inner = Inner::new(attachment, location.clone(), self.wake_margin);

        // Pairs with the fence of a primary that is closing: it sees us, or we see its mark.
        fence();
        if inner.engine().segment().tables.header.stage.load() != Header::READY {
            return Err(Error::NotReady { path });
        }
        inner.engine().recovery().reclaim();
        let cores = match &self.cores {
            Some(cores) => {
                cores.lcores().iter().try_for_each(|lcore| claim(&inner, lcore))?;
                cores.clone()
            }
            None => {
                let spare = Vec::from_iter(spare);
                let find =
                    || spare.iter().copied().find(|&lcore| claim_unused(inner.engine(), lcore));
                let next = |_| {
                    find().or_else(|| {
                        inner.await_sweeps();
                        find()
                    })
                };
                let lcores: Option<Lcores> = (0..self.threads.unwrap_or(1)).map(next).collect();
                CoreMap::unpinned(lcores.ok_or(Error::LcoresFull)?)
            }
        };
        inner.hold(cores);
        if self.threads.is_some() {
            inner.spread_threads();
        }
        Ok(inner.into())
    }
}

fn claim(inner: &Inner, lcore: Lcore) -> Result<()> {
    match inner.occupy(|engine| engine.claim_lcore(lcore.id().into())) {
        Err(Fault::Taken(holder)) => {
            let process = &inner.engine().segment().tables.processes[holder.index()];
            Err(Error::LcoreTaken { lcore, pid: process.pid.get(), name: process.name.get() })
        }
        outcome => inner.explain(outcome),
    }
}

/// Claims `lcore` unless it is held, or has timers that a poll by its new holder would use up.
fn claim_unused(engine: &Engine, lcore: Lcore) -> bool {
    let (segment, lcore) = (engine.segment(), usize::from(lcore.id()));
    let has_timers = || {
        let slots = segment.tables.slots.iter().filter_map(|slot| slot.id());
        let mut polled = slots.filter(|slot| slot.kind() != SlotKind::Served);
        polled.any(|slot| segment.waiting(slot.list(lcore)) != 0)
    };
    if has_timers() || engine.claim_lcore(lcore).is_err() {
        return false;
    }
    // Its last holder may have armed some and left, between the look and the claim.
    let used = has_timers();
    if used {
        segment.tables.lcores[lcore].store(Holder::NOBODY.0);
    }
    !used
}
