//! What the producers do with keys.
//!
//! A producer alone arms its own keys, so it can tell when one is lost: a key may lack a timer only
//! if its arming was handled or cancelled. All of them fight over the common keys. Of either kind, a
//! key is doubled if two timers that it was seen to have are both still there.

use shmtimer::{Arm, CallbackId, Error, SlotId, StopOutcome, TimerId};

use super::PRODUCERS;
use super::ledger::{COMMON_KEYS, Cell, Mark, OWN_KEYS, Word};
use super::players::Player;

/// Keys are numbered from one, and have every length.
pub fn key_bytes(number: u64) -> Vec<u8> {
    format!("{number:0width$}", width = number as usize % 64 + 1).into_bytes()
}

struct Key {
    number: u64,
    bytes: Vec<u8>,
    slot: SlotId,
    callback: CallbackId,
}

impl Player {
    fn key(&self, index: usize) -> Key {
        let (number, (slot, callback)) = (index as u64 + 1, self.routes[index % self.routes.len()]);
        Key { number, bytes: key_bytes(number), slot, callback }
    }

    fn own_key(&self, index: usize) -> (Key, &'static Cell) {
        (self.key(self.index * OWN_KEYS + index), &self.ledger.own_keys[self.index][index])
    }

    fn find(&self, key: &Key) -> Option<TimerId> {
        self.client.find_key(key.callback, &key.bytes).unwrap()
    }

    fn is_handled(&self, ticket: &Word) -> bool {
        self.ledger.ticket(ticket.get()).has(Mark::Handled)
    }

    pub fn use_own_key(&mut self) {
        let index = self.rng.usize(..OWN_KEYS);
        let (key, cell) = self.own_key(index);
        let (found, current) = (self.find(&key), self.ledger.ticket(cell.current.get()));
        match found {
            Some(timer) => assert_eq!(timer.to_bits(), cell.timer.get(), "doubled: {current:?}"),
            None => {
                assert!(cell.current.get() == 0 || current.has(Mark::Handled), "lost: {current:?}")
            }
        }
        // A third of them are left to fire.
        if found.is_some() && index.is_multiple_of(3) {
            return;
        } else if self.rng.u8(..4) == 0 {
            return self.cancel_own_key(&key, cell);
        }
        let Some((ticket, arm)) = self.draw_for(&key) else { return };
        cell.attempt.set(ticket);
        current.mark(Mark::Challenged);
        match self.arm_key(&key, ticket, arm, &cell.timer) {
            Some(timer) => {
                // With another timer, the old arming may be in the middle of its delivery.
                if found == Some(timer) {
                    current.mark(Mark::Replaced);
                }
                cell.current.set(ticket);
            }
            None => current.unmark(Mark::Challenged),
        }
        cell.attempt.set(0);
    }

    fn cancel_own_key(&self, key: &Key, cell: &Cell) {
        let current = self.ledger.ticket(cell.current.get());
        cell.attempt.set(cell.current.get());
        current.mark(Mark::Challenged);
        match self.client.cancel_key(key.callback, &key.bytes).unwrap() {
            StopOutcome::Cancelled => current.mark(Mark::Cancelled),
            StopOutcome::NotPending => current.unmark(Mark::Challenged),
            StopOutcome::Running => {}
            StopOutcome::Stale => panic!("a key cannot be stale"),
        }
        cell.current.set(0);
        cell.attempt.set(0);
    }

    pub fn use_common_key(&mut self) {
        let index = self.rng.usize(..COMMON_KEYS);
        let key = self.key(PRODUCERS * OWN_KEYS + index);
        if self.rng.bool() {
            self.client.cancel_key(key.callback, &key.bytes).unwrap();
        } else if let Some((ticket, arm)) = self.draw_for(&key) {
            self.ledger.ticket(ticket).mark(Mark::Challenged);
            self.arm_key(&key, ticket, arm, &self.ledger.common_keys[index]);
        }
    }

    fn draw_for(&mut self, key: &Key) -> Option<(u64, Arm)> {
        let (ticket, _, arm) = self.draw()?;
        self.ledger.ticket(ticket).key.set(key.number);
        Some((ticket, arm.callback(key.callback)))
    }

    /// Arms it, perhaps only if it is absent, and returns its timer if that happened.
    fn arm_key(&mut self, key: &Key, ticket: u64, arm: Arm, last_seen: &Word) -> Option<TimerId> {
        let outcome = if self.rng.bool() {
            self.client.arm_key(key.slot, &key.bytes, arm).map(|timer| (timer, true))
        } else {
            self.client.arm_key_if_absent(key.slot, &key.bytes, arm).map(|o| (o.timer, o.armed))
        };
        let armed = match outcome {
            Ok((timer, armed)) => {
                let earlier = TimerId::from_bits(last_seen.swap(timer.to_bits()));
                let has_key = |timer| {
                    let info = self.client.timer_info(timer).unwrap();
                    info.is_some_and(|info| info.key.as_ref() == Some(&key.bytes))
                };
                let doubled = earlier != timer && has_key(earlier) && has_key(timer);
                assert!(!doubled, "key {} has timers {earlier} and {timer}", key.number);
                armed.then_some(timer)
            }
            Err(Error::TimersFull { .. }) => None,
            Err(error) => panic!("{error}"),
        };
        let mark = if armed.is_some() { Mark::Acknowledged } else { Mark::Void };
        self.ledger.ticket(ticket).mark(mark);
        armed
    }

    /// Sees that the call in which a predecessor died has not lost its key, and then cancels that.
    pub fn settle_keys(&self) {
        for (key, cell) in (0..OWN_KEYS).map(|index| self.own_key(index)) {
            let (current, attempt) = (cell.current.get(), cell.attempt.get());
            if attempt == 0 {
                continue;
            }
            let may_be_absent = current == 0 || current == attempt;
            let is_explained = self.find(&key).is_some()
                || may_be_absent
                || self.is_handled(&cell.current)
                || self.is_handled(&cell.attempt);
            assert!(is_explained, "lost in a death: {:?}", self.ledger.ticket(current));
            self.ledger.ticket(attempt).mark(Mark::Challenged);
            self.ledger.ticket(current).mark(Mark::Challenged);
            cell.current.set(0);
            // Whoever reclaims the predecessor may yet finish its call.
            while self.find(&key).is_some() {
                self.client.cancel_key(key.callback, &key.bytes).unwrap();
            }
            cell.attempt.set(0);
        }
    }
}
