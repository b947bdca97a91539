//! Starting and stopping a primary.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use shmtimer::internal::{AttachInternals, ClientInternals, listen};
use shmtimer::messages::{self, Message, Messenger};
use shmtimer::{AttachOptions, Client, CoreMap, Lcores, Location};
use shmtimer_layout::format::{Holder, SlotKind};
use shmtimer_linux::io_error;

use crate::directory::Directory;
use crate::service::{self, Share};
use crate::store::{Store, close_if_unused};
use crate::{PrimaryOptions, Result, reaper};

/// A running primary. Dropping it [stops](Primary::stop) it.
pub struct Primary {
    /// `None` once stopped.
    messenger: Option<Messenger>,
    threads: Vec<JoinHandle<()>>,
    stop: Arc<AtomicBool>,
    client: Client,
    adopted: bool,
    /// Last, so that no successor starts before this one has detached.
    directory: Directory,
}

/// What became of the segment when its primary stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stopped {
    /// No process was attached and no timer existed, so it is gone.
    Removed,
    /// It stays for the next primary.
    Kept,
}

impl Primary {
    /// Creates or adopts the segment at `location`. [`PrimaryOptions`] has more.
    pub fn start(location: &Location) -> Result<Self> {
        PrimaryOptions::new().start(location)
    }

    pub(crate) fn start_with(options: &PrimaryOptions, location: &Location) -> Result<Self> {
        options.attach.check()?;
        let directory = Directory::lock(location)?;
        let store = Store::open(&directory, options, SlotKind::Polled)?;
        let (adopted, group) = (store.adopted, store.group());
        let from_the_top = Lcores::ALL.iter().collect::<Vec<_>>().into_iter().rev();
        let client = options.attach.join(location, store.mapping, from_the_top);
        let client = client.inspect_err(|_| remove_if_unused(&directory, adopted))?;
        // A service core may stop with expiries on their way to a queue.
        client.expect_loose_ends();
        let (threads, stop) = (Vec::new(), Arc::default());
        let mut primary = Self { messenger: None, threads, stop, client, adopted, directory };
        primary.run(options, group).inspect_err(|_| {
            primary.shut_down();
        })?;
        Ok(primary)
    }

    fn run(&mut self, options: &PrimaryOptions, group: Option<u32>) -> shmtimer::Result<()> {
        let messenger = self.messenger.insert(listen(self.client.location().dir(), group)?);
        messenger.register(messages::PING, |_, ping| drop(ping.reply(b"")))?;
        self.spawn("shmtimer-reaper".into(), reaper::reap)?;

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
        let thread = thread::Builder::new().name(name).spawn(move || work(&client, &stop));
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
    /// process is attached and no timer exists.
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
        engine.ring_bell(&tables.service_bell, !0);
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
        tables.header.primary.store(Holder::NOBODY.0);
        if let Some(messenger) = self.messenger.take() {
            let _ = Message::new(messages::SHUTDOWN, b"").and_then(|bye| messenger.send(&bye));
        }
        let removed = close_if_unused(&self.client)
            && self.directory.clear().inspect_err(|error| log::error!("{error}")).is_ok();
        if removed { Stopped::Removed } else { Stopped::Kept }
    }
}

/// Takes back a new segment that its primary could not join. A secondary may have been quicker.
fn remove_if_unused(directory: &Directory, adopted: bool) {
    let visitor = AttachOptions::new().lcores(CoreMap::unpinned(Lcores::EMPTY));
    if !adopted && visitor.attach(directory.location()).is_ok_and(|client| close_if_unused(&client))
    {
        let _ = directory.clear();
    }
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
