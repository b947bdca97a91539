//! The C library. cbindgen makes `include/shmtimer.h` from the public items here, comments
//! included, so those are written for C programmers. `cbindgen.toml` has the header's caveats.
//!
//! Every exported function runs its body in [`error::call`], and finds its object through a
//! [`handle::Table`]. The *pointer contract*, on which each `unsafe` function relies, is the
//! header's: a pointer is null, or aligned and valid for what its type and its `size` say.

#![allow(non_camel_case_types, reason = "the types have their C names")]

mod args;
mod error;
mod handle;
mod shelf;
mod stripe;

// In the order of the header.
mod client;

mod primary;

mod names;

mod arm;
mod timer;

mod keys;
mod listing;

mod expiry;
mod frame;
mod manage;
mod subscription;

mod delivery;

mod stats;

mod adapter;
mod event_timer;
