//! Real DPDK programs on the drop-in.
//!
//! They build the release library and the `shmtimer` command, unless `SHMTIMER_DPDK_LIBRARY` and
//! `SHMTIMER_COMMAND` name them.

mod compatibility;
mod deaths;
mod hosts;
mod lifecycle;
#[path = "../../../tests/releases/mod.rs"]
mod releases;
mod support;
