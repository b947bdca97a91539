//! What in a snapshot is making timers late, or soon will.

use shmtimer::{Location, SlotKind};
use shmtimer_layout::format::{Holder, MAX_TIMERS, SLOTS};

use super::locks::{Guarded, PATIENCE};
use super::model::{Callback, Holding, List, Process, Slot, Snapshot, Trouble, Warning};
use crate::flags::command;
use crate::human;

/// A timer that has been due for less than this is late, but not yet neglected.
const NEGLECTED_NS: u64 = 250_000_000;
/// The share of the capacity, in percent, from which timers are running out.
const NEARLY_FULL: u64 = 90;

/// Causes come before their effects.
pub(super) fn find(
    snapshot: &Snapshot,
    location: &Location,
    stuck: &[(Guarded, Holder)],
) -> Vec<Warning> {
    let paused = stuck.iter().filter_map(|&(lock, holder)| paused_holder(snapshot, lock, holder));
    let lists = snapshot.slots.iter().flat_map(|slot| slot.lists.iter().map(move |l| (slot, l)));
    let overdue = lists.filter_map(|(slot, list)| overdue_list(snapshot, location, slot, list));
    let unread = snapshot.callbacks.iter().filter_map(unread_queue);
    let late = no_primary(snapshot).into_iter().chain(paused).chain(overdue).chain(unread);
    late.chain(slots_full(snapshot, location)).chain(timers_low(snapshot, location)).collect()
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
        Guarded::Spare(_) => "a timer that it was changing".to_owned(),
        Guarded::QueueHead(id) | Guarded::QueueTail(id) => {
            format!("the queue of callback ID {}", id.0)
        }
    };
    let message = format!(
        "{} is paused or starved of CPU: it has held the lock on {guarded} for over {PATIENCE:?}; \
         let it continue, or kill it",
        named(process)
    );
    Some(Warning { kind: Trouble::PausedHolder, pid: Some(process.pid), message })
}

fn overdue_list(
    snapshot: &Snapshot,
    location: &Location,
    slot: &Slot,
    list: &List,
) -> Option<Warning> {
    if list.overdue_ns < NEGLECTED_NS {
        return None;
    }
    let served = slot.id.kind() == SlotKind::Served;
    let holds = |process: &&Process| process.lcores.iter().any(|lcore| lcore.id() == list.lcore);
    let suspect = if served { snapshot.primary() } else { snapshot.processes.iter().find(holds) };
    // Neither a primary nor any other of our commands ever polls a slot that is not served.
    let never_polls =
        |process: &Process| !served && (process.primary || process.name == "shmtimer");
    let (listing, cancel) = (command("status --timers", location), command("cancel ID", location));
    let call = if slot.index == 0 { "manage" } else { "alt_manage" };
    let cause = match suspect {
        _ if served && slot.stopped => "its event adapter is stopped; start it".to_owned(),
        None if served => "there is no primary to poll it".to_owned(),
        Some(_) if served => "the primary is paused, behind, or kept out by a lock".to_owned(),
        None => format!(
            "nobody polls it or holds that lcore; start a program that holds it and calls {call}, \
             or find its timers with {listing} and free each with {cancel}"
        ),
        Some(process) if never_polls(process) => format!(
            "that lcore is held by {}, and shmtimer itself polls only served slots; arm such \
             timers in a served slot, or on an lcore whose program calls {call}; find these with \
             {listing} and free each with {cancel}",
            if process.primary { "the primary".to_owned() } else { named(process) }
        ),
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
    let pid = suspect.filter(|process| !never_polls(process)).map(|process| process.pid);
    Some(Warning { kind: Trouble::OverdueList, pid, message })
}

fn unread_queue(callback: &Callback) -> Option<Warning> {
    let cause = match callback.subscriber {
        None if callback.queued > 0 => {
            "nobody subscribes to it; start its consumer, or read it with `shmtimer watch`".into()
        }
        Some(_) if callback.overdue_ns >= NEGLECTED_NS && callback.subscribers.len() > 1 => {
            format!(
                "its {} subscribers are not reading it or are behind",
                callback.subscribers.len()
            )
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

fn slots_full(snapshot: &Snapshot, location: &Location) -> Option<Warning> {
    (snapshot.slots.len() == SLOTS).then(|| {
        let cure = idle_slots(snapshot, location).unwrap_or_else(|| {
            format!("free one that is no longer used with {}", command("free-slot SLOT", location))
        });
        let message = format!("all {SLOTS} slots are taken; {cure}");
        Warning { kind: Trouble::SlotsFull, pid: None, message }
    })
}

fn timers_low(snapshot: &Snapshot, location: &Location) -> Option<Warning> {
    let (allocated, capacity) = (snapshot.timers.allocated, snapshot.timers.capacity);
    if allocated * 100 < capacity * NEARLY_FULL {
        return None;
    }
    let most: Vec<_> = snapshot.holdings.iter().take(3).map(held).collect();
    let grow = roomier(snapshot)
        .map(|resize| format!(", or grow the segment with {}", command(&resize, location)));
    let message = format!(
        "{allocated} of {capacity} timers are allocated ({}%), among them {}; free some{}",
        allocated * 100 / capacity,
        most.join(", "),
        grow.unwrap_or_default()
    );
    Some(Warning { kind: Trouble::TimersLow, pid: snapshot.holdings.first()?.owner, message })
}

/// The arguments that would double the capacity, unless it is the largest.
pub fn roomier(snapshot: &Snapshot) -> Option<String> {
    let (capacity, most) = (snapshot.timers.capacity, u64::from(MAX_TIMERS));
    (capacity < most).then(|| format!("resize --max-timers {}", most.min(2 * capacity)))
}

fn held(Holding { owner, owner_name, callback, allocated, queued }: &Holding) -> String {
    let whose = match owner.zip(owner_name.as_ref()) {
        Some((pid, name)) => format!("of process {pid} ({name:?})"),
        None => "detached".to_owned(),
    };
    match callback {
        None => format!("{allocated} {whose} and idle"),
        Some(name) if *queued == 0 => format!("{allocated} {whose} for callback {name:?}"),
        Some(name) => format!("{allocated} {whose} for callback {name:?} ({queued} queued)"),
    }
}

/// Advice on slots that a crash may have left. No slot records who uses it, so the user must judge.
pub fn idle_slots(snapshot: &Snapshot, location: &Location) -> Option<String> {
    let idle = |slot: &&Slot| slot.index != 0 && slot.name.is_none() && slot.figures.pending == 0;
    let indexes: Vec<_> = snapshot.slots.iter().filter(idle).map(|s| s.index.to_string()).collect();
    (!indexes.is_empty()).then(|| {
        format!(
            "{} no name and no timers; unless a running program uses them, free such slots with {}",
            human::plural(indexes.len() as u64, "slot has", "slots have"),
            command(&format!("free-slot {}", indexes.join(" ")), location)
        )
    })
}

fn named(process: &Process) -> String {
    format!("process {} ({:?})", process.pid, process.name)
}
