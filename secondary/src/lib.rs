//! Shared-memory timers for cooperating Linux processes.

#[allow(dead_code)]
mod cores;
pub mod messages;

pub use cores::{CoreMap, CoresError, Lcore, Lcores};
