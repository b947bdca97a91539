//! Named messages and requests between a primary and its secondaries.
//!
//! They travel over Unix sockets and never touch the timers' shared memory. The primary's
//! [`Messenger`] sends to every secondary, and a secondary's sends to the primary.
//!
//! ```
//! use shmtimer::messages::Message;
//! use std::time::Duration;
//! # use shmtimer::internal::{connect, listen};
//! # let dir = tempfile::tempdir()?;
//! # let primary = listen(dir.path(), None)?;
//! # let secondary = connect(dir.path())?;
//!
//! primary.register("shout", |_, incoming| {
//!     let loud = incoming.message().payload().to_ascii_uppercase();
//!     let _ = incoming.reply(&loud);
//! })?;
//!
//! let replies = secondary.request(&Message::new("shout", b"hi")?, Duration::from_secs(5))?;
//! assert_eq!(replies.answers[0].payload(), b"HI");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A secondary gets its messenger from [`Client::messenger`](crate::Client::messenger), and an
//! embedded primary from `Primary::messenger`. The primary answers [`PING`], and broadcasts
//! [`SHUTDOWN`] as it stops. Whoever may use the segment may send messages.
//!
//! # Handlers
//!
//! - They see each peer's messages in order. A message that finds no handler is dropped.
//! - They may send, and wait for requests. If two wait for each other's processes, their time-outs
//!   free them.
//! - A messenger has two threads, which inherit the CPU affinity of the thread that creates it.
//!   Handlers and callbacks run with that thread's signal mask. At other times the threads take no
//!   signals.
//! - Dropping a messenger disconnects first, and then waits for a running handler. So reply before
//!   telling another thread to quit.
//!
//! # Restarts and deaths
//!
//! - A secondary without a primary tries to connect every 100 ms, and keeps its handlers. Nothing is
//!   stored for an absent peer. A peer may be counted just before it registers its handlers.
//! - What a peer sent before it died still arrives. From Linux 5.3, its death is noticed even if a
//!   forked child still holds its sockets.
//! - If the program closes a messenger's descriptors, its connections break and are made again. An
//!   idle messenger wakes once in five seconds to check for that.
//! - Connecting needs the socket `messages` in the segment's directory. A connection outlasts that
//!   file's deletion, `setuid` and `chroot`, but cannot then be made again unless the file is in reach.
//!
//! # Limits
//!
//! Going past one of this module's constants is an error. There are also these:
//!
//! - A primary takes 1,024 messengers, at two descriptors each. Others are turned away, and try again.
//! - When 512 of a peer's messages and descriptors await the handlers, that peer goes unread, its
//!   replies too, until they catch up.
//! - A receiver that is out of descriptors drops a message that carries some, and logs it.
//! - A sender can be ahead of its peer by the socket's send buffer. See [`Messenger::send`].

// Two threads serve a messenger. The `reactor` alone reads the sockets, keeps the time-outs and
// runs no user code. The `dispatch` thread runs handlers and callbacks, so a handler may wait for
// a reply. Any thread writes to a socket directly, a packet being atomic. What they share is in
// `hub`, under one lock that is never held across a wait or user code.

mod bell;
mod dispatch;
mod endpoint;
mod error;
mod hub;
mod incoming;
mod message;
mod messenger;
pub(crate) mod packet;
mod peer;
mod protocol;
mod reactor;
mod requests;

pub use error::Error;
pub use incoming::Incoming;
pub use message::Message;
pub use messenger::Messenger;
pub use protocol::{MAX_FDS, MAX_NAME, MAX_PAYLOAD, MAX_REQUESTS, PING, SHUTDOWN};
pub use requests::Replies;
