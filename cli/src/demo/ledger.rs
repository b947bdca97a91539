//! The demo's account of every arming, kept outside the segment.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result, bail, ensure};
use shmtimer::Lcores;

use super::player::{Note, PASSES, PLAYERS, Player, Seat};
use crate::human::or_dash;

/// Each worker's notes come through its own pipe, so an expiry may be entered before its arming.
#[derive(Default)]
pub struct Ledger {
    by_arg: BTreeMap<u64, Entry>,
    /// In the order of [`PLAYERS`]. A worker has none until it has armed all its timers.
    seats: [Option<Seat>; PLAYERS.len()],
}

#[derive(Debug, Default)]
struct Entry {
    /// Who armed it, and for whom.
    route: Option<(Player, Player)>,
    cancelled: bool,
    deliveries: Vec<Delivery>,
}

#[derive(Debug)]
struct Delivery {
    receiver: Player,
    late_ns: i64,
    list: u8,
}

impl Ledger {
    pub fn enter(&mut self, player: Player, note: Note) {
        match note {
            Note::Armed { arg, to } => self.entry(arg).route = Some((player, to)),
            Note::Cancelled { arg } => self.entry(arg).cancelled = true,
            Note::Fired { arg, late_ns, list } => {
                self.entry(arg).deliveries.push(Delivery { receiver: player, late_ns, list });
            }
            Note::AllArmed(seat) => self.seats[player as usize] = Some(seat),
            Note::Remark(_) => {}
        }
    }

    fn entry(&mut self, arg: u64) -> &mut Entry {
        self.by_arg.entry(arg).or_default()
    }

    fn lcore(&self, player: Player) -> Option<u8> {
        self.seats[player as usize].map(|seat| seat.lcore)
    }

    /// Whether every arming has been made, and has ended.
    pub fn is_settled(&self) -> bool {
        let has_ended = |e: &Entry| e.route.is_some() && (e.cancelled || !e.deliveries.is_empty());
        self.seats.iter().all(Option::is_some)
            && self.by_arg.contains_key(&PASSES)
            && self.by_arg.values().all(has_ended)
    }

    /// Fails unless each arming was cancelled, or else delivered once: from the list of the worker
    /// that armed it, to its addressee, and not early.
    pub fn verify(&self) -> Result<()> {
        for (arg, entry) in &self.by_arg {
            match (entry.route, entry.cancelled, &entry.deliveries[..]) {
                (Some(_), true, []) => {}
                (Some((from, to)), false, &[Delivery { receiver, late_ns: 0.., list }])
                    if receiver == to && Some(list) == self.lcore(from) => {}
                _ => bail!("the timer with argument {arg} went wrong: {entry:?}"),
            }
        }
        Ok(())
    }

    /// The slot and the lists that the workers used. Fails unless each had its own list of one slot.
    pub fn lists(&self) -> Result<(usize, Lcores)> {
        let seats: Vec<_> = self.seats.iter().flatten().collect();
        let slot = seats.first().context("no worker has armed its timers")?.slot;
        let lists = Lcores::from_bits(seats.iter().fold(0, |bits, seat| bits | 1 << seat.lcore));
        ensure!(
            lists.len() == PLAYERS.len() && seats.iter().all(|seat| seat.slot == slot),
            "the workers did not each have their own list of one slot: {seats:?}"
        );
        Ok((slot, lists))
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "from   to     armed  cancelled  delivered  median lateness  list")?;
        for (from, to) in PLAYERS.into_iter().flat_map(|from| [(from, from), (from, from.next())]) {
            let entries = || self.by_arg.values().filter(|entry| entry.route == Some((from, to)));
            let (armed, cancelled) = (entries().count(), entries().filter(|e| e.cancelled).count());
            let mut late: Vec<_> =
                entries().flat_map(|e| &e.deliveries).map(|d| d.late_ns).collect();
            late.sort_unstable();
            let (delivered, median) = (late.len(), late.get(late.len() / 2).unwrap_or(&0) / 1000);
            let list = or_dash(self.lcore(from));
            writeln!(
                f,
                "{from:<6} {to:<6} {armed:>5} {cancelled:>10} {delivered:>10} {median:>13} µs {list:>5}"
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Player::{Alice, Bob};
    use super::*;

    #[test]
    fn only_one_timely_delivery_to_the_addressee_or_a_cancel_passes() {
        let fired = |player, late_ns| (player, Note::Fired { arg: 1, late_ns, list: 3 });
        let cancelled = || (Alice, Note::Cancelled { arg: 1 });
        let cases = [
            (vec![fired(Bob, 0)], true),
            (vec![cancelled()], true),
            (vec![], false),
            (vec![(Bob, Note::Fired { arg: 1, late_ns: 0, list: 4 })], false),
            (vec![fired(Bob, -1)], false),
            (vec![fired(Alice, 5)], false),
            (vec![fired(Bob, 5), fired(Bob, 9)], false),
            (vec![cancelled(), fired(Bob, 5)], false),
        ];
        for (notes, passes) in cases {
            let mut ledger = Ledger::default();
            ledger.enter(Alice, Note::Armed { arg: 1, to: Bob });
            ledger.enter(Alice, Note::AllArmed(Seat { slot: 1, lcore: 3 }));
            notes.into_iter().for_each(|(player, note)| ledger.enter(player, note));
            assert_eq!(ledger.verify().is_ok(), passes, "{:?}", ledger.by_arg);
        }
    }

    #[test]
    fn only_distinct_lists_of_one_slot_pass() {
        let lists = |seats: [(usize, u8); 4]| {
            let mut ledger = Ledger::default();
            for (player, (slot, lcore)) in PLAYERS.into_iter().zip(seats) {
                ledger.enter(player, Note::AllArmed(Seat { slot, lcore }));
            }
            ledger.lists().ok()
        };
        assert_eq!(lists([(1, 2), (1, 0), (1, 3), (1, 1)]), Some((1, Lcores::from_bits(0b1111))));
        assert_eq!(lists([(1, 2), (1, 0), (1, 2), (1, 1)]), None);
        assert_eq!(lists([(1, 2), (1, 0), (2, 3), (1, 1)]), None);
    }
}
