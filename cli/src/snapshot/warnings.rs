//! What in a snapshot is making timers late, or soon will.

use serde::{Serialize, Serializer};
use shmtimer::SlotKind;
use shmtimer_layout::format::Holder;

use super::locks::{Guarded, PATIENCE};
use super::{Callback, List, Process, Slot, Snapshot};
use crate::human;

/// A timer that has been due for less than this is late, but not yet neglected.
const NEGLECTED_NS: u64 = 250_000_000;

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
}

impl Trouble {
    pub const ALL: [Self; 4] =
        [Self::NoPrimary, Self::PausedHolder, Self::OverdueList, Self::UnreadQueue];

    pub fn name(self) -> &'static str {
        match self {
            Self::NoPrimary => "no_primary",
            Self::PausedHolder => "paused_holder",
            Self::OverdueList => "overdue_list",
            Self::UnreadQueue => "unread_queue",
        }
    }
}

impl Serialize for Trouble {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// Causes come before their effects.
pub(super) fn find(snapshot: &Snapshot, stuck: &[(Guarded, Holder)]) -> Vec<Warning> {
    let paused = stuck.iter().filter_map(|&(lock, holder)| paused_holder(snapshot, lock, holder));
    let lists = snapshot.slots.iter().flat_map(|slot| slot.lists.iter().map(move |l| (slot, l)));
    let overdue = lists.filter_map(|(slot, list)| overdue_list(snapshot, slot, list));
    let unread = snapshot.callbacks.iter().filter_map(unread_queue);
    no_primary(snapshot).into_iter().chain(paused).chain(overdue).chain(unread).collect()
}

fn no_primary(snapshot: &Snapshot) -> Option<Warning> {
    snapshot.primary().is_none().then(|| Warning {
        kind: Trouble::NoPrimary,
        pid: None,
        message: format!(
            "no primary is running, so served slots deliver nothing; start one with \
             `shmtimer primary --file-prefix {}`",
            snapshot.file_prefix
        ),
    })
}

/// A dead holder is no trouble: whoever next wants its lock takes it.
fn paused_holder(snapshot: &Snapshot, lock: Guarded, holder: Holder) -> Option<Warning> {
    let process = snapshot.processes.iter().find(|process| process.holder == holder)?;
    let guarded = match lock {
        Guarded::Registry => "the slot and callback tables".to_owned(),
        Guarded::List(id) => format!("the list of lcore {} in slot {}", id.lcore(), id.slot()),
        Guarded::Queue(id) => format!("the queue of callback ID {}", id.0),
    };
    let message = format!(
        "{} is paused or starved of CPU: it has held the lock on {guarded} for over {PATIENCE:?}; \
         let it continue, or kill it",
        named(process)
    );
    Some(Warning { kind: Trouble::PausedHolder, pid: Some(process.pid), message })
}

fn overdue_list(snapshot: &Snapshot, slot: &Slot, list: &List) -> Option<Warning> {
    if list.overdue_ns < NEGLECTED_NS {
        return None;
    }
    let served = slot.id.kind() == SlotKind::Served;
    let holds = |process: &&Process| process.lcores.iter().any(|lcore| lcore.id() == list.lcore);
    let suspect = if served { snapshot.primary() } else { snapshot.processes.iter().find(holds) };
    let call = if slot.index == 0 { "manage" } else { "alt_manage" };
    let cause = match suspect {
        _ if served && slot.stopped => "its event adapter is stopped; start it".to_owned(),
        None if served => "there is no primary to poll it".to_owned(),
        Some(_) if served => "the primary is paused, behind, or kept out by a lock".to_owned(),
        None => format!("nobody polls it or holds that lcore; some process must call {call}"),
        Some(process) => {
            format!(
                "nobody polls it; {}, which holds that lcore, should call {call}",
                named(process)
            )
        }
    };
    let name = slot.name.as_ref().map(|name| format!(" ({name:?})")).unwrap_or_default();
    let message = format!(
        "the list of lcore {} in slot {}{name} is overdue by {}: {cause}",
        list.lcore,
        slot.index,
        human::nanos(list.overdue_ns)
    );
    Some(Warning { kind: Trouble::OverdueList, pid: suspect.map(|process| process.pid), message })
}

fn unread_queue(callback: &Callback) -> Option<Warning> {
    let cause = match callback.subscriber {
        None if callback.queued > 0 => {
            "nobody subscribes to it; start its consumer, or read it with `shmtimer watch`".into()
        }
        Some(pid) if callback.overdue_ns >= NEGLECTED_NS => {
            format!("its subscriber, process {pid}, is not reading it or is behind")
        }
        _ => return None,
    };
    let message = format!(
        "the queue of callback {:?} holds {}, the oldest due {} ago: {cause}",
        callback.name,
        human::plural(callback.queued, "expiry", "expiries"),
        human::nanos(callback.overdue_ns)
    );
    Some(Warning { kind: Trouble::UnreadQueue, pid: callback.subscriber, message })
}

fn named(process: &Process) -> String {
    format!("process {} ({:?})", process.pid, process.name)
}
