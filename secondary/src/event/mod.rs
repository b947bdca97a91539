//! Event timers, as DPDK's event timer adapter has them: timeouts counted in ticks, armed and
//! cancelled in bursts, and delivered as events to whichever process subscribes.
//!
//! ```no_run
//! use shmtimer::event::{Adapter, AdapterConfig, EventTimer};
//! use std::time::Duration;
//!
//! # let client = shmtimer::Client::attach(&shmtimer::Location::from_env()?)?;
//! let config = AdapterConfig::new(Duration::from_millis(10), Duration::from_secs(60), 4096);
//! let adapter = Adapter::create(&client, "idle-connections", config)?;
//! adapter.start()?;
//! let timers: Vec<_> = (0..32).map(|connection| EventTimer::new(100, connection)).collect();
//! assert_eq!(adapter.arm_burst(&timers)?.done, 32);
//! println!("connection {} is idle", adapter.subscribe()?.recv()?.arg());
//! # Ok::<(), shmtimer::Error>(())
//! ```
//!
//! A burst takes its list's lock once for every 32 timers, but lets a waiting poller go first. A
//! refusal for the timer's own settings shows in its [`EventState`]; any other leaves that as it was.
//!
//! # Differences from DPDK
//!
//! - The capacity is what was asked for, but its timers come from the segment's pool and are not
//!   reserved. Size the segment for all its users.
//! - Nothing is dropped when the consumer is slow. A waiting event holds a timer of the segment, and
//!   takes capacity only with [`AdapterConfig::count_unreceived`]. The ticks of a periodic timer
//!   merge into [`Expiry::missed`](crate::Expiry::missed).
//! - The tick is only a unit. Deadlines are not rounded to it, and no event is early.

mod adapter;
mod burst;
mod timer;

pub use adapter::{Adapter, AdapterConfig, AdapterStats};
pub use burst::{BurstOutcome, Refusal};
pub use timer::{EventState, EventTimer};
