//! Timers that are found by number.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::client::EXIT_GRACE;
use crate::{Client, Error, Result, TimerId};

/// Owned timers with consecutive ids. They are cancelled and freed when this is dropped, or when
/// the process dies.
///
/// A program with a timer for each entry of a table needs to store no ids, and saves the cache
/// miss of fetching one. Element `n` has the [bits](TimerId::to_bits) of element 0, plus `n`.
/// An element that `free_timer` or `free_on_delivery` has freed stays stale.
///
/// ```no_run
/// # use shmtimer::{Arm, Client, Location};
/// # use std::time::Duration;
/// # let client = Client::attach(&Location::from_env()?)?;
/// let idle = client.timer_array(65_536)?;
/// let flow = 7;
/// client.alt_reset(client.served_slot()?, idle.id(flow), Arm::after(Duration::from_secs(30)))?;
/// assert_eq!(idle.index_of(idle.id(flow)), Some(flow));
/// # Ok::<(), shmtimer::Error>(())
/// ```
#[derive(Debug)]
pub struct TimerArray {
    client: Client,
    first: u64,
    len: usize,
}

impl TimerArray {
    /// How many timers it has.
    #[inline]
    #[allow(clippy::len_without_is_empty, reason = "it has at least one")]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The id of timer `index`, if there is one.
    #[inline]
    pub fn get(&self, index: usize) -> Option<TimerId> {
        (index < self.len).then(|| TimerId::from_bits(self.first + index as u64))
    }

    /// The id of timer `index`.
    ///
    /// # Panics
    ///
    /// If `index` is not below [`TimerArray::len`].
    #[inline]
    #[track_caller]
    pub fn id(&self, index: usize) -> TimerId {
        let Some(id) = self.get(index) else { out_of_range(index, self.len) };
        id
    }

    /// The index of `timer`, if it is one of these.
    #[inline]
    pub fn index_of(&self, timer: TimerId) -> Option<usize> {
        Some(timer.to_bits().wrapping_sub(self.first) as usize).filter(|&index| index < self.len)
    }

    /// Keeps the timers without this handle, each until it is [freed](Client::free_timer) or the
    /// process detaches, and returns the first one's id.
    pub fn into_first_id(mut self) -> TimerId {
        let first = self.id(0);
        self.len = 0;
        first
    }
}

#[cold]
#[track_caller]
fn out_of_range(index: usize, len: usize) -> ! {
    panic!("there is no timer {index} in an array of {len}")
}

impl Drop for TimerArray {
    fn drop(&mut self) {
        // What cannot be freed now goes when the process detaches.
        let ids = (0..self.len).map(|index| self.id(index).0);
        if self.len > 0 && self.client.engine().is_ok_and(|engine| engine.free_each(ids)) {
            self.client.0.reasons_to_sweep.fetch_sub(1, Relaxed);
        }
    }
}

impl Client {
    /// Allocates `len` owned timers with consecutive ids.
    ///
    /// It looks through the segment for that many free timers in a row, and fails with
    /// [`Error::NoRoomForArray`] if there are none. Before that it waits for the timers of dead
    /// processes, and a quarter of a second for any that is dying. Allocate arrays early, and keep them.
    pub fn timer_array(&self, len: usize) -> Result<TimerArray> {
        if len == 0 {
            return Err(Error::Misuse("a timer array cannot be empty; ask for at least one timer"));
        }
        let (engine, start) = (self.engine()?, Instant::now());
        let mut first = self.explain(engine.allocate_row(len))?;
        while first.is_none() && len <= self.capacity() {
            // A process that was just killed may not be seen dead yet.
            let last_try = start.elapsed() > EXIT_GRACE || !engine.has_company();
            self.0.await_sweeps();
            first = self.explain(engine.allocate_row(len))?;
            if last_try || first.is_some() {
                break;
            }
            std::thread::sleep(EXIT_GRACE / 10);
        }
        let first = first.ok_or(Error::NoRoomForArray { len, capacity: self.capacity() })?;
        self.require_sweep();
        Ok(TimerArray { client: self.clone(), first: first.0, len })
    }
}
