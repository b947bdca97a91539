//! What a handler is given, and how it replies.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;
use std::{fmt, io};

use super::hub::{Envelope, Hub};
use super::message::{check_fds, check_payload};
use super::packet::Packet;
use super::peer::{PATIENCE, Peer};
use super::{Error, Message};

/// A message or request, as its handler gets it.
///
/// It may be kept, or moved to another thread, to reply later. Dropping a request unanswered tells
/// the requester at once, who counts it in [`Replies::declined`](super::Replies::declined).
pub struct Incoming {
    hub: Arc<Hub>,
    peer: Arc<Peer>,
    message: Message,
    /// The id of the request, until it is answered.
    owed: Option<u64>,
}

impl Incoming {
    pub(super) fn new(hub: &Arc<Hub>, Envelope { peer, message, request }: Envelope) -> Self {
        Self { hub: Arc::clone(hub), peer, message, owed: request }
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

    pub(super) fn refuse(&mut self, refusal: fn(u64) -> Packet<'static>) {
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
