//! The thread that runs the application's handlers and callbacks, one at a time and in order.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;
use std::{fmt, io, mem};

use shmtimer_linux::Relayed;
use shmtimer_linux::thread::SignalMask;

use super::hub::Hub;
use super::message::{check_fds, check_payload};
use super::packet::Packet;
use super::peer::{PATIENCE, Peer};
use super::{Error, Message, Messenger, PING, Replies};

/// Only the dispatcher locks it. It is shared so that a handler can unregister itself.
pub(super) type Handler = Arc<Mutex<dyn FnMut(&Messenger, Incoming) + Send>>;
pub(super) type Callback = Box<dyn FnOnce(&Messenger, Replies) + Send>;

pub(super) enum Job {
    Handle(Incoming),
    Call(Callback, Replies),
    Stop,
}

pub(super) fn run(hub: &Arc<Hub>, jobs: &Receiver<Job>, signals: SignalMask) {
    let messenger = Messenger::lent(Arc::clone(hub));
    // Callbacks can be posted behind the stop, and must still run.
    let until_stop = jobs.iter().take_while(|job| !matches!(job, Job::Stop));
    for job in until_stop.chain(jobs.try_iter()) {
        let outcome = catch_unwind(AssertUnwindSafe(|| match job {
            // A primary answers this itself, and may be in a program that has no handlers at all.
            Job::Handle(incoming) if incoming.message.name() == PING => {
                handle(&messenger, incoming)
            }
            Job::Handle(incoming) => signals.apply_during(|| handle(&messenger, incoming)),
            Job::Call(callback, replies) => {
                hub.lock().under_way -= 1;
                signals.apply_during(|| callback(&messenger, replies));
            }
            Job::Stop => {}
        }));
        if outcome.is_err() {
            log::error!(logger: Relayed, "a message handler or callback panicked; the messenger carries on");
        }
    }
    // A handler may own an `Incoming`, and through it the hub. Its drop is user code: unlock first.
    let handlers = mem::take(&mut hub.lock().handlers);
    drop(handlers);
}

fn handle(messenger: &Messenger, mut incoming: Incoming) {
    if incoming.peer.remove_backlog(incoming.weight()) {
        incoming.hub.ring();
    }
    let handler = match incoming.hub.enter() {
        Ok(state) => state.handlers.get(incoming.message.name()).cloned(),
        Err(_) => return,
    };
    match handler {
        Some(handler) => {
            handler.lock().unwrap_or_else(PoisonError::into_inner)(messenger, incoming);
        }
        None => incoming.refuse(|id| Packet::Unhandled { id }),
    }
}

/// A message or request, as its handler gets it.
///
/// It may be kept, or moved to another thread, to reply later. Dropping a request unanswered tells
/// the requester at once, who counts it in [`Replies::declined`].
pub struct Incoming {
    hub: Arc<Hub>,
    peer: Arc<Peer>,
    message: Message,
    /// The id of the request, until it is answered.
    owed: Option<u64>,
}

impl Incoming {
    /// Queues a message for its handler, against its sender's backlog.
    pub(super) fn post(hub: &Arc<Hub>, peer: &Arc<Peer>, message: Message, owed: Option<u64>) {
        let incoming = Self { hub: Arc::clone(hub), peer: Arc::clone(peer), message, owed };
        peer.add_backlog(incoming.weight());
        hub.post(Job::Handle(incoming));
    }

    fn weight(&self) -> usize {
        1 + self.message.fds().len()
    }

    /// What was sent.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// Takes the message's descriptors, which are otherwise closed with it.
    pub fn take_fds(&mut self) -> Vec<OwnedFd> {
        self.message.take_fds()
    }

    /// Whether the sender asked for a reply.
    pub fn is_request(&self) -> bool {
        self.owed.is_some()
    }

    /// Answers a request. If it has timed out meanwhile, the requester discards the reply.
    pub fn reply(self, payload: &[u8]) -> Result<(), Error> {
        self.reply_with_fds(payload, &[])
    }

    /// Answers a request with a payload and duplicates of `fds`.
    pub fn reply_with_fds(mut self, payload: &[u8], fds: &[BorrowedFd<'_>]) -> Result<(), Error> {
        self.hub.check_process()?;
        check_payload(payload)?;
        check_fds(fds)?;
        let id = self.owed.ok_or(Error::NotARequest)?;
        self.send(Packet::Reply { id, name: self.message.name(), payload }, fds)
            .map_err(|cause| Error::Undelivered { sent: 0, unsent: 1, cause })?;
        self.owed = None;
        Ok(())
    }

    fn refuse(&mut self, refusal: fn(u64) -> Packet<'static>) {
        if let (Some(id), Ok(())) = (self.owed.take(), self.hub.check_process()) {
            // A requester that cannot be told is gone, or will time out.
            let _ = self.send(refusal(id), &[]);
        }
    }

    fn send(&self, packet: Packet<'_>, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        self.peer.send(packet, fds, Instant::now() + PATIENCE)
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.refuse(|id| Packet::Declined { id });
    }
}

impl fmt::Debug for Incoming {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Incoming")
            .field("message", &self.message)
            .field("is_request", &self.is_request())
            .finish_non_exhaustive()
    }
}
