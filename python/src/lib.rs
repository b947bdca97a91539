//! `shmtimer._native`: what the Python package in `py/` is built on.
//!
//! It converts arguments and errors, and owns the Rust handles. Waiting for an expiry is left to
//! Python, on a descriptor, so that signals and asyncio behave as they do for a socket.

#![forbid(unsafe_code)]

mod args;
mod client;
mod delivery;
mod error;
mod handle;
mod listing;
mod logging;
mod patience;
mod start;
mod subscription;
mod timer;

// A fork happens under the GIL, which is what keeps a child from inheriting a locked mutex.
#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::{
        args::seconds,
        client::Client,
        delivery::Delivery,
        listing::Listing,
        start::{attach, start_primary},
        subscription::{Subscription, Wakeup},
        timer::Timer,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
