//! Sorting one block, by counting for each time how many are smaller.
//!
//! That is 4,096 comparisons, but of 16-bit numbers, sixteen at a time and with no branch, which
//! beats a comparison sort several times over. Times are cut to their leading 16 bits within the
//! block's range for it. If that makes any of them equal, those are put right afterwards.

use crate::format::{BLOCK_ENTRIES, Entry};
use crate::sync::{Bits, count_ones};

type Lanes<T> = [T; BLOCK_ENTRIES];

/// A time, and about half of the `occupied` positions: none of them has a smaller time, and none
/// of the others a greater.
///
/// The times of one block are usually spread evenly, and then their mean does without a sort.
pub fn halve(entries: &Lanes<Entry>, occupied: u64) -> (u64, u64) {
    const SAMPLES: usize = BLOCK_ENTRIES / 2;
    if occupied == !0 {
        let samples = entries.iter().step_by(BLOCK_ENTRIES / SAMPLES);
        let mean = (samples.map(|e| u128::from(e.time())).sum::<u128>() / SAMPLES as u128) as u64;
        let upper = entries.iter().rev().fold(0, |bits, e| 2 * bits + u64::from(e.time() >= mean));
        if count_ones(upper).abs_diff(BLOCK_ENTRIES / 2) <= BLOCK_ENTRIES / 8 {
            return (mean, upper);
        }
    }
    let (order, len) = (ascending(entries, occupied), count_ones(occupied));
    let upper = order[len / 2..len].iter().fold(0, |bits, position| bits | 1 << position);
    (entries[usize::from(order[len / 2]) % BLOCK_ENTRIES].time(), upper)
}

/// The `occupied` positions by ascending time. What follows them means nothing.
#[allow(unsafe_code)]
pub fn ascending(entries: &Lanes<Entry>, occupied: u64) -> Lanes<u8> {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi1") {
        #[target_feature(enable = "avx2,bmi1")]
        fn with_avx2(entries: &Lanes<Entry>, occupied: u64) -> Lanes<u8> {
            sort(entries, occupied)
        }
        // SAFETY: the processor has both.
        return unsafe { with_avx2(entries, occupied) };
    }
    sort(entries, occupied)
}

#[inline(always)]
fn sort(entries: &Lanes<Entry>, occupied: u64) -> Lanes<u8> {
    // The lanes past `len` repeat the first time, and so can be treated like the others.
    let first = entries[occupied.trailing_zeros() as usize % BLOCK_ENTRIES].time();
    let (mut times, mut positions, mut len) = ([first; BLOCK_ENTRIES], [0; BLOCK_ENTRIES], 0);
    for position in Bits(occupied) {
        let i = len % BLOCK_ENTRIES;
        (times[i], positions[i], len) = (entries[position].time(), position as u8, len + 1);
    }
    if times[..len].is_sorted() {
        return positions;
    }

    let short = shorten(&times);
    let mut ranks = [0_i16; BLOCK_ENTRIES];
    for &other in &short[..len] {
        ranks.iter_mut().zip(&short).for_each(|(rank, &time)| *rank += i16::from(other < time));
    }
    // Equal numbers share the lowest of their ranks, so ties show in the sum.
    let sum = ranks.iter().sum::<i16>() as usize - (BLOCK_ENTRIES - len) * ranks[0] as usize;
    if sum != len * (len - 1) / 2 {
        return untie(&times[..len], &ranks, &positions);
    }
    // Backwards, so that the first time's lane is written after those that repeat it.
    let mut order = [0; BLOCK_ENTRIES];
    for i in (0..BLOCK_ENTRIES).rev() {
        order[ranks[i] as usize % BLOCK_ENTRIES] = positions[i];
    }
    order
}

/// Numbers that sort as the times do, but for new ties.
#[inline]
fn shorten(times: &Lanes<u64>) -> Lanes<i16> {
    let min = times.iter().fold(u64::MAX, |min, &time| min.min(time));
    let spread = times.iter().fold(0, |bits, time| bits | (time - min));
    let cut = (u64::BITS - spread.leading_zeros()).saturating_sub(i16::BITS);
    std::array::from_fn(|i| ((times[i] - min) >> cut) as i16 ^ i16::MIN)
}

/// Orders by rank, and then by time with an insertion sort, which has only ties to pass.
#[inline(never)]
fn untie(times: &[u64], ranks: &Lanes<i16>, positions: &Lanes<u8>) -> Lanes<u8> {
    let (mut order, mut sorted) = ([0; BLOCK_ENTRIES], [0; BLOCK_ENTRIES]);
    let mut tied = [0_u8; BLOCK_ENTRIES];
    for ((&time, &rank), &position) in times.iter().zip(ranks).zip(positions) {
        let rank = rank as usize;
        let mut place = rank + usize::from(tied[rank]);
        tied[rank] += 1;
        while place > rank && sorted[place - 1] > time {
            (sorted[place], order[place]) = (sorted[place - 1], order[place - 1]);
            place -= 1;
        }
        (sorted[place], order[place]) = (time, position);
    }
    order
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn both_forms_sort_times_of_any_spread() {
        let mut rng = fastrand::Rng::with_seed(1);
        let entries: Lanes<Entry> = std::array::from_fn(|_| Entry::default());
        for _ in 0..2000 {
            let (occupied, shift) = (rng.u64(..) | rng.u64(..), rng.u32(..64));
            entries.iter().for_each(|entry| entry.set(rng.u64(..) >> rng.u32(shift..64), 0));
            let mut expected: Vec<_> = Bits(occupied).map(|i| entries[i].time()).collect();
            expected.sort_unstable();
            for order in [ascending(&entries, occupied), sort(&entries, occupied)] {
                let order = &order[..expected.len()];
                assert_eq!(order.iter().fold(0, |bits, position| bits | 1 << position), occupied);
                assert!(order.iter().map(|&i| entries[usize::from(i)].time()).eq(expected.clone()));
            }
        }
    }
}
