//! Making a subscription's descriptor readable, from any process and with no path.
//!
//! The descriptor is an epoll instance. A wake-up reaches it in one of three ways:
//!
//! | Way | When | File |
//! |---|---|---|
//! | A datagram to its inbox, an abstract socket | Nearly always | `inbox.rs` |
//! | A futex, which a thread of the subscriber relays to the inbox | The primary is in another network namespace, or there is no watch | `relay.rs` |
//! | A read of the segment's file, which an inotify watch reports | A waker cannot reach the inbox | `watch.rs` |
//!
//! The subscriber chooses between the first two each time that it has emptied its queue
//! (`readiness.rs`), and publishes its choice in its mailbox. The third wakes
//! every subscriber that has a watch. It is how one with no thread learns that a new primary is in
//! another namespace, and it covers a send that fails. `waker.rs` is the sending side.

pub mod inbox;
pub mod readiness;
mod relay;
pub mod waker;
pub mod watch;
