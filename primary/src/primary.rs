//! Starting and stopping a primary.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use log::Log;
use shmtimer::internal::{AttachInternals, ClientInternals, listen};
use shmtimer::messages::{self, Message, Messenger};
use shmtimer::{AttachOptions, Client, CoreMap, Lcores, Location};
use shmtimer_layout::format::{Header, Holder, SlotKind};
use shmtimer_linux::{Relayed, io_error};

use crate::directory::{Directory, EXIT_GRACE};
use crate::error::{Error, Result};
use crate::files::SegmentFiles;
use crate::grower::Grower;
use crate::migration::{self, OnWait};
use crate::options::PrimaryOptions;
use crate::reaper;
use crate::service::{self, Share};
use crate::store::{Store, close_if_unused};

/// A running primary. Dropping it [stops](Primary::stop) it.
pub struct Primary {
    /// `None` once stopped.
    messenger: Option<Messenger>,
    threads: Vec<JoinHandle<()>>,
    stop: Arc<AtomicBool>,
    client: Client,
    adopted: bool,
    files: Arc<SegmentFiles>,
    /// Last, so that no successor starts before this one has detached.
    directory: Arc<Directory>,
}

/// What became of the segment when its primary stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stopped {
    /// It is gone: no process was attached and no timer existed, or somebody had deleted it.
    Removed,
    /// It stays for the next primary.
    Kept,
}

impl PrimaryOptions {
    /// Creates or adopts the segment at `location`. On return, secondaries can attach.
    ///
    /// A segment of an older format is migrated. Before that, this call waits for as long as any
    /// process of the older release is attached, and logs which they are.
    pub fn start(&self, location: &Location) -> Result<Primary> {
        start_with(self, location, &mut |_| ControlFlow::Continue(()))
    }
}

/// As [`PrimaryOptions::start`], for a caller that watches over the wait before a migration.
pub fn start_with(
    options: &PrimaryOptions,
    location: &Location,
    on_wait: OnWait,
) -> Result<Primary> {
    let outcome = Primary::open(options, location, on_wait);
    Relayed.flush();
    outcome
}

impl Primary {
    /// Creates or adopts the segment at `location`. [`PrimaryOptions`] has more.
    pub fn start(location: &Location) -> Result<Self> {
        PrimaryOptions::new().start(location)
    }

    fn open(options: &PrimaryOptions, location: &Location, on_wait: OnWait) -> Result<Self> {
        options.attach.check()?;
        let directory = Arc::new(Directory::lock(location)?);
        let open = || Store::open(&directory, options, SlotKind::Polled);
        let store = match open() {
            Err(Error::Conflict { .. }) if remove_if_unused(&directory) => open(),
            Err(Error::Segment(shmtimer::Error::WrongFormat { migratable: true, .. })) => {
                migration::adopt(&directory, options, on_wait)
            }
            store => store,
        }?;
        let files = Arc::new(SegmentFiles::of(&directory, &store.mapping)?);
        let (adopted, group) = (store.adopted, store.group());
        let from_the_top = Lcores::ALL.iter().collect::<Vec<_>>().into_iter().rev();
        let client = options.attach.join(location, store.mapping, from_the_top);
        // A new segment is taken back, unless a secondary has been quicker.
        let client = client.inspect_err(|_| _ = !adopted && remove_if_unused(&directory))?;
        if is_served(&client) {
            return Err(Error::AlreadyRunning { path: location.dir().to_owned() });
        }
        // A service core may stop with expiries on their way to a queue.
        client.require_sweep();
        let (threads, stop) = (Vec::new(), Arc::default());
        let mut primary =
            Self { messenger: None, threads, stop, client, adopted, files, directory };
        primary.run(options, group).inspect_err(|_| {
            primary.shut_down();
        })?;
        Ok(primary)
    }

    fn run(&mut self, options: &PrimaryOptions, group: Option<u32>) -> shmtimer::Result<()> {
        let messenger = self.messenger.insert(listen(self.client.location().dir(), group)?);
        messenger.register(messages::PING, |_, ping| drop(ping.reply(b"")))?;
        let (directory, files) = (self.directory.clone(), self.files.clone());
        let grower = options.grow_to.map(Grower::new);
        self.spawn("shmtimer-reaper".into(), move |client, stop| {
            reaper::reap(client, &directory, &files, grower, stop);
        })?;

        let margin = u64::try_from(options.wake_margin.as_nanos()).unwrap_or(u64::MAX);
        let (lcores, wake_margin) = (self.client.lcores(), (!options.busy_poll).then_some(margin));
        for (rank, lcore) in lcores.iter().enumerate() {
            let (report, pinned) = mpsc::channel();
            self.spawn(format!("shmtimer-{lcore}"), move |client, stop| {
                let _ = report.send(client.enter(lcore));
                service::serve(client, Share { rank, cores: lcores.len(), wake_margin }, stop);
            })?;
            pinned.recv().unwrap_or(Ok(()))?;
        }
        let engine = self.client.engine()?;
        engine.segment().tables.header.primary.store(engine.me().0);
        Ok(())
    }

    fn spawn(
        &mut self,
        name: String,
        work: impl FnOnce(&Client, &AtomicBool) + Send + 'static,
    ) -> shmtimer::Result<()> {
        let (client, stop) = (self.client.clone(), self.stop.clone());
        let thread = shmtimer_linux::thread::spawn(&name, move || work(&client, &stop));
        self.threads.push(thread.map_err(io_error("start a thread for", self.location().dir()))?);
        Ok(())
    }

    /// Attaches this process as a secondary too, with an lcore of its own.
    ///
    /// Drop the client before the primary, or the segment counts as in use and is kept.
    pub fn attach(&self) -> shmtimer::Result<Client> {
        Client::attach(self.location())
    }

    /// Where the segment is.
    pub fn location(&self) -> &Location {
        self.directory.location()
    }

    /// Whether the segment was there already.
    pub fn is_adopted(&self) -> bool {
        self.adopted
    }

    /// The size of the segment's pages in bytes, if they are huge.
    pub fn huge_page_size(&self) -> Option<u64> {
        self.client.mapping().huge_page_size()
    }

    /// How many timers the segment can hold.
    pub fn capacity(&self) -> usize {
        self.client.capacity()
    }

    /// The service lcores.
    pub fn service_lcores(&self) -> Lcores {
        self.client.lcores()
    }

    /// For messages to and from every secondary. It answers [`messages::PING`] by itself.
    pub fn messenger(&self) -> &Messenger {
        self.messenger.as_ref().expect("it is there until the primary stops")
    }

    /// Stops the service cores and announces [`messages::SHUTDOWN`]. The segment is removed if no
    /// process is attached and no timer exists. Whatever has taken its place is left alone.
    pub fn stop(mut self) -> Stopped {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Stopped {
        let Ok(engine) = self.client.engine() else {
            // A forked child has none of these threads, and must leave its parent's segment be.
            self.threads.drain(..).for_each(std::mem::forget);
            return Stopped::Kept;
        };
        if self.stop.swap(true, SeqCst) {
            return Stopped::Kept;
        }
        let tables = engine.segment().tables;
        engine.lists().ring_bell(&tables.service_bell, !0);
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
        tables.header.primary.store(Holder::NOBODY.0);
        if let Some(messenger) = self.messenger.take() {
            let _ = Message::new(messages::SHUTDOWN, b"").and_then(|bye| messenger.send(&bye));
        }
        let lost = self.files.are_lost(&self.directory).unwrap_or(false);
        let mut stopped = Stopped::Kept;
        if lost || close_if_unused(&self.client) {
            match self.files.remove(&self.directory) {
                Ok(()) => stopped = Stopped::Removed,
                Err(error) => {
                    // It stays, so it must admit secondaries again.
                    tables.header.stage.store(Header::READY);
                    log::warn!(
                        logger: Relayed,
                        "{error}; it stays for the next primary, or for `shmtimer remove`"
                    );
                }
            }
        }
        Relayed.flush();
        stopped
    }
}

/// Whether the segment has a live primary, asked by one who holds its directory. That primary has
/// then lost its lock, or holds another directory that links to the same huge pages.
pub fn is_served(client: &Client) -> bool {
    let start = Instant::now();
    while client.has_primary().unwrap_or(false) {
        if start.elapsed() > EXIT_GRACE {
            return true;
        }
        thread::sleep(Duration::from_millis(2));
    }
    false
}

/// Removes the segment in `directory` if no process is attached and no timer exists.
fn remove_if_unused(directory: &Directory) -> bool {
    let visitor = AttachOptions::new().lcores(CoreMap::unpinned(Lcores::EMPTY));
    visitor.attach(directory.location()).is_ok_and(|client| {
        !is_served(&client) && close_if_unused(&client) && directory.clear().is_ok()
    })
}

impl Drop for Primary {
    fn drop(&mut self) {
        self.shut_down();
    }
}

impl fmt::Debug for Primary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Primary").field(&self.client).finish()
    }
}
