//! The implementations, a file each. Each file says how its library is used, and why that way.
//!
//! A library that hands out its own handles keeps them in a table by timer index, as a program
//! keeps them in its connections. Looking one up is part of the cost.

pub mod delay_queue;
pub mod dpdk;
pub mod floor;
pub mod libev;
pub mod nexus;
pub mod shm_heap;
pub mod shmtimer;
pub mod timerfd;

/// Lets C code append to `fired`: `write` is given room for `most` and returns how many it wrote.
///
/// # Safety
/// `write` must initialise as many entries as it returns, and no more than `most`.
#[inline]
unsafe fn append_from_c(fired: &mut Vec<u32>, most: usize, write: impl FnOnce(*mut u32) -> usize) {
    fired.reserve(most);
    let written = write(fired.spare_capacity_mut().as_mut_ptr().cast());
    // SAFETY: the caller vouches for `written`, and the room was reserved above.
    unsafe { fired.set_len(fired.len() + written) };
}
