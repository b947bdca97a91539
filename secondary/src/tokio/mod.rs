//! Timers for async code on [tokio](https://tokio.rs), behind the `tokio` feature.
//!
//! [`Expiries`] is a [`Subscription`](crate::Subscription) as a stream. [`Timers`] makes sleep,
//! timeout and interval futures, each of which holds one timer of the segment until it is dropped.
//! All are `Send`, and go on across a restart of the primary; while there is none, nothing fires.
//!
//! ```
//! use shmtimer::tokio::Timers;
//! use std::time::Duration;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let location = shmtimer::Location::new(&format!("tokio-doc-{}", std::process::id()))?;
//! # let primary = shmtimer_primary::Primary::start(&location)?;
//! # let client = primary.attach()?;
//! let timers = Timers::new(&client)?;
//! timers.sleep(Duration::from_millis(5)).await?;
//! let silence = std::future::pending::<()>();
//! assert_eq!(timers.timeout(Duration::from_millis(5), silence).await?, None);
//! # Ok(())
//! # }
//! ```

mod budget;
mod driver;
mod expiries;
mod interval;
mod sleep;
mod timers;

pub use expiries::Expiries;
pub use interval::{Interval, Tick};
pub use sleep::Sleep;
pub use timers::Timers;
