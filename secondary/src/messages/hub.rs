//! What a messenger's callers and its two threads share.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::event::{EventfdFlags, eventfd};

use super::Error;
use super::dispatch::{Handler, Job};
use super::peer::Peer;
use super::requests::Requests;

pub(super) struct Hub {
    pub(super) is_primary: bool,
    process: u32,
    state: Mutex<State>,
    /// Bounded by each peer's backlog and by the requests under way.
    jobs: Sender<Job>,
    /// Tells the reactor to look again at its deadlines, its throttles and `closing`.
    bell: OwnedFd,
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
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
            .map_err(|errno| Error::Resources(errno.into()))?;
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

    pub(super) fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    pub(super) fn ring(&self) {
        // Fails only if the counter is full, and then the bell is ringing already.
        let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
    }

    pub(super) fn silence(&self) {
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
    }
}
