//! A timer's way, in this order: `allocate.rs`, `arm.rs`, `merge.rs` and `take.rs`, then `poll.rs` or
//! in a served slot `post.rs` and `receive.rs`, and `delivery.rs`. `lookout.rs` lets it pass a backlog,
//! `cancel.rs` ends it early, and `give_back.rs` has it come again. `event.rs` arms and cancels in bursts.

mod allocate;
mod arm;
mod cancel;
mod delivery;
mod event;
mod give_back;
mod lookout;
mod merge;
mod poll;
mod post;
mod read;
mod receive;
mod take;
mod tournament;

pub use arm::Arming;
pub(super) use cancel::Fate;
pub use cancel::Found;
pub use delivery::{Expiry, Receipt, Ticket};
pub use event::{Burst, EventCell, EventPhase, EventRefusal};
pub use post::Poster;
pub use receive::Precision;
pub use take::{Limits, Polled};

use std::ops::Deref;
use std::sync::Mutex;

use super::lists::Lists;
use super::peer::Peer;
use super::queue::Queues;
use super::records::{Records, Timer};
use super::registry::Registry;
use crate::Host;
use crate::format::{Holder, Phase, Runner, State};

/// The calls on timers, and the way to the other parts.
pub struct Engine<'a, H> {
    pub(super) peer: Peer<'a, H>,
    leftovers: Mutex<Vec<merge::Leftovers>>,
}

impl<'a, H> Deref for Engine<'a, H> {
    type Target = Peer<'a, H>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.peer
    }
}

impl<'a, H: Host> Engine<'a, H> {
    pub(super) fn new(peer: Peer<'a, H>) -> Self {
        Self { peer, leftovers: Mutex::default() }
    }

    #[inline]
    pub(super) fn records(&self) -> Records<'_, 'a> {
        Records::new(&self.segment)
    }

    #[inline]
    pub fn lists(&self) -> Lists<'_, 'a, H> {
        Lists(self)
    }

    #[inline]
    pub fn queues(&self) -> Queues<'_, 'a, H> {
        Queues(self)
    }

    #[inline]
    pub fn registry(&self) -> Registry<'_, 'a, H> {
        Registry(self)
    }

    /// The process that is delivering `timer`, unless it is the calling thread that does.
    #[inline]
    fn other_runner(&self, timer: Timer<'a>, state: State) -> Option<Holder> {
        let process = state.process().filter(|_| state.is(Phase::Running))?;
        let is_caller = process == self.me.index()
            && self.records().runner_word(timer, state).load() == Runner::new(self.host.thread()).0;
        (!is_caller).then(|| self.holder_at(process))
    }
}
