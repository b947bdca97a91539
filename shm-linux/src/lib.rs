//! What shmtimer needs from Linux: mapping, liveness, futexes, wake-ups, the clock and fork.
//!
//! **This crate is internal.** It changes without notice; applications use `shmtimer`.
//! The Rust libraries' `unsafe` code is all in here.

mod attachment;
pub mod clock;
mod counter;
mod descriptor;
mod error;
mod extension;
mod extents;
mod fork;
pub mod futex;
mod host;
mod mapping;
mod memory;
mod old_mapping;
mod paths;
mod relay;
mod segment_file;
mod sleep;
pub mod thread;
mod tokens;
mod trust;
mod wake;

pub use attachment::Attachment;
pub use descriptor::{Descriptor, PassedFds, above_stdio, read_text};
pub use error::{Error, Result, io_error};
pub use extension::{Extension, Refusal, allocate, available_beside};
pub use host::{Engine, LinuxHost};
pub use mapping::{Mapping, boot_id};
pub use memory::Access;
pub use old_mapping::{Exclusive, OldMapping};
pub use paths::{DIRECTORY_STEM, MAX_PREFIX, Paths, is_prefix};
pub use relay::{Relay, Relayed};
pub use sleep::{LONGEST_SLEEP, sleep_until_due};
pub use tokens::token_is_held;
pub use trust::{describe, trust_directory};
pub use wake::readiness::Readiness;
