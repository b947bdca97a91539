//! Which of a slot's 128 lists stands for which of DPDK's lcore ids.
//!
//! An id gets a list when a timer is first armed on it, and keeps it for the run. It takes the
//! first free one of: its own number, then 127, 126 and so on. No list is ever given back, so a
//! search can end at the first that is free. A claim is one compare-and-swap, which no death tears.
//!
//! `shmtimer status` shows these numbers, not the ids. Polling an id claims nothing, and the run's
//! last finalize frees every list.

use std::array;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU16};

use shmtimer_layout::format::LCORES;

use crate::refusal::{Refusal, Result};

/// The largest `RTE_MAX_LCORE` that is supported. DPDK does not tell its own at run time.
pub const MAX_LCORE: usize = 1024;
const UNKNOWN: u8 = u8::MAX;

pub struct Lists {
    shared: &'static [AtomicU16; LCORES],
    /// By lcore id, the lists that this process has found.
    known: [AtomicU8; MAX_LCORE],
}

impl Lists {
    pub fn new(shared: &'static [AtomicU16; LCORES]) -> Self {
        Self { shared, known: array::from_fn(|_| UNKNOWN.into()) }
    }

    /// The list of `lcore`, unless nothing has ever been armed there.
    #[inline]
    pub fn find(&self, lcore: u32) -> Result<Option<usize>> {
        self.look_up(lcore, false)
    }

    /// The list of `lcore` as a set, which is empty if it has none.
    #[inline]
    pub fn set_of(&self, lcore: u32) -> Result<u128> {
        Ok(self.find(lcore)?.map_or(0, |list| 1 << list))
    }

    /// The list of `lcore`, which gets one if need be.
    #[inline]
    pub fn claim(&self, lcore: u32) -> Result<usize> {
        self.look_up(lcore, true)?.ok_or(Refusal::TooManyLcores)
    }

    /// The lcore id of a list that has been claimed.
    pub fn lcore_of(&self, list: usize) -> u32 {
        self.shared[list].load(SeqCst).saturating_sub(1).into()
    }

    #[inline]
    fn look_up(&self, lcore: u32, claim: bool) -> Result<Option<usize>> {
        match self.known.get(lcore as usize).ok_or(Refusal::NoSuchLcore)?.load(Relaxed) {
            UNKNOWN => Ok(self.search(lcore as usize, claim)),
            list => Ok(Some(usize::from(list) % LCORES)),
        }
    }

    #[inline(never)]
    fn search(&self, lcore: usize, claim: bool) -> Option<usize> {
        let (own, name) = ((lcore < LCORES).then_some(lcore), lcore as u16 + 1);
        for list in own.into_iter().chain((0..LCORES).rev()) {
            let entry = &self.shared[list];
            let holder = match entry.load(SeqCst) {
                0 if claim => entry.compare_exchange(0, name, SeqCst, SeqCst).err().unwrap_or(name),
                0 => return None,
                holder => holder,
            };
            if holder == name {
                self.known[lcore].store(list as u8, Relaxed);
                return Some(list);
            }
        }
        None
    }
}
