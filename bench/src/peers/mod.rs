//! The implementations, a file each. Each file says how its library is used, and why that way.
//!
//! A library that hands out its own handles keeps them in a table by timer index, as a program
//! keeps them in its connections. Looking one up is part of the cost, and since a handle is opaque,
//! only the table can be prefetched.

pub mod delay_queue;
pub mod dpdk;
pub mod dpdk_adapter;
pub mod dpdk_ring;
mod eal;
pub mod floor;
pub mod libev;
mod libshmtimer;
pub mod nexus;
pub mod shm_heap;
pub mod shmtimer;
pub mod shmtimer_c;
pub mod shmtimer_c_served;
pub mod shmtimer_served;
pub mod timerfd;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

/// Where the main workspace's release build has put the shared library `file`.
pub fn directory_of(file: &str) -> Result<PathBuf> {
    let built = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/release");
    ensure!(built.join(file).exists(), "no {file} in {}: scripts/bench builds it", built.display());
    Ok(built)
}

/// Starts fetching the cache line of `item`, in the way that shmtimer does for a burst.
#[inline(always)]
fn prefetch<T>(item: &T) {
    shmtimer_layout::sync::prefetch_in_bulk(item);
}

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
