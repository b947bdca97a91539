//! What a snapshot holds. This is also the JSON of `status`, so the serialized fields are for ever.

use std::path::PathBuf;

use serde::{Serialize, Serializer};
use shmtimer::{Lcore, Lcores, SlotId};
use shmtimer_layout::format::Holder;

use super::figures::Figures;

#[derive(Serialize)]
pub struct Snapshot {
    pub file_prefix: String,
    /// The segment's file, with links followed.
    #[serde(skip)]
    pub path: PathBuf,
    /// Tells this segment from another that takes its place.
    #[serde(skip)]
    pub salt: u32,
    pub bytes: u64,
    /// The part of those that keys have taken.
    pub key_memory_bytes: u64,
    pub hugepages: bool,
    pub page_size: u64,
    pub clock_source: Option<String>,
    pub now_ns: u64,
    pub recoveries: u64,
    pub timers: Timers,
    pub processes: Vec<Process>,
    pub slots: Vec<Slot>,
    pub callbacks: Vec<Callback>,
    pub holdings: Vec<Holding>,
    pub warnings: Vec<Warning>,
}

impl Snapshot {
    pub fn primary(&self) -> Option<&Process> {
        self.processes.iter().find(|process| process.primary)
    }
}

#[derive(Serialize)]
pub struct Timers {
    pub capacity: u64,
    pub allocated: u64,
    /// Armed: on a list, in a queue or being delivered.
    pub pending: u64,
}

/// The allocated timers that have one owner and one callback ID.
#[derive(Serialize)]
pub struct Holding {
    /// The PID of the process that they go with, unless they are detached.
    pub owner: Option<u32>,
    pub owner_name: Option<String>,
    /// The name of their callback ID, unless they are idle.
    pub callback: Option<String>,
    pub allocated: u64,
    pub queued: u64,
}

/// A live process, with the figures of the lists of its lcores.
#[derive(Serialize)]
pub struct Process {
    #[serde(skip)]
    pub holder: Holder,
    pub pid: u32,
    pub name: String,
    pub primary: bool,
    #[serde(serialize_with = "lcore_ids")]
    pub lcores: Lcores,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Serialize)]
pub struct Slot {
    #[serde(skip)]
    pub id: SlotId,
    pub index: usize,
    pub name: Option<String>,
    pub kind: &'static str,
    /// Whether service cores have been told to leave it alone.
    #[serde(skip)]
    pub stopped: bool,
    #[serde(flatten)]
    pub figures: Figures,
    /// Those that have been used.
    pub lists: Vec<List>,
}

#[derive(Serialize)]
pub struct List {
    pub lcore: u8,
    #[serde(flatten)]
    pub figures: Figures,
    /// How long its earliest timer has been due. It is zero on a caller's clock.
    #[serde(skip)]
    pub overdue_ns: u64,
}

#[derive(Serialize)]
pub struct Callback {
    pub id: u16,
    pub name: String,
    /// The PID of a live process that reads its queue.
    pub subscriber: Option<u32>,
    /// The PID for each of its subscriptions, of which there are several if they are shared.
    pub subscribers: Vec<u32>,
    pub queued: u64,
    #[serde(flatten)]
    pub figures: Figures,
    /// How long the oldest expiry in its queue has been due.
    #[serde(skip)]
    pub overdue_ns: u64,
}

#[derive(Serialize)]
pub struct Warning {
    pub kind: Trouble,
    /// The process to look at, if there is one.
    pub pid: Option<u32>,
    /// The cause and the cure. Names in it are quoted and escaped.
    pub message: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    NoPrimary,
    PausedHolder,
    OverdueList,
    UnreadQueue,
    SlotsFull,
    TimersLow,
}

impl Trouble {
    pub const ALL: [Self; 6] = [
        Self::NoPrimary,
        Self::PausedHolder,
        Self::OverdueList,
        Self::UnreadQueue,
        Self::SlotsFull,
        Self::TimersLow,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::NoPrimary => "no_primary",
            Self::PausedHolder => "paused_holder",
            Self::OverdueList => "overdue_list",
            Self::UnreadQueue => "unread_queue",
            Self::SlotsFull => "slots_full",
            Self::TimersLow => "timers_low",
        }
    }
}

impl Serialize for Trouble {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

fn lcore_ids<S: Serializer>(lcores: &Lcores, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(lcores.iter().map(Lcore::id))
}
