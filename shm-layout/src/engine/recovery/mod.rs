//! What goes wrong, and what puts it right. A list or a queue repairs itself when its lock is taken
//! from a dead holder.
//!
//! | Cause | Cure |
//! |---|---|
//! | A process comes or goes | `membership.rs` |
//! | A process dies | `reclaim.rs` takes back what it held |
//! | Bytes are overwritten | `check.rs` finds them; `damage.rs` rebuilds |
//! | The segment is an earlier release's | `migrate.rs` writes its timers into a new one |

mod check;
mod damage;
mod membership;
mod migrate;
mod reclaim;

pub use check::{Finding, Place};
pub(crate) use migrate::RecordWriter;

use super::timer::Engine;
use crate::Host;

pub struct Recovery<'e, 'a, H>(&'e Engine<'a, H>);

impl<'a, H: Host> Engine<'a, H> {
    pub fn recovery(&self) -> Recovery<'_, 'a, H> {
        Recovery(self)
    }
}
