//! How a workload's timers are spread over lists and queues.

/// The periodic timers of a shape that has [`Shape::ticks`].
pub const TICKS: usize = 2;

/// The limits of the shims' arrays.
const MOST_LISTS: usize = 64;
const MOST_QUEUES: usize = 16;

/// `shims/shape.h` has the same fields.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Shape {
    timers: u32,
    lists: u32,
    /// A power of two, so that finding a timer's queue takes no division.
    queues: u32,
    keyed: bool,
    ticks: bool,
}

impl Shape {
    /// Timers that are named by number, and go to one queue that has one subscriber.
    pub fn new(timers: usize, lists: usize) -> Self {
        assert!((1..=MOST_LISTS).contains(&lists));
        Self { timers: timers as u32, lists: lists as u32, queues: 1, keyed: false, ticks: false }
    }

    pub fn with_queues(self, queues: usize) -> Self {
        assert!(queues.is_power_of_two() && queues <= MOST_QUEUES);
        Self { queues: queues as u32, ..self }
    }

    /// The timers are named by keys, and their queue admits many subscribers.
    pub fn with_keys(self) -> Self {
        Self { keyed: true, ..self }
    }

    /// There are also [`TICKS`] periodic timers, each with a queue of its own after the others.
    pub fn with_ticks(self) -> Self {
        Self { ticks: true, ..self }
    }

    pub fn timers(self) -> usize {
        self.timers as usize
    }

    pub fn lists(self) -> usize {
        self.lists as usize
    }

    pub fn queues(self) -> usize {
        self.queues as usize
    }

    pub fn is_keyed(self) -> bool {
        self.keyed
    }

    /// With the list that a tick has to itself.
    pub fn all_lists(self) -> usize {
        self.lists() + usize::from(self.ticks)
    }

    /// With the queues of the ticks.
    pub fn all_queues(self) -> usize {
        self.queues() + if self.ticks { TICKS } else { 0 }
    }

    /// Each list has a row of neighbouring timers, as a worker with an array of its own does.
    #[inline]
    pub fn list_of(self, timer: u32) -> u32 {
        (u64::from(timer) * u64::from(self.lists) / u64::from(self.timers)) as u32
    }

    /// Every list feeds every queue.
    #[inline]
    pub fn queue_of(self, timer: u32) -> u32 {
        timer & (self.queues - 1)
    }

    /// The first tick shares a list with other timers, and the second has one to itself.
    pub fn list_of_tick(self, tick: usize) -> u32 {
        [0, self.lists][tick]
    }

    /// Sixteen bytes of text, if the timers have keys.
    #[inline]
    pub fn key_of(self, timer: u32) -> Option<[u8; 16]> {
        self.keyed.then(|| {
            let mut key = *b"session-00000000";
            for (place, digit) in key[8..].iter_mut().rev().enumerate() {
                *digit = b"0123456789abcdef"[(timer >> (4 * place)) as usize % 16];
            }
            key
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_list_feeds_every_queue_about_equally() {
        let shape = Shape::new(10_000, 16).with_queues(16);
        let mut counts = [[0; 16]; 16];
        for timer in 0..10_000 {
            counts[shape.list_of(timer) as usize][shape.queue_of(timer) as usize] += 1;
        }
        assert!(counts.as_flattened().iter().all(|count| (39..=40).contains(count)));
    }

    #[test]
    fn a_key_spells_its_timer() {
        assert_eq!(Shape::new(1, 1).with_keys().key_of(0xf423f), Some(*b"session-000f423f"));
        assert_eq!(Shape::new(1, 1).key_of(0), None);
    }
}
