//! The format of a shmtimer segment and the algorithms on it.
//!
//! **This crate is internal.** It changes without notice; applications use `shmtimer`.
//!
//! Nothing here makes a system call or reads a clock: time is an argument, and what only the
//! kernel can do is asked of a [`Host`]. That is what lets tests run the real code against a
//! model, under loom, and with a death at every write.
//!
//! - [`mod@format`] says what lies where in a segment.
//! - `skiplist` orders one list's timers by deadline.
//! - [`Engine`] is one process's way of operating on a segment.
//! - [`old`] reads the formats of earlier releases into [`contents`], which builds a segment anew.
//!
//! One rule gives crash repair and checking alike: timer records and the slot, callback and
//! process tables are the truth; skiplists, queues and free maps are indexes, rebuilt from them.

#![allow(missing_docs, reason = "internal: documented where a name does not say it all")]
#![deny(unsafe_code)]

pub mod contents;
#[cfg(feature = "crash-points")]
pub mod crash;
mod engine;
mod fault;
pub mod format;
mod host;
pub mod old;
mod schedule;
mod skiplist;
pub mod sync;

pub use engine::*;
pub use fault::{Damage, Fault, Result};
pub use host::Host;
pub use schedule::{MAX_BACKLOG_TICKS, Policy, Schedule};
