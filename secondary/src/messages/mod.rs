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
