//! The one door for shmtimer's own crates. It changes without notice.

use std::path::Path;

use shmtimer_layout::Fault;
use shmtimer_layout::format::{Holder, List, Segment};
use shmtimer_linux::{Engine, Mapping};

use crate::messages::{self, Messenger};
use crate::{AttachOptions, CallbackId, Client, Lcore, Location, Result, Stats, TimerInfo};

pub use crate::messages::packet::{Packet, decode};

/// What lies under a [`Client`].
pub trait ClientInternals {
    /// Its engine, unless this is a forked child.
    fn engine(&self) -> Result<&Engine<'_>>;

    /// The segment's file.
    fn mapping(&self) -> &Mapping;

    /// Puts a fault of the engine into words.
    fn explain<T>(&self, outcome: Result<T, Fault>) -> Result<T>;

    /// Has detaching search the segment for whatever is still in this process's name.
    fn require_sweep(&self);

    /// Takes back the expiries of `runner` if it keeps being met and is dead.
    fn reclaim_runner(&self, runner: Holder) -> bool;
}

impl ClientInternals for Client {
    #[inline(always)]
    fn engine(&self) -> Result<&Engine<'_>> {
        Client::engine(self)
    }

    fn mapping(&self) -> &Mapping {
        Client::mapping(self)
    }

    #[inline]
    fn explain<T>(&self, outcome: Result<T, Fault>) -> Result<T> {
        Client::explain(self, outcome)
    }

    fn require_sweep(&self) {
        Client::require_sweep(self);
    }

    fn reclaim_runner(&self, runner: Holder) -> bool {
        Client::reclaim_runner(self, runner)
    }
}

/// The steps of [`AttachOptions::attach`], for whoever has mapped the segment already.
pub trait AttachInternals {
    /// Refuses a core list that this host cannot run.
    fn check(&self) -> Result<()>;

    /// Without a core list, takes the highest lcore that is free, and not the lowest.
    fn highest_lcore(self) -> Self;

    /// Attaches to a mapped segment, and pins nothing. Without a core list it takes the first
    /// free one of `spare`.
    fn join(
        &self,
        location: &Location,
        mapping: Mapping,
        spare: impl Iterator<Item = Lcore>,
    ) -> Result<Client>;
}

impl AttachInternals for AttachOptions {
    fn check(&self) -> Result<()> {
        AttachOptions::check(self)
    }

    fn highest_lcore(mut self) -> Self {
        self.highest_lcore = true;
        self
    }

    fn join(
        &self,
        location: &Location,
        mapping: Mapping,
        spare: impl Iterator<Item = Lcore>,
    ) -> Result<Client> {
        AttachOptions::join(self, location, mapping, spare)
    }
}

/// The primary's messenger, replacing any stale socket in `dir`. The caller must be the only
/// primary. The socket is for its owner alone, or for `group` too.
pub fn listen(dir: &Path, group: Option<u32>) -> Result<Messenger, messages::Error> {
    Messenger::listen(dir, group)
}

/// A secondary's messenger, with no segment.
pub fn connect(dir: &Path) -> Result<Messenger, messages::Error> {
    Messenger::connect(dir)
}

/// The sums for some lists, for an observer that has not attached.
pub fn list_stats<'a>(lists: impl IntoIterator<Item = &'a List>) -> Stats {
    Stats::of_lists(lists)
}

/// The sums for a callback ID, for an observer that has not attached.
pub fn callback_stats(segment: &Segment, id: CallbackId) -> Stats {
    Stats::of_callback(segment, id)
}

/// The timer in record `index`, for an observer that has not attached.
pub fn timer_info(segment: &Segment, index: u32) -> Result<Option<TimerInfo>, Fault> {
    Ok(segment.describe(index)?.map(|timer| TimerInfo::new(segment, timer)))
}
