//! What records and lists look like to whoever is not in the middle of changing them.

use super::*;
use crate::skiplist::Skiplist;
use crate::sync::{Bits, U64};

/// A word of the *loose set*, which has a bit for each record that polls cannot find through a
/// skiplist. `engine/lists/loose.rs` has the rest.
#[derive(Default)]
#[repr(transparent)]
pub struct LooseWord(U64);

impl<'a> Segment<'a> {
    /// Every mapped record's index and raw state.
    pub fn raw_states(&self) -> impl Iterator<Item = (u32, State)> + 'a {
        (0..).zip(self.records.iter().map(Record::state))
    }

    /// Every mapped record's index and [visible](State::visible) state.
    pub fn states(&self) -> impl Iterator<Item = (u32, State)> + 'a {
        self.raw_states().map(|(index, state)| (index, state.visible()))
    }

    /// The intent of the agent of a timer that is `Arming`.
    pub(crate) fn intent_of(&self, arming: State) -> &'a Intent {
        match arming.spare() {
            Some(spare) => &self.tables.spares[spare].intent,
            None => &self.list(arming.list()).intent,
        }
    }

    /// The lists that have ever been used.
    pub fn active_lists(&self) -> impl Iterator<Item = ListId> + 'a {
        self.tables.slots.iter().enumerate().flat_map(|(index, slot)| {
            Bits(slot.active()).map(move |lcore| ListId::new(index * LCORES + lcore))
        })
    }

    /// How many timers are on a list. While it has loose ones, that takes a look at the loose set.
    #[inline]
    pub fn waiting(&self, id: ListId) -> u32 {
        let filed = self.list(id).head.len.get();
        if self.list(id).beacon.earliest_loose() == NEVER {
            return filed;
        }
        let states =
            self.loose_set().filter_map(|i| Some((i, self.records.get(i as usize)?.state())));
        states.filter(|(_, state)| state.has(Flags::LOOSE)).fold(filed, |count, (index, state)| {
            let has_entry = state.has(Flags::FILED) && Skiplist::new(self, id).holds(index);
            (count + u32::from(state.needs_entry() && state.list() == id))
                .saturating_sub(has_entry.into())
        })
    }

    pub fn loose_set(&self) -> impl Iterator<Item = u32> + 'a {
        let words = (0..).step_by(64).zip(self.loose.iter());
        words.flat_map(|(first, word)| Bits(word.0.load()).map(move |bit| first + bit as u32))
    }

    pub(crate) fn is_in_loose_set(&self, index: u32) -> bool {
        self.loose[index as usize / 64].0.load() >> (index % 64) & 1 != 0
    }

    pub(crate) fn add_to_loose_set(&self, index: u32) {
        self.loose[index as usize / 64].0.fetch_or(1 << (index % 64));
    }

    pub(crate) fn remove_from_loose_set(&self, index: u32) {
        self.loose[index as usize / 64].0.fetch_and(!(1 << (index % 64)));
    }
}
