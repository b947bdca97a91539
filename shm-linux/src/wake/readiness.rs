//! A subscription's descriptor.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, io};

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use shmtimer_layout::format::{Holder, SubscriberId};

use crate::descriptor::Descriptor;
use crate::host::Engine;
use crate::wake::inbox::{Address, Inbox, Network};
use crate::wake::relay::Relay;
use crate::wake::watch::Watch;

/// A descriptor that a wake-up for one subscriber makes readable. It is made when first asked for.
///
/// After [`Readiness::clear`], the subscriber asks the engine for a wake-up, and calls
/// [`Readiness::set`] unless that found the queue empty. This covers every wake-up that was
/// drained, or was sent the old way.
pub struct Readiness {
    subscriber: SubscriberId,
    /// Whether there may be `parts`. It spares the lock to those who never ask.
    asked_for: AtomicBool,
    parts: Mutex<Option<Parts>>,
}

struct Parts {
    epoll: Arc<Descriptor>,
    inbox: Arc<Inbox>,
    watch: Option<Arc<Watch>>,
    relay: Option<Relay>,
}

impl Readiness {
    /// For the subscription that `engine` has just taken.
    pub fn new(engine: &Engine, subscriber: SubscriberId) -> Self {
        // The last subscriber may have died with its inbox published.
        publish(engine, subscriber, Address::NONE);
        Self { subscriber, asked_for: AtomicBool::new(false), parts: Mutex::new(None) }
    }

    fn lock(&self) -> MutexGuard<'_, Option<Parts>> {
        self.parts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes the descriptor if there is none or the program has closed it, and says whether it did.
    pub fn open(&self, engine: &Engine) -> io::Result<bool> {
        let mut parts = self.lock();
        let epoll = match parts.as_ref().filter(|parts| !parts.epoll.is_lost()) {
            Some(parts) if !parts.inbox.socket.descriptor.is_lost() => return Ok(false),
            Some(parts) => parts.epoll.clone(),
            None => Arc::new(Descriptor::open(|| epoll::create(CreateFlags::CLOEXEC))?),
        };
        let mut new = Parts::new(engine, epoll)?;
        new.choose_way(engine, self.subscriber)?;
        *parts = Some(new);
        self.asked_for.store(true, SeqCst);
        Ok(true)
    }

    /// The descriptor that [`Readiness::open`] made.
    pub fn descriptor(&self) -> io::Result<Arc<Descriptor>> {
        let epoll = self.lock().as_ref().map(|parts| parts.epoll.clone());
        epoll.ok_or(io::Error::from_raw_os_error(libc::EBADF))
    }

    /// The same, for the program.
    pub fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        let number = self.descriptor()?.get()?.as_raw_fd();
        // SAFETY: we keep it open for as long as `self`, unless the program closes it first.
        Ok(unsafe { BorrowedFd::borrow_raw(number) })
    }

    /// Makes the descriptor unreadable, and returns whether there is one.
    #[inline]
    pub fn clear(&self, engine: &Engine) -> io::Result<bool> {
        if self.asked_for.load(SeqCst) { self.clear_parts(engine) } else { Ok(false) }
    }

    fn clear_parts(&self, engine: &Engine) -> io::Result<bool> {
        let mut guard = self.lock();
        let Some(parts) = &mut *guard else { return Ok(false) };
        parts.watch.take_if(|watch| watch.drain().is_err());
        if parts.inbox.drain().is_err() {
            if parts.epoll.is_lost() {
                publish(engine, self.subscriber, Address::NONE);
                *guard = None;
                return Ok(false);
            }
            *parts = Parts::new(engine, parts.epoll.clone())?;
        }
        parts.choose_way(engine, self.subscriber).map(|()| true)
    }

    /// Makes the descriptor readable, with a new edge even if it was.
    pub fn set(&self) {
        if let Some(Parts { inbox, .. }) = &*self.lock() {
            let _ = inbox.drain().and_then(|()| inbox.fill());
        }
    }

    /// Ends the descriptor. It comes before the subscription is given up.
    pub fn close(&mut self, engine: &Engine) {
        publish(engine, self.subscriber, Address::NONE);
        *self.lock() = None;
    }
}

impl Parts {
    fn new(engine: &Engine, epoll: Arc<Descriptor>) -> io::Result<Self> {
        let add = |source: &Descriptor| match epoll::add(
            epoll.get()?,
            source.get()?,
            EventData::new_u64(0),
            EventFlags::IN,
        ) {
            Err(rustix::io::Errno::EXIST) => io::Result::Ok(()),
            outcome => Ok(outcome?),
        };
        let (host, inbox) = (engine.host(), Arc::new(Inbox::new(engine.segment().salt)?));
        add(&inbox.socket.descriptor)?;
        let watch = host.watch.join(&host.tokens, &inbox).ok();
        let watch = watch.filter(|watch| add(&watch.descriptor).is_ok());
        Ok(Self { epoll, inbox, watch, relay: None })
    }

    /// Starts or ends the relay as need be, and tells wakers.
    fn choose_way(&mut self, engine: &Engine, subscriber: SubscriberId) -> io::Result<()> {
        let tables = engine.segment().tables;
        let primary = Holder(tables.header.primary.load());
        let process = &tables.processes[primary.index()];
        let out_of_reach = match process.tenancy.is_open_as(primary.0) {
            true => !Network(process.network.load()).is(self.inbox.address.network()),
            false => self.relay.is_some(),
        };
        if !out_of_reach && self.watch.is_some() {
            self.relay = None;
        } else if self.relay.is_none() {
            match Relay::start(engine.host().mapping.clone(), subscriber, self.inbox.clone()) {
                Ok(relay) => self.relay = Some(relay),
                // With no thread to be had, each wake-up comes through the watch.
                Err(_) if self.watch.is_some() => {}
                Err(error) => return Err(error),
            }
        }
        publish(
            engine,
            subscriber,
            if self.relay.is_some() { Address::NONE } else { self.inbox.address },
        );
        Ok(())
    }
}

/// After a death just before or after it, the next subscriber publishes again.
fn publish(engine: &Engine, subscriber: SubscriberId, address: Address) {
    let word = &engine.segment().mailbox(subscriber).inbox;
    if word.load() != address.0 {
        word.store(address.0);
    }
}

impl fmt::Debug for Readiness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Readiness").finish_non_exhaustive()
    }
}
