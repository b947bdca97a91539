//! Shared-memory timers for cooperating Linux processes.

#[allow(dead_code)]
mod cores;

pub use cores::{CoreMap, CoresError, Lcore, Lcores};
