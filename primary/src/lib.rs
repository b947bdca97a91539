//! The primary of a shmtimer service, for applications that embed it.
//!
//! A [`Primary`] creates or adopts a segment, polls its served slots on service cores, and takes
//! back what dead processes held. `shmtimer primary` is this and little else. [`resize`] grows
//! a live segment, from any process.
//!
//! ```
//! use shmtimer::{Arm, Location};
//! use shmtimer_primary::Primary;
//! use std::time::Duration;
//!
//! let primary = Primary::start(&Location::new(&format!("example-{}", std::process::id()))?)?;
//! let client = primary.attach()?;
//! let expiries = client.subscribe(shmtimer::CallbackId::DEFAULT)?;
//! let timer = client.timer()?;
//! let soon = Arm::after(Duration::from_millis(5)).arg(7);
//! client.alt_reset(client.served_slot()?, timer.id(), soon)?;
//! assert_eq!(expiries.recv()?.arg(), 7);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod backing;
mod directory;
mod error;
mod files;
mod folder;
mod grower;
mod growth;
mod huge;
mod migration;
mod options;
mod primary;
mod reaper;
mod service;
mod store;

pub use error::{Error, Result};
pub use growth::resize;
pub use options::{HugePages, PrimaryOptions};
pub use primary::{Primary, Stopped};

/// For shmtimer's own crates. It changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::directory::Directory;
    pub use crate::files::SegmentFiles;
    pub use crate::huge::{HugeMount, huge_mounts};
    pub use crate::primary::{is_served, start_with};
    pub use crate::store::{Store, close_if_unused};
}
