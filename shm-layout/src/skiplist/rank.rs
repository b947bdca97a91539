//! Sorting one block.

use crate::format::{BLOCK_ENTRIES, Entry};
use crate::sync::Bits;

const POSITION_BITS: u32 = BLOCK_ENTRIES.ilog2();

/// The `occupied` positions by ascending key. What follows them means nothing.
pub fn ascending(entries: &[Entry; BLOCK_ENTRIES], occupied: u64) -> [u8; BLOCK_ENTRIES] {
    let mut keys = [0; BLOCK_ENTRIES];
    let mut order = [0; BLOCK_ENTRIES];
    let len = occupied.count_ones() as usize;
    for (i, position) in Bits(occupied).enumerate() {
        (keys[i], order[i]) = (entries[position].key(), position as u8);
    }
    let keys = &mut keys[..len];
    if keys.is_sorted() {
        return order;
    }
    let (min, max) = keys.iter().fold((!0, 0), |(min, max), &key| (key.min(min), key.max(max)));
    if (max - min).leading_zeros() >= POSITION_BITS {
        for (key, position) in keys.iter_mut().zip(order) {
            *key = (*key - min) << POSITION_BITS | u64::from(position);
        }
        keys.sort_unstable();
        for (position, key) in order.iter_mut().zip(keys) {
            *position = (*key % BLOCK_ENTRIES as u64) as u8;
        }
    } else {
        let mut pairs = [(0, 0); BLOCK_ENTRIES];
        pairs.iter_mut().zip(keys.iter().zip(order)).for_each(|(pair, (&k, p))| *pair = (k, p));
        pairs[..len].sort_unstable();
        order = pairs.map(|(_, position)| position);
    }
    order
}
