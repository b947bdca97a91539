//! What goes wrong, and what puts it right.
//!
//! | Cause | Cure |
//! |---|---|
//! | A list's holder is paused | `loose.rs` keeps what changes meanwhile; `evacuate.rs` finds what falls due |
//! | A process dies | `repair.rs` for each lock that it held; `reclaim.rs` for the rest |
//! | Bytes are overwritten | `check.rs` finds them; `damage.rs` rebuilds |
//! | The segment is an earlier release's | `migrate.rs` writes its timers into a new one |

pub(super) mod check;
mod damage;
mod evacuate;
pub(super) mod loose;
pub(super) mod migrate;
mod reclaim;
mod repair;
