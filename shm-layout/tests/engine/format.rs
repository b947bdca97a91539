//! What the format promises.

use shmtimer_layout::format::*;

#[test]
fn a_segment_takes_at_most_128_bytes_a_timer_and_16_mib_even_in_whole_huge_pages() {
    for timers in (0..=26).flat_map(|log| [1 << log, (1 << log) / 3 * 2 + 1]) {
        let size = Segment::size(Geometry::new(timers).unwrap()).next_multiple_of(2 << 20);
        assert!(size <= 128 * timers as usize + (16 << 20), "{size} bytes for {timers} timers");
    }
    assert_eq!((Geometry::new(0), Geometry::new(MAX_TIMERS + 1)), (None, None));
}
