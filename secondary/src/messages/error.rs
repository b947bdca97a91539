//! What can go wrong with messages.

use std::io;
use std::path::PathBuf;

use super::{MAX_FDS, MAX_NAME, MAX_PAYLOAD, MAX_REQUESTS};

/// Why a messenger could not do as asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A name of this length is empty or too long.
    #[error("a message's name must be 1 to {MAX_NAME} bytes long, not {0}")]
    NameLength(usize),
    /// A payload of this length is too long.
    #[error("a payload of {0} bytes is over the limit of {MAX_PAYLOAD}; pass a descriptor instead")]
    PayloadTooLong(usize),
    /// This many descriptors do not fit in one message.
    #[error("{0} descriptors are over the limit of {MAX_FDS}; spread them over several messages")]
    TooManyFds(usize),
    /// This name has a handler already.
    #[error("{0:?} already has a handler; unregister that one first")]
    NameTaken(String),
    /// [`MAX_REQUESTS`] requests are under way.
    #[error("{MAX_REQUESTS} requests are already under way; let some of them finish")]
    TooManyRequests,
    /// The message is not a request, so nobody waits for a reply.
    #[error("the sender asked for no reply; check `Incoming::is_request` first")]
    NotARequest,
    /// A secondary has no primary to send to.
    #[error("no primary is connected; start one, or send again once it is back")]
    NoPrimary,
    /// Some peers could not take the message. The others have it.
    #[error("the message reached {sent} of {} peers: {cause}", sent + unsent)]
    #[non_exhaustive]
    Undelivered {
        /// How many peers were sent it.
        sent: usize,
        /// How many were not.
        unsent: usize,
        /// Why one of those was not.
        cause: io::Error,
    },
    /// The messenger is being dropped.
    #[error("the messenger is being dropped, and sends nothing more")]
    Closed,
    /// The caller is a forked child of the process that made the messenger.
    #[error("this messenger belongs to the parent process; attach again after a fork")]
    Forked,
    /// The socket could not be set up.
    #[error("cannot use the socket {path:?}: {cause}; check its directory, owner and mode")]
    #[non_exhaustive]
    Socket {
        /// The socket's file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The system has no thread or descriptor to spare.
    #[error("cannot start a messenger: {0}; check the limits on threads and open files")]
    Resources(io::Error),
}
