//! Sorting one block, by counting for each key how many are smaller.
//!
//! That is 4,096 comparisons, but of 32-bit numbers, eight at a time and with no branch, which
//! beats a comparison sort several times over. Keys are cut to their leading 25 bits within the
//! block's range for it; the few that this leaves out of order are put right afterwards.

use crate::format::{BLOCK_ENTRIES, Entry};
use crate::sync::{Bits, count_ones};

type Lanes<T> = [T; BLOCK_ENTRIES];

const POSITION_BITS: u32 = BLOCK_ENTRIES.ilog2();
const KEY_BITS: u32 = i32::BITS - 1 - POSITION_BITS;

/// A key, and about half of the `occupied` positions: none of them has a smaller key, and none
/// of the others a greater.
///
/// The keys of one block are usually spread evenly, and then their mean does without a sort.
pub fn halve(entries: &Lanes<Entry>, occupied: u64) -> (u64, u64) {
    const SAMPLES: usize = BLOCK_ENTRIES / 2;
    if occupied == !0 {
        let samples = entries.iter().step_by(BLOCK_ENTRIES / SAMPLES);
        let mean = (samples.map(|e| u128::from(e.key())).sum::<u128>() / SAMPLES as u128) as u64;
        let upper = entries.iter().rev().fold(0, |bits, e| 2 * bits + u64::from(e.key() >= mean));
        if count_ones(upper).abs_diff(BLOCK_ENTRIES / 2) <= BLOCK_ENTRIES / 8 {
            return (mean, upper);
        }
    }
    let (order, len) = (ascending(entries, occupied), count_ones(occupied));
    let upper = order[len / 2..len].iter().fold(0, |bits, position| bits | 1 << position);
    (entries[usize::from(order[len / 2]) % BLOCK_ENTRIES].key(), upper)
}

/// The `occupied` positions by ascending key. What follows them means nothing.
#[allow(unsafe_code)]
pub fn ascending(entries: &Lanes<Entry>, occupied: u64) -> Lanes<u8> {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2(entries: &Lanes<Entry>, occupied: u64) -> Lanes<u8> {
            sort(entries, occupied)
        }
        // SAFETY: the processor has AVX2.
        return unsafe { with_avx2(entries, occupied) };
    }
    sort(entries, occupied)
}

#[inline(always)]
fn sort(entries: &Lanes<Entry>, occupied: u64) -> Lanes<u8> {
    let (mut keys, mut positions) = ([0; BLOCK_ENTRIES], [0; BLOCK_ENTRIES]);
    let (mut min, mut max, mut len, mut in_order) = (u64::MAX, 0, 0, true);
    for position in Bits(occupied) {
        let key = entries[position].key();
        (keys[len % BLOCK_ENTRIES], positions[len % BLOCK_ENTRIES]) = (key, position as u8);
        (in_order, min, max, len) = (in_order & (key >= max), min.min(key), max.max(key), len + 1);
    }
    if in_order {
        return positions;
    }

    let cut = (u64::BITS - (max - min).leading_zeros()).saturating_sub(KEY_BITS);
    let mut short = [0; BLOCK_ENTRIES];
    for i in 0..BLOCK_ENTRIES {
        short[i] = ((keys[i].wrapping_sub(min) >> cut) as i32) << POSITION_BITS | i as i32;
    }
    let mut ranks = [0_i32; BLOCK_ENTRIES];
    for &other in &short[..len] {
        ranks.iter_mut().zip(&short).for_each(|(rank, &key)| *rank += i32::from(other < key));
    }
    let (mut order, mut sorted) = ([0; BLOCK_ENTRIES], [0; BLOCK_ENTRIES]);
    for i in 0..len {
        let rank = ranks[i] as usize % BLOCK_ENTRIES;
        (order[rank], sorted[rank]) = (positions[i], keys[i]);
    }
    if cut > 0 && !sorted[..len].is_sorted() {
        sort_exactly(&sorted[..len], &mut order);
    }
    order
}

#[cold]
fn sort_exactly(keys: &[u64], positions: &mut Lanes<u8>) {
    let mut pairs = [(0, 0); BLOCK_ENTRIES];
    pairs.iter_mut().zip(keys.iter().zip(*positions)).for_each(|(pair, (&k, p))| *pair = (k, p));
    pairs[..keys.len()].sort_unstable();
    *positions = pairs.map(|(_, position)| position);
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn both_forms_sort_keys_of_any_spread() {
        let mut rng = fastrand::Rng::with_seed(1);
        let entries: Lanes<Entry> = std::array::from_fn(|_| Entry::default());
        for _ in 0..2000 {
            let (occupied, shift) = (rng.u64(..) | rng.u64(..), rng.u32(..64));
            entries.iter().for_each(|entry| entry.set(rng.u64(..) >> rng.u32(shift..64), 0));
            let mut expected: Vec<_> = Bits(occupied).map(|i| entries[i].key()).collect();
            expected.sort_unstable();
            for order in [ascending(&entries, occupied), sort(&entries, occupied)] {
                let order = &order[..expected.len()];
                assert_eq!(order.iter().fold(0, |bits, position| bits | 1 << position), occupied);
                assert!(order.iter().map(|&i| entries[usize::from(i)].key()).eq(expected.clone()));
            }
        }
    }
}
