//! What happened between two snapshots.

use crate::escape::printable;
use crate::human::{self, or_dash};
use crate::snapshot::{Figures, Snapshot};

pub struct Interval {
    /// The later snapshot.
    pub snapshot: Snapshot,
    seconds: f64,
    pub total: Figures,
    pub processes: Vec<Row>,
    pub slots: Vec<Row>,
    pub callbacks: Vec<Row>,
}

/// One process, slot or callback ID.
pub struct Row {
    pub labels: [String; 3],
    pub figures: Figures,
}

impl Interval {
    /// With no earlier snapshot of the same segment, nothing has happened yet.
    pub fn new(earlier: Option<&Snapshot>, snapshot: Snapshot) -> Self {
        let now = &snapshot;
        let then = earlier.filter(|earlier| earlier.salt == now.salt).unwrap_or(now);
        let nothing = Figures::default();

        // By list, because a process inherits the counters of whoever had its lcores before it.
        let lists = now.slots.iter().flat_map(|slot| {
            let old = then.slots.iter().find(|old| old.id == slot.id);
            slot.lists.iter().map(move |list| {
                let old = old.and_then(|old| old.lists.iter().find(|old| old.lcore == list.lcore));
                (slot.index, list.lcore, list.figures.since(old.map_or(&nothing, |l| &l.figures)))
            })
        });
        let lists: Vec<_> = lists.collect();
        let sum = |wanted: &dyn Fn(usize, u8) -> bool| -> Figures {
            lists.iter().filter(|list| wanted(list.0, list.1)).map(|list| &list.2).sum()
        };

        let processes = now.processes.iter().map(|process| {
            let name = printable(&process.name) + if process.primary { " (primary)" } else { "" };
            Row {
                labels: [process.pid.to_string(), name, process.lcores.to_string()],
                figures: sum(&|_, lcore| process.lcores.to_bits() >> lcore & 1 != 0),
            }
        });
        let slots = now.slots.iter().map(|slot| {
            let name = or_dash(slot.name.as_deref().map(printable));
            Row {
                labels: [slot.index.to_string(), name, slot.kind.to_owned()],
                figures: sum(&|index, _| index == slot.index),
            }
        });
        let callbacks = now.callbacks.iter().map(|callback| {
            let old = then.callbacks.get(usize::from(callback.id));
            let (id, name) = (callback.id.to_string(), printable(&callback.name));
            Row {
                labels: [id, name, callback.queued.to_string()],
                figures: callback.figures.since(old.map_or(&nothing, |old| &old.figures)),
            }
        });
        Self {
            seconds: now.now_ns.saturating_sub(then.now_ns).max(1) as f64 / 1e9,
            total: sum(&|_, _| true),
            processes: busiest_first(processes),
            slots: busiest_first(slots),
            callbacks: busiest_first(callbacks),
            snapshot,
        }
    }

    /// Armings, cancellations, expiries and missed ticks, each per second.
    pub fn rates(&self, figures: &Figures) -> [String; 4] {
        let counts = [figures.armed, figures.cancelled, figures.fired, figures.missed];
        counts.map(|count| human::count(count as f64 / self.seconds))
    }
}

/// A small terminal shows only the first rows.
fn busiest_first(rows: impl Iterator<Item = Row>) -> Vec<Row> {
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by_key(|Row { figures, .. }| {
        std::cmp::Reverse((figures.armed.saturating_add(figures.fired), figures.pending))
    });
    rows
}
