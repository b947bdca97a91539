//! What a messenger's callers and its two threads share.

use std::collections::HashMap;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{io, process};

use super::bell::Bell;
use super::peer::Peer;
use super::requests::Requests;
use super::{Error, Message};

/// Only the dispatcher locks it. It is shared so that a handler can unregister itself.
pub(super) type Handler = Arc<Mutex<dyn FnMut(&Arc<Hub>, Envelope) + Send>>;
pub(super) type Callback = Box<dyn FnOnce(&Arc<Hub>) + Send>;

/// Work for the dispatcher.
pub(super) enum Job {
    Handle(Envelope),
    Call(Callback),
    Stop,
}

/// A message on its way to a handler.
pub(super) struct Envelope {
    pub(super) peer: Arc<Peer>,
    pub(super) message: Message,
    /// The id to reply with, if it is a request.
    pub(super) request: Option<u64>,
}

impl Envelope {
    /// What it adds to its sender's backlog.
    pub(super) fn weight(&self) -> usize {
        1 + self.message.fds().len()
    }
}

pub(super) struct Hub {
    pub(super) is_primary: bool,
    process: u32,
    state: Mutex<State>,
    /// Bounded by each peer's backlog and by the requests under way.
    jobs: Sender<Job>,
    /// Tells the reactor to look again at its deadlines, its throttles and `closing`.
    bell: Mutex<Arc<Bell>>,
}

#[derive(Default)]
pub(super) struct State {
    /// Only those that have said hello.
    pub(super) peers: Vec<Arc<Peer>>,
    pub(super) handlers: HashMap<String, Handler>,
    pub(super) requests: Requests,
    /// Counts a request until its outcome is handed over, which bounds the queued callbacks too.
    pub(super) under_way: usize,
    pub(super) closing: bool,
}

impl Hub {
    pub(super) fn new(is_primary: bool, jobs: Sender<Job>) -> Result<Self, Error> {
        let bell = Mutex::new(Arc::new(Bell::new().map_err(Error::Resources)?));
        Ok(Self { is_primary, process: process::id(), state: Mutex::default(), jobs, bell })
    }

    /// A forked child must stop here: the sockets are its parent's, and the lock may be held by a
    /// thread that it does not have.
    pub(super) fn check_process(&self) -> Result<(), Error> {
        if process::id() == self.process { Ok(()) } else { Err(Error::Forked) }
    }

    /// The way in for a public call.
    pub(super) fn enter(&self) -> Result<MutexGuard<'_, State>, Error> {
        self.check_process()?;
        Some(self.lock()).filter(|state| !state.closing).ok_or(Error::Closed)
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn post(&self, job: Job) {
        // The dispatcher outlives everything that can make a job.
        let _ = self.jobs.send(job);
    }

    /// The bell, or a new one if the program has closed it. Only the reactor calls this.
    pub(super) fn bell(&self) -> io::Result<Arc<Bell>> {
        let mut bell = self.bell.lock().unwrap_or_else(PoisonError::into_inner);
        if bell.is_lost() {
            *bell = Arc::new(Bell::new()?);
        }
        Ok(Arc::clone(&bell))
    }

    pub(super) fn ring(&self) {
        self.bell.lock().unwrap_or_else(PoisonError::into_inner).ring();
    }
}
