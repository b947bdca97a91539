//! The demo's account of every arming, kept outside the segment.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, bail};

use super::player::{Note, PASSES, Player};

const PLAYERS: [Player; 2] = [Player::Alice, Player::Bob];

/// The workers' notes come through two pipes, so an expiry may be entered before its arming.
#[derive(Default)]
pub struct Ledger {
    by_arg: BTreeMap<u64, Entry>,
    done_arming: usize,
}

#[derive(Debug, Default)]
struct Entry {
    /// Who armed it, and for whom.
    route: Option<(Player, Player)>,
    cancelled: bool,
    /// Who got it, and how many nanoseconds late.
    deliveries: Vec<(Player, i64)>,
}

impl Ledger {
    pub fn enter(&mut self, player: Player, note: Note) {
        match note {
            Note::Armed { arg, to } => self.entry(arg).route = Some((player, to)),
            Note::Cancelled { arg } => self.entry(arg).cancelled = true,
            Note::Fired { arg, late_ns } => self.entry(arg).deliveries.push((player, late_ns)),
            Note::AllArmed => self.done_arming += 1,
            Note::Remark(_) => {}
        }
    }

    fn entry(&mut self, arg: u64) -> &mut Entry {
        self.by_arg.entry(arg).or_default()
    }

    /// Whether every arming has been made, and has ended.
    pub fn is_settled(&self) -> bool {
        let has_ended = |e: &Entry| e.route.is_some() && (e.cancelled || !e.deliveries.is_empty());
        self.done_arming == PLAYERS.len()
            && self.by_arg.contains_key(&PASSES)
            && self.by_arg.values().all(has_ended)
    }

    /// Fails unless each arming was cancelled, or else delivered once, rightly and not early.
    pub fn verify(&self) -> Result<()> {
        for (arg, entry) in &self.by_arg {
            match (entry.route, entry.cancelled, &entry.deliveries[..]) {
                (Some(_), true, []) => {}
                (Some((_, to)), false, &[(receiver, 0..)]) if receiver == to => {}
                _ => bail!("the timer with argument {arg} went wrong: {entry:?}"),
            }
        }
        Ok(())
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "from   to     armed  cancelled  delivered  median lateness")?;
        for (from, to) in PLAYERS.into_iter().flat_map(|from| PLAYERS.map(|to| (from, to))) {
            let entries = || self.by_arg.values().filter(|entry| entry.route == Some((from, to)));
            let (armed, cancelled) = (entries().count(), entries().filter(|e| e.cancelled).count());
            let mut late: Vec<_> = entries().flat_map(|e| &e.deliveries).map(|d| d.1).collect();
            late.sort_unstable();
            let (delivered, median) = (late.len(), late.get(late.len() / 2).unwrap_or(&0) / 1000);
            writeln!(
                f,
                "{from:<6} {to:<6} {armed:>5} {cancelled:>10} {delivered:>10} {median:>13} µs"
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
        let fired = |player, late_ns| (player, Note::Fired { arg: 1, late_ns });
        let cancelled = || (Alice, Note::Cancelled { arg: 1 });
        let cases = [
            (vec![fired(Bob, 0)], true),
            (vec![cancelled()], true),
            (vec![], false),
            (vec![fired(Bob, -1)], false),
            (vec![fired(Alice, 5)], false),
            (vec![fired(Bob, 5), fired(Bob, 9)], false),
            (vec![cancelled(), fired(Bob, 5)], false),
        ];
        for (notes, passes) in cases {
            let mut ledger = Ledger::default();
            ledger.enter(Alice, Note::Armed { arg: 1, to: Bob });
            notes.into_iter().for_each(|(player, note)| ledger.enter(player, note));
            assert_eq!(ledger.verify().is_ok(), passes, "{:?}", ledger.by_arg);
        }
    }
}
