//! The handle through which a process sends, asks and listens.

use std::collections::hash_map::Entry;
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, mem};

use shmtimer_linux::thread::SignalMask;

use super::dispatch;
use super::endpoint::Endpoint;
use super::hub::{Hub, Job};
use super::message::check_name;
use super::packet::Packet;
use super::peer::{PATIENCE, broadcast, is_gone};
use super::reactor::Reactor;
use super::requests::Finish;
use super::{Error, Incoming, MAX_REQUESTS, Message, Replies};

/// A process's end of the message channel. Any number of threads may share it.
///
/// The primary's peers are all the secondaries that have a messenger. A secondary's one peer is
/// the primary, to which it reconnects by itself. A peer is counted once it has finished
/// connecting.
///
/// Dropping it ends the requests under way, runs their callbacks, and waits for a running handler.
/// What it has sent still arrives. In a forked child its calls fail with [`Error::Forked`], and
/// dropping it does nothing.
pub struct Messenger {
    hub: Arc<Hub>,
    // Both are `None` in the messenger that is lent to handlers.
    reactor: Option<JoinHandle<()>>,
    dispatcher: Option<JoinHandle<()>>,
}

impl Messenger {
    /// The primary's side, replacing any stale socket in `dir`. The caller must be the only
    /// primary. The socket is for its owner alone, or for `group` too.
    pub(crate) fn listen(dir: &Path, group: Option<u32>) -> Result<Self, Error> {
        Self::start(Endpoint::primary(dir, group)?)
    }

    /// A secondary's side. If a primary listens in `dir`, it has counted this messenger on return,
    /// unless it took over two seconds to answer.
    pub(crate) fn connect(dir: &Path) -> Result<Self, Error> {
        Self::start(Endpoint::secondary(dir)?)
    }

    fn start(endpoint: Endpoint) -> Result<Self, Error> {
        let (jobs, queue) = mpsc::channel();
        let (starter, started) = mpsc::channel();
        let hub = Arc::new(Hub::new(endpoint.is_primary(), jobs)?);
        let reactor = Reactor::new(Arc::clone(&hub), endpoint, starter)?;
        let mut messenger = Self::lent(Arc::clone(&hub));
        let signals = SignalMask::current();
        let dispatch = move || dispatch::run(&hub, &queue, signals);
        messenger.dispatcher = Some(spawn("shmtimer-handle", dispatch)?);
        messenger.reactor = Some(spawn("shmtimer-socket", move || reactor.run())?);
        // Nothing is ever sent: the signal is the drop of `starter`.
        let _ = started.recv();
        Ok(messenger)
    }

    fn lent(hub: Arc<Hub>) -> Self {
        Self { hub, reactor: None, dispatcher: None }
    }

    /// Has `handler` called for each message and request of this name.
    ///
    /// Handlers run one at a time on a thread of their own, and may use the messenger that they
    /// are passed in every way. One that panics stays registered.
    pub fn register(
        &self,
        name: &str,
        mut handler: impl FnMut(&Messenger, Incoming) + Send + 'static,
    ) -> Result<(), Error> {
        check_name(name)?;
        let handler = move |hub: &Arc<Hub>, envelope| {
            handler(&Self::lent(Arc::clone(hub)), Incoming::new(hub, envelope));
        };
        let mut state = self.hub.enter()?;
        let Entry::Vacant(entry) = state.handlers.entry(name.to_owned()) else {
            return Err(Error::NameTaken(name.to_owned()));
        };
        entry.insert(Arc::new(Mutex::new(handler)));
        Ok(())
    }

    /// Removes a handler, and returns whether there was one. A call under way is not waited for.
    pub fn unregister(&self, name: &str) -> Result<bool, Error> {
        let handler = self.hub.enter()?.handlers.remove(name);
        Ok(handler.is_some())
    }

    /// How many peers are connected: for a secondary, 0 or 1.
    pub fn peers(&self) -> Result<usize, Error> {
        Ok(self.hub.enter()?.peers.len())
    }

    /// Sends a message to every peer, and returns how many that is.
    ///
    /// A peer whose queue is full is given a second to make room. After that it is passed over at
    /// once until it reads again, with [`Error::Undelivered`]. A secondary that has no primary gets
    /// [`Error::NoPrimary`].
    pub fn send(&self, message: &Message) -> Result<usize, Error> {
        let peers = self.hub.enter()?.peers.clone();
        let packet = Packet::Message { name: message.name(), payload: message.payload() };
        let mut failures = broadcast(&peers, packet, &message.borrow_fds(), PATIENCE);
        let sent = peers.len() - failures.len();
        failures.retain(|(_, cause)| !is_gone(cause));
        let unsent = failures.len();
        match failures.pop() {
            Some((_, cause)) => Err(Error::Undelivered { sent, unsent, cause }),
            None if sent == 0 && !self.hub.is_primary => Err(Error::NoPrimary),
            None => Ok(sent),
        }
    }

    /// Asks every peer, and waits until each has replied, refused or died, or `timeout` has passed.
    ///
    /// Neither a time-out nor a lack of peers is an error: see the counts in [`Replies`].
    pub fn request(&self, message: &Message, timeout: Duration) -> Result<Replies, Error> {
        let (done, ended) = mpsc::channel();
        self.ask(message, timeout, Box::new(move |replies| drop(done.send(replies))))?;
        let replies = ended.recv();
        self.hub.lock().under_way -= 1;
        replies.map_err(|_| Error::Closed)
    }

    /// Like [`request`](Self::request), but returns once the request is sent.
    ///
    /// Unless this fails, `callback` runs exactly once, on the handlers' thread: also on a
    /// time-out, with no peers, and when the messenger is dropped first.
    pub fn request_with_callback(
        &self,
        message: &Message,
        timeout: Duration,
        callback: impl FnOnce(&Messenger, Replies) + Send + 'static,
    ) -> Result<(), Error> {
        let hub = Arc::clone(&self.hub);
        let finish = move |replies| {
            let call = move |hub: &Arc<Hub>| callback(&Self::lent(Arc::clone(hub)), replies);
            hub.post(Job::Call(Box::new(call)));
        };
        self.ask(message, timeout, Box::new(finish))
    }

    fn ask(&self, message: &Message, timeout: Duration, finish: Finish) -> Result<(), Error> {
        let deadline = Instant::now().checked_add(timeout);
        let mut state = self.hub.enter()?;
        if state.under_way == MAX_REQUESTS {
            return Err(Error::TooManyRequests);
        }
        state.under_way += 1;
        let peers = state.peers.clone();
        let id = state.requests.open(peers.iter().map(|peer| peer.id).collect());
        drop(state);

        let packet = Packet::Request { id, name: message.name(), payload: message.payload() };
        let failures = broadcast(&peers, packet, &message.borrow_fds(), timeout.min(PATIENCE));

        let mut state = self.hub.lock();
        for (peer, cause) in failures {
            state.requests.leave_out(id, peer, !is_gone(&cause));
        }
        state.requests.arm(id, deadline, finish);
        drop(state);
        self.hub.ring();
        Ok(())
    }
}

impl Drop for Messenger {
    fn drop(&mut self) {
        let Some(dispatcher) = self.dispatcher.take() else { return };
        let reactor = self.reactor.take();
        if self.hub.check_process().is_err() {
            // The child has no such threads to join or detach.
            return mem::forget((reactor, dispatcher));
        }
        self.hub.lock().closing = true;
        self.hub.ring();
        if let Some(reactor) = reactor {
            let _ = reactor.join();
        }
        self.hub.post(Job::Stop);
        // A handler may hold the last reference to its own messenger.
        if dispatcher.thread().id() != thread::current().id() {
            let _ = dispatcher.join();
        }
    }
}

impl fmt::Debug for Messenger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Messenger")
            .field("is_primary", &self.hub.is_primary)
            .finish_non_exhaustive()
    }
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    shmtimer_linux::thread::spawn(name, body).map_err(Error::Resources)
}
