//! Which of several lists has the earliest time: a tree of losers.
//!
//! ```text
//!            [0] 3            the winner
//!            [1] 4            each other node keeps the loser of the match played there
//!       [2] 9     [3] 7
//!       3    9    7    4      the players, which are not stored
//! ```
//!
//! When the winner's time changes, it plays again the losers on its way to the root. That is one
//! comparison for each doubling of the lists, and no branch depends on a time.
//!
//! A node is one word: the time's distance from the least that the tournament began with, and below
//! that the player's number. So times are told apart only up to a horizon, four years of nanoseconds on.

use std::hint::select_unpredictable;

use arrayvec::ArrayVec;

use crate::format::LCORES;

const NUMBER_BITS: u32 = LCORES.ilog2();
const FARTHEST: u64 = u64::MAX >> NUMBER_BITS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Player {
    pub time: u64,
    /// Its place among the times that began the tournament. The lower wins a tie.
    pub number: usize,
}

#[derive(Default)]
pub(super) struct Tournament {
    least: u64,
    /// A power of two of them, so that every replay is as long as the last.
    nodes: ArrayVec<u64, LCORES>,
}

impl Tournament {
    /// Plays every match. It works in place, since moving the tree would cost more.
    #[inline]
    pub fn begin(&mut self, times: &[u64]) {
        self.least = times.iter().copied().fold(u64::MAX, u64::min).min(u64::MAX - FARTHEST);
        self.nodes.clear();
        self.nodes.extend((0..times.len().next_power_of_two()).map(|_| u64::MAX));
        self.nodes[0] = self.play(1, times);
    }

    /// Returns the winner at `node`.
    #[inline]
    fn play(&mut self, node: usize, times: &[u64]) -> u64 {
        if let Some(number) = node.checked_sub(self.nodes.len()) {
            return times.get(number).map_or(u64::MAX, |&time| self.pack(Player { time, number }));
        }
        let (left, right) = (self.play(2 * node, times), self.play(2 * node + 1, times));
        self.nodes[node] = left.max(right);
        left.min(right)
    }

    /// The last time that is told from later ones. A winner past it may be anybody, or nobody, and
    /// the tournament must begin again.
    #[inline]
    pub fn horizon(&self) -> u64 {
        self.least + (FARTHEST - 1)
    }

    #[inline]
    pub fn winner(&self) -> Player {
        self.unpack(self.nodes[0])
    }

    /// Finds the next winner, now that the last one has become `player`.
    #[inline(always)]
    pub fn replay(&mut self, player: Player) -> Player {
        let (mut winner, nodes) = (self.pack(player), self.nodes.as_mut_slice());
        let mut node = (nodes.len() + player.number) / 2;
        while node > 0 {
            let (rival, upset) = (nodes[node], nodes[node] < winner);
            nodes[node] = select_unpredictable(upset, winner, rival);
            winner = select_unpredictable(upset, rival, winner);
            node /= 2;
        }
        nodes[0] = winner;
        self.unpack(winner)
    }

    #[inline]
    fn pack(&self, Player { time, number }: Player) -> u64 {
        time.saturating_sub(self.least).min(FARTHEST) << NUMBER_BITS | number as u64
    }

    #[inline]
    fn unpack(&self, node: u64) -> Player {
        Player { time: self.least + (node >> NUMBER_BITS), number: node as usize % LCORES }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::format::{LATEST, NEVER};

    #[test]
    fn the_winner_has_the_least_time_among_any_number_of_players() {
        let (mut rng, mut tournament) = (fastrand::Rng::with_seed(1), Tournament::default());
        for players in 1..=LCORES {
            let start = rng.u64(..LATEST - 100_000);
            let mut times: Vec<_> = (0..players).map(|_| start + rng.u64(..100)).collect();
            tournament.begin(&times);
            for _ in 0..500 {
                let Player { time, number } = tournament.winner();
                assert_eq!(Some((time, number)), times.iter().copied().zip(0..).min());
                times[number] += rng.u64(..50);
                let next = tournament.replay(Player { time: times[number], number });
                assert_eq!(next, tournament.winner());
            }
        }
    }

    #[test]
    fn times_past_the_horizon_win_only_past_it() {
        let mut tournament = Tournament::default();
        tournament.begin(&[LATEST, 5, LATEST - 1]);
        assert!(tournament.replay(Player { time: NEVER, number: 1 }).time > tournament.horizon());
        tournament.begin(&[LATEST, NEVER, LATEST - 1]);
        assert_eq!(tournament.winner(), Player { time: LATEST - 1, number: 2 });
        assert!(tournament.horizon() >= LATEST);
    }

    #[test]
    fn nobody_wins_without_players() {
        let mut tournament = Tournament::default();
        tournament.begin(&[]);
        assert_eq!(tournament.winner().time, NEVER);
    }
}
