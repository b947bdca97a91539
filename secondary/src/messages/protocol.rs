//! The names and limits that both ends know.

/// The request that a primary answers to show that it is alive.
pub const PING: &str = "ping";
/// The message that a primary broadcasts as it stops.
pub const SHUTDOWN: &str = "shutdown";

/// The longest name of a message, in bytes.
pub const MAX_NAME: usize = 63;
/// The longest payload, in bytes.
pub const MAX_PAYLOAD: usize = 256;
/// The most file descriptors in one message, which is the kernel's own limit.
pub const MAX_FDS: usize = 253;
/// The most requests that one messenger has under way.
pub const MAX_REQUESTS: usize = 1024;
