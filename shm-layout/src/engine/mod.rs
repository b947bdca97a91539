//! One process's operations on a segment.
//!
//! # The one rule
//!
//! **The record decides; an index is a hint.** Anybody may change a timer that has no agent, by one
//! compare-and-swap. `format/record/protocol.rs` has every such change.
//!
//! A lock guards an index and never a timer, so a paused holder keeps nobody from a timer:
//!
//! - A **skiplist** may have a timer's entry too early, if the timer was postponed. If the timer is
//!   `LOOSE`, its entry may be anywhere or missing, and polls find it in the loose set instead. No
//!   timer ever has two entries, and only the holder of the list with the entry touches that.
//! - A **queue** may have stale posts. One is believed only if the record is still in that turn.
//! - The **key index** has no lock at all. A hint is believed only if the record has that key.
//!
//! No thread sleeps waiting for a lock while it holds a list's or a queue's. It tries the second
//! lock, and on failure does without or lets go of the first.
//!
//! # The parts
//!
//! Each calls only those above it.
//!
//! | Type | In | Job |
//! |---|---|---|
//! | [`Peer`] | `peer.rs` | Who this process is, who else lives, and taking a lock |
//! | `Records` | `records/` | Committing changes, and the pool. It cannot wait. |
//! | [`Lists`] | `lists/` | Skiplists, the loose set, and the bells of those who poll them |
//! | [`Queues`] | `queue/` | From a service core to a subscriber |
//! | [`Registry`] | `registry.rs` | Slots and callback IDs |
//! | [`Engine`] | `timer/` | A timer's way, from arming to delivery |
//! | [`Keys`] | `keys.rs` | Timers that are named by a key |
//! | [`Recovery`] | `recovery/` | Joining and leaving, deaths, damage and older formats |

mod histogram;
mod keys;
mod lists;
mod peer;
mod queue;
mod records;
mod recovery;
mod registry;
mod timer;

pub use keys::{Keyed, Keys};
pub use lists::{Lists, Outlook, bell_mask};
pub use peer::Peer;
pub use queue::Queues;
pub(crate) use recovery::RecordWriter;
pub use recovery::{Finding, Place, Recovery};
pub use registry::{AdapterSettings, Registry};
pub use timer::*;
