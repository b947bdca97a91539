//! What shmtimer needs from Linux: mapping, liveness, futexes, wake-ups, the clock and fork.
//!
//! **This crate is internal.** It changes without notice; applications use `shmtimer`.
//! The Rust libraries' `unsafe` code is all in here.

mod attachment;
pub mod clock;
mod counter;
mod error;
mod fork;
pub mod futex;
mod host;
mod mapping;
mod memory;
mod paths;
mod relay;
mod sleep;

pub use attachment::Attachment;
pub use error::{Error, Result, io_error};
pub use fork::UninheritedFile;
pub use host::{Engine, LinuxHost, token_is_held, wake_socket_holder};
pub use mapping::{Mapping, boot_id, trust_directory};
pub use memory::Access;
pub use paths::{DIRECTORY_STEM, MAX_PREFIX, Paths, is_prefix};
pub use relay::{Relay, Relayed};
pub use sleep::{LONGEST_SLEEP, sleep_until_due};
