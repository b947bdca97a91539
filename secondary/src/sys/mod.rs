//! The kernel and the processor. The timers' `unsafe` code is all in here.

#![allow(unsafe_code)]

pub mod clock;
mod counter;
pub mod fork;
pub mod futex;
pub mod host;
pub mod memory;
