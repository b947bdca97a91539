//! Shared-memory timers for cooperating Linux processes.
//!
//! A *primary* (`shmtimer primary`, or the `shmtimer-primary` crate inside an application) lays
//! out a *segment* of shared memory. Any process attaches to it as a [`Client`], and arms and
//! cancels timers by writing to it directly.
//!
//! ```no_run
//! use shmtimer::{Arm, Client, Location};
//! use std::time::Duration;
//!
//! let client = Client::attach(&Location::from_env()?)?;
//! let hello = client.register_callback("hello")?;
//! let expiries = client.subscribe(hello)?;
//! let timer = client.timer()?;
//! let soon = Arm::after(Duration::from_millis(250)).callback(hello).arg(7);
//! client.alt_reset(client.served_slot()?, timer.id(), soon)?;
//! assert_eq!(expiries.recv()?.arg(), 7);
//! # Ok::<(), shmtimer::Error>(())
//! ```
//!
//! An expiry reaches code in one of three ways:
//!
//! | Slot | Who polls | Who gets the expiry |
//! |---|---|---|
//! | [served](SlotKind::Served) | the primary | the [`Subscription`] of its callback ID |
//! | [polled](SlotKind::Polled) | [`Client::alt_manage`] | the one closure passed to that call |
//! | slot 0 | [`Client::manage`] | the closure [bound](Client::bind) to its callback ID |
//!
//! A timer can also be named by a [key](Client::arm_key), which any process can use, also after a
//! restart. Several processes can [share](Client::subscribe_shared) one callback ID's expiries.
//!
//! # Caveats
//!
//! - Whoever can write to a segment can disturb every timer in it, though never cause undefined
//!   behaviour. Truncating its file kills the attached processes with `SIGBUS`.
//! - A forked child must attach for itself: its parent's handles give [`Error::Forked`]. A child
//!   forked inside a callback must `exec` or exit rather than return from it.
//! - Nothing here may be called from a signal handler.

#![forbid(unsafe_code)]

mod arm;
mod array;
mod attach;
mod client;
mod cores;
mod delivery;
mod error;
pub mod event;
mod expiry;
mod ids;
#[doc(hidden)]
pub mod internal;
mod keys;
mod listing;
mod location;
mod manage;
pub mod messages;
mod names;
mod sleep;
mod stats;
mod subscription;
mod time;
mod timer;
#[cfg(feature = "tokio")]
pub mod tokio;

pub use arm::{Arm, MissedTicks};
pub use array::TimerArray;
pub use attach::AttachOptions;
pub use client::Client;
pub use cores::{CoreMap, CoresError, Lcore, Lcores};
pub use delivery::{Delivery, HeldDelivery};
pub use error::{Error, Result};
pub use expiry::Expiry;
pub use ids::{CallbackId, TimerId};
pub use keys::{KeyOutcome, MAX_KEY};
pub use listing::{Listing, Stage, TimerInfo};
pub use location::Location;
pub use manage::Poll;
pub use names::{MAX_NAME, SlotId, SlotKind};
pub use stats::Stats;
pub use subscription::Subscription;
pub use time::Deadline;
pub use timer::{StopOutcome, Timer};

/// Has `cargo test` compile the snippets of the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/guide.md")]
#[doc = include_str!("../../docs/recipes.md")]
mod manual {}
