//! Which of several lists has the earliest key: a tree of losers.
//!
//! ```text
//!            [0] 3            the winner
//!            [1] 4            each other node keeps the loser of the match played there
//!       [2] 9     [3] 7
//!       3    9    7    4      the players, which are not stored
//! ```
//!
//! When the winner's key changes, it plays again the losers on its way to the root. That is one
//! comparison for each doubling of the lists, and no branch depends on a key.

use std::hint::select_unpredictable;

use arrayvec::ArrayVec;

use crate::format::{LCORES, NEVER};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Player {
    pub key: u64,
    /// Its place among the keys that began the tournament.
    pub number: usize,
}

/// A power of two of nodes, so that every replay is as long as the last.
#[derive(Default)]
pub(super) struct Tournament(ArrayVec<Player, LCORES>);

impl Tournament {
    /// Plays every match among `players`. It works in place, since moving the tree would cost more.
    #[inline]
    pub fn begin(&mut self, players: usize, key: impl Fn(usize) -> u64) {
        let player =
            |number| Player { key: if number < players { key(number) } else { NEVER }, number };
        self.0.clear();
        self.0.extend((0..players.next_power_of_two()).map(|_| Player { key: NEVER, number: 0 }));
        self.0[0] = self.play(1, &player);
    }

    /// Returns the winner at `node`.
    #[inline]
    fn play(&mut self, node: usize, player: &impl Fn(usize) -> Player) -> Player {
        if let Some(number) = node.checked_sub(self.0.len()) {
            return player(number);
        }
        let (left, right) = (self.play(2 * node, player), self.play(2 * node + 1, player));
        let winner;
        (winner, self.0[node]) = ranked(left, right);
        winner
    }

    /// If its key is `NEVER`, it may be none of the players.
    #[inline(always)]
    pub fn winner(&self) -> Player {
        self.0[0]
    }

    /// Finds the next winner, now that the last one has become `player`. It stays ahead of its equals.
    #[inline(always)]
    pub fn replay(&mut self, mut player: Player) -> Player {
        let nodes = self.0.as_mut_slice();
        let mut node = (nodes.len() + player.number) / 2;
        while node > 0 {
            (player, nodes[node]) = ranked(player, nodes[node]);
            node /= 2;
        }
        nodes[0] = player;
        player
    }
}

/// The winner and the loser. A tie goes to `first`.
#[inline(always)]
fn ranked(first: Player, second: Player) -> (Player, Player) {
    let upset = second.key < first.key;
    let pick = |this: Player, otherwise: Player| Player {
        key: select_unpredictable(upset, this.key, otherwise.key),
        number: select_unpredictable(upset, this.number, otherwise.number),
    };
    (pick(second, first), pick(first, second))
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_winner_has_the_least_key_among_any_number_of_players() {
        let (mut rng, mut tournament) = (fastrand::Rng::with_seed(1), Tournament::default());
        for players in 1..=LCORES {
            let mut keys: Vec<_> = (0..players).map(|_| rng.u64(..100)).collect();
            tournament.begin(players, |number| keys[number]);
            for _ in 0..500 {
                let Player { key, number } = tournament.winner();
                assert_eq!((key, key), (keys[number], *keys.iter().min().unwrap()));
                keys[number] = (key + rng.u64(..50)).saturating_sub(5);
                let next = tournament.replay(Player { key: keys[number], number });
                assert_eq!(next, tournament.winner());
            }
        }
    }

    #[test]
    fn a_winner_stays_ahead_of_its_equals() {
        let mut tournament = Tournament::default();
        tournament.begin(5, |number| if number == 3 { 1 } else { 7 });
        let tied = Player { key: 7, number: 3 };
        assert_eq!(tournament.replay(tied), tied);
    }

    #[test]
    fn nobody_wins_without_players() {
        let mut tournament = Tournament::default();
        tournament.begin(0, |_| unreachable!());
        assert_eq!(tournament.winner().key, NEVER);
    }
}
